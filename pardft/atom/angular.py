"""What the sums over the states of two shells leave of each multipole L of an interaction."""

from functools import cache
from math import factorial, prod

import numpy as np
from scipy.special import eval_legendre

from pardft.arrays import Array
from pardft.maths.pauli import PAULI, XYZ

_PAULI = PAULI[1:][XYZ]


def orders(first: int, second: int) -> range:
    return range(abs(first - second), first + second + 1, 2)


@cache
def three_j(a: int, b: int, c: int) -> float:
    """(a b c; 0 0 0) for an even sum."""
    half = (a + b + c) // 2
    ratio = factorial(half) / (factorial(half - a) * factorial(half - b) * factorial(half - c))
    return float((-1) ** half * _triangle(a, b, c) * ratio)


def _triangle(a: int, b: int, c: int) -> float:
    return float(np.sqrt(factorial(a + b - c) * factorial(a - b + c) * factorial(b + c - a) / factorial(a + b + c + 1)))


@cache
def six_j(a: int, b: int, c: int, d: int, e: int, f: int) -> float:
    """{a b c; d e f} by Racah's formula, where its four triangles close."""
    triads, quads = [(a, b, c), (a, e, f), (d, b, f), (d, e, c)], [a + b + d + e, a + c + d + f, b + c + e + f]
    lows = list(map(sum, triads))
    terms = (
        (-1) ** n * factorial(n + 1) / prod(map(factorial, [n - low for low in lows] + [high - n for high in quads]))
        for n in range(max(lows), min(quads) + 1)
    )
    return prod(_triangle(*triad) for triad in triads) * sum(terms)


def _shell(kappa: int, first: Array, second: Array) -> Array:
    """Σ_m Ω(first) Ω†(second) of spherical spinors, over their number, for unit vectors (points, 3)."""
    l, cosines = max(kappa, -kappa - 1), np.vecdot(first, second)
    legendre, turn = np.polynomial.Legendre.basis(l), np.tensordot(np.cross(first, second), _PAULI, 1)
    matrices = abs(kappa) * np.multiply.outer(legendre(cosines), np.eye(2))
    return (matrices + 1j * np.sign(kappa) * legendre.deriv()(cosines)[:, None, None] * turn) / (8 * np.pi * abs(kappa))


@cache
def of_spinors(first: int, second: int) -> tuple[Array, Array]:
    """For shells of these κ, by L: the factors of their charges; and (2, 2) those of the currents P Q' and Q P'."""
    cosines, weights = np.polynomial.legendre.leggauss(24)
    here, there = np.tile([0.0, 0, 1], (24, 1)), np.column_stack([np.sqrt(1 - cosines**2), 0 * cosines, cosines])
    out, back = _shell(second, here, there), _shell(first, there, here)

    def currents(directions: Array) -> Array:
        radial = np.tensordot(directions, _PAULI, 1)[:, None]
        return np.array([-1j * _PAULI @ radial, 1j * radial @ _PAULI])

    multipoles = 8 * np.pi**2 * weights * eval_legendre(np.arange(abs(first) + abs(second) + 2)[:, None], cosines)
    of_currents = np.einsum(
        "sxmab,xbc,txmdc,xda->xst", currents(here), out, currents(there).conj(), back, optimize=True
    )
    return multipoles @ np.einsum("xab,xba->x", out, back).real, np.tensordot(multipoles, of_currents.real, 1)
