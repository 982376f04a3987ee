"""Radial integrals and Fourier-Bessel transforms."""

from __future__ import annotations

from copy import copy
from math import prod

import numpy as np

from pardft.arrays import Array


def simpson_weights(dr: Array) -> Array:
    """Weights of Simpson's rule on a mesh; of an even number of points, the last is left out."""
    end = len(dr) - 1 + len(dr) % 2
    weights = np.zeros(len(dr))
    weights[1:end:2], weights[2:end:2] = 4, 2
    weights[[0, end - 1]] = 1
    return weights * dr / 3


def reduced_bessel(l: int, x: Array) -> Array:
    """j_l(x) / x^l, which is smooth and even."""
    x = np.abs(x)
    small = x < (0.5 if l else 1e-3)
    safe = np.where(small, 1.0, x)
    value = np.sin(safe) / safe
    if l:
        lower, inverse_square = np.cos(safe), 1 / safe**2
        for order in range(l):
            lower, value = value, ((2 * order + 1) * value - lower) * inverse_square
    square = x[small] ** 2
    series = np.ones_like(square)
    for term in range(7, 0, -1):
        series = 1 - series * square / (2 * term * (2 * l + 2 * term + 1))
    value[small] = series / prod(range(1, 2 * l + 2, 2))
    return value


def bessel_zeros(l: int, below: float) -> Array:
    """The first zeros of j_l, as many as j_0 has below that limit."""
    x = np.pi * (np.arange(1, below / np.pi) + l / 2)
    x -= l * (l + 1) / (2 * x)
    for _ in range(5):
        x += reduced_bessel(l, x) / (x * reduced_bessel(l + 1, x))
    return x


def _condensed(r: Array, weighted: Array, q_max: float) -> tuple[Array, Array]:
    """Fewer points and weights that integrate every wave up to `q_max` alike: they interpolate it at Chebyshev's."""
    count = int(0.55 * q_max * r[-1]) + 30  # half that phase is the least; this leaves errors at rounding
    if count >= len(r):
        return r, weighted
    angles = np.pi * (np.arange(count) + 0.5) / count
    nodes = r[-1] * (1 - np.cos(angles)) / 2
    terms = (-1) ** np.arange(count) * np.sin(angles) / (r[:, None] - nodes + 1e-300)
    return nodes, weighted @ (terms / terms.sum(axis=1, keepdims=True))


def interpolation_matrices(r: Array, dr: Array, points: Array) -> tuple[Array, Array]:
    """(mesh, points) that give a function's values and slopes there, from polynomials through nearby points."""
    order = 6
    first = np.clip(np.searchsorted(r, points) - order // 2, 0, len(r) - order)
    near = first[:, None] + np.arange(order)
    powers = ((r[near] - points[:, None]) / dr[first, None])[:, :, None] ** np.arange(order)
    coefficients = np.linalg.inv(powers)
    values, slopes = np.zeros((2, len(r), len(points)))
    columns = np.arange(len(points))[:, None]
    values[near, columns], slopes[near, columns] = coefficients[:, 0], coefficients[:, 1] / dr[first, None]
    return values, slopes


class RadialTable:
    """g(q) = 4π ∫ r² f(r) j_l(qr) dr / q^l for several f, as cubic Hermite splines."""

    STEP = 0.02

    def __init__(self, r: Array, weighted: Array, l: int, q_max: float) -> None:
        """`weighted` (functions, mesh) is r² f(r) times the weights of integration."""
        q = self.STEP * np.arange(-2, q_max / self.STEP + 5)
        r, weighted = _condensed(r, 4 * np.pi * weighted * r**l, q[-1])
        pieces = np.array_split(q, 1 + len(q) * len(r) // 20_000)
        table = np.hstack([weighted @ reduced_bessel(l, np.outer(r, piece)) for piece in pieces])
        values = table[:, 2:-2]
        slopes = (8 * (table[:, 3:-1] - table[:, 1:-3]) - (table[:, 4:] - table[:, :-4])) / 12
        rise, left, right = np.diff(values), slopes[:, :-1], slopes[:, 1:]
        self.polynomials = np.array([values[:, :-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise])

    def __len__(self) -> int:
        return self.polynomials.shape[1]

    def select(self, functions: list[int]) -> RadialTable:
        """The table of some of the functions."""
        part = copy(self)
        part.polynomials = np.ascontiguousarray(self.polynomials[:, functions])
        return part

    def _pieces(self, q: Array) -> tuple[Array, Array]:
        x = q / self.STEP
        index = x.astype(np.intp)
        return self.polynomials.take(index, axis=2), x - index

    def __call__(self, q: Array) -> Array:
        """The values (functions, len(q))."""
        (a, b, c, d), t = self._pieces(q)
        return a + t * (b + t * (c + t * d))

    def slope_over_q(self, q: Array) -> Array:
        """g'(q) / q, with 0 at q = 0, where it is always multiplied by the vector q."""
        (_, b, c, d), t = self._pieces(q)
        return (b + t * (2 * c + 3 * t * d)) / (self.STEP * np.where(q > 0, q, np.inf))
