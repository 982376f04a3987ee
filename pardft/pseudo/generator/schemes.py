"""Ways to replace true radial functions, inside a radius, by smooth ones. All but `softest` keep the norm."""

from collections.abc import Sequence
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from scipy.optimize import brentq
from scipy.special import erfc

from pardft.arrays import Array
from pardft.atom.mesh import Mesh
from pardft.atom.radial import RadialEquation, Wave
from pardft.maths.radial import reduced_bessel
from pardft.pseudo.recipe import Channel

TAIL = 9.0  # bohr beyond the radius, to which unbound states must be known
_MATCHED = 4  # the optimised functions join with their value and three derivatives
_HAMANN_POWER, _HAMANN_SCALE = 3.5, 1.75  # his cut-off function is exp(-(1.75 r / radius)^3.5)


class Unworkable(ValueError):
    """The scheme has no solution for these parameters."""


class Smooth(NamedTuple):
    """A pseudo function φ = r R on the atom's mesh."""

    values: Array
    action: Array  # (ε - T) φ, which a potential must give when it acts on φ
    reach: float  # beyond which φ is the true function
    residual: float = 0.0  # the kinetic energy above the wave number, for the optimised scheme


@cache
def _legendre(count: int) -> tuple[Array, Array]:
    return np.polynomial.legendre.leggauss(count)


def gauss_points(first: float, last: float, count: int) -> tuple[Array, Array]:
    points, weights = _legendre(count)
    return first + (points + 1) * (last - first) / 2, weights * (last - first) / 2


def interpolate(mesh: Mesh, values: Array, r: Array) -> Array:
    """From a logarithmic mesh, through the six nearest points. `values` is (..., mesh)."""
    place = np.log(np.maximum(r, mesh.r[0]) / mesh.r[0]) * mesh.r[0] / mesh.dr[0]
    first, near = np.clip(place.astype(int) - 2, 0, len(mesh.r) - 6), np.arange(6)
    others = (near[:, None] + near[1:]) % 6
    weights = (((place - first)[:, None, None] - others) / (near[:, None] - others)).prod(axis=2)
    return (values[..., first[:, None] + near] * weights).sum(axis=-1)


def even_continuation(derivatives: Array, radius: float, powers: Sequence[int]) -> Polynomial:
    """The polynomial with these powers that has the given value and derivatives at the radius."""
    monomials = [Polynomial.basis(power) for power in powers]
    matrix = [[monomial.deriv(order)(radius) for monomial in monomials] for order in range(len(derivatives))]
    return sum(map(Polynomial.__mul__, monomials, np.linalg.solve(matrix, derivatives)), Polynomial([0]))


def _inner_overlap(mesh: Mesh, a: Wave, b: Wave, radius: float) -> float:
    return float(mesh.derivatives_at(mesh.running_integral(a.product(b)), radius, 1)[0])


def _minima_on_sphere(matrix: Array, vector: Array, norm: float) -> list[Array]:
    """The x with |x|² = norm that minimise x·matrix·x + 2 vector·x: the lowest, and the one other if there is one."""
    if norm <= 0:
        raise Unworkable("no smooth function has so small a norm")
    values, axes = np.linalg.eigh(matrix)
    along, gaps = axes.T @ vector, values - values[0]

    def excess(logarithm: float, side: int) -> float:
        """Lagrange's multiplier lies at that logarithmic distance below the lowest eigenvalue, or above it."""
        return float(np.sum((along / (gaps + side * np.exp(logarithm))) ** 2)) - norm

    near, far = np.log(np.array([abs(along[0]) / 2, 2 * np.linalg.norm(along)]) / np.sqrt(norm) + 1e-150)
    shifts = [np.exp(brentq(excess, near, far, (1,), xtol=1e-14))]
    trials = np.linspace(near, np.log(gaps[1] + 1e-150), 40)[:-1] if len(gaps) > 1 else [far]
    if (inside := next((t for t in trials if t > near and excess(t, -1) < 0), None)) is not None:
        shifts.append(-np.exp(brentq(excess, near, inside, (-1,), xtol=1e-14)))
    return [-axes @ (along / (gaps + shift)) for shift in shifts]


class _Polynomials:
    """Orthonormal polynomials inside a channel's radius, and the kinetic energy of waves above its wave number.

    That *residual* is ∫ ½ q² |φ(q)|² dq from the wave number up. It is summed there, for nothing cancels that way.
    """

    def __init__(self, equation: RadialEquation, channel: Channel) -> None:
        self.equation, self.radius = equation, channel.radius
        l, radius = equation.l, channel.radius
        r, weights = gauss_points(0, radius, 64)
        self.powers = l + 1 + 2 * np.arange(channel.terms)
        self.orthonormal = np.linalg.inv(
            np.linalg.qr((r[:, None] / radius) ** self.powers * np.sqrt(weights)[:, None])[1]
        )
        self.at_the_radius = np.vstack([self.values(np.array([radius]), order) for order in range(_MATCHED)])
        inner, self._outer, self._of_outer = _high_waves(l, radius, channel.wave_number)
        self.of_inner = inner @ self.values(r)

    def values(self, r: Array, order: int = 0) -> Array:
        """A derivative, (points, terms)."""
        factors = np.prod(self.powers - np.arange(order)[:, None], axis=0) / self.radius**order
        return factors * (r[:, None] / self.radius) ** np.maximum(self.powers - order, 0) @ self.orthonormal

    def kinetic(self, r: Array) -> Array:
        l, powers = self.equation.l, self.powers
        factors = (l * (l + 1) - powers * (powers - 1)) / (2 * self.radius**2)
        return factors * (r[:, None] / self.radius) ** np.maximum(powers - 2, 0) @ self.orthonormal

    def tail(self, wave: Wave) -> Array:
        """What the wave beyond the radius adds to `of_inner @ coefficients`, whose square is the residual."""
        return self._of_outer @ interpolate(self.equation.mesh, wave.large, self._outer)

    def joined(self, wave: Wave, coefficients: Array) -> Smooth:
        r, inside = self.equation.mesh.r, self.equation.mesh.r < self.radius
        values, action = wave.large.copy(), self.equation.potential * wave.large
        values[inside] = self.values(r[inside]) @ coefficients
        action[inside] = wave.energy * values[inside] - self.kinetic(r[inside]) @ coefficients
        return Smooth(values, action, self.radius, float(np.sum((self.of_inner @ coefficients + self.tail(wave)) ** 2)))


@lru_cache(maxsize=8)
def _high_waves(l: int, radius: float, wave_number: float) -> tuple[Array, Array, Array]:
    """The weighted Bessel transform from the points inside the radius; the points outside, and that from those."""
    q, q_weights = gauss_points(wave_number, wave_number + 22, 80)
    outer, outer_weights = gauss_points(radius, radius + TAIL - 0.5, 200)

    def transform(r: Array, weights: Array) -> Array:
        x = np.outer(q, r)
        return (q * np.sqrt(q_weights / np.pi))[:, None] * x ** (l + 1) * reduced_bessel(l, x) * weights

    # A smooth window lets unbound states be treated like bound ones; it adds nothing at these wave numbers.
    window = erfc((outer - radius - 4.3) / 1.1) / 2
    return transform(*gauss_points(0, radius, 64)), outer, transform(outer, outer_weights * window)


def _solutions(conditions: Array, targets: Array) -> tuple[Array, Array]:
    """The shortest x with conditions @ x = targets, and the orthonormal columns that may be added to it."""
    span, triangle = np.linalg.qr(conditions.T, mode="complete")
    return span[:, : len(targets)] @ np.linalg.solve(triangle[: len(targets)].T, targets), span[:, len(targets) :]


def optimized(equation: RadialEquation, waves: Sequence[Wave], channel: Channel) -> list[Smooth]:
    """Hamann, Phys. Rev. B 88, 085117 (2013), with polynomials in place of his Bessel functions.

    Each function keeps its overlaps with the earlier ones, and has the least kinetic energy above a wave number.
    """
    mesh, radius, basis = equation.mesh, channel.radius, _Polynomials(equation, channel)
    conditions, results = basis.at_the_radius, []
    sign = np.sign(mesh.derivatives_at(waves[0].large, radius, 1)[0])
    for index, wave in enumerate(waves):
        overlaps = [_inner_overlap(mesh, wave, other, radius) for other in waves[: index + 1]]
        targets = np.concatenate([mesh.derivatives_at(wave.large, radius, _MATCHED), overlaps[:-1]])
        fixed, free = _solutions(conditions, targets)
        rows, rest = basis.of_inner @ free, basis.of_inner @ fixed + basis.tail(wave)
        minima = _minima_on_sphere(rows.T @ rows, rows.T @ rest, overlaps[-1] - fixed @ fixed)
        # A function that starts with the wrong sign has a node of its own, and brings a ghost.
        options = [fixed + free @ minimum for minimum in minima]
        coefficients = next((option for option in options if sign * (basis.orthonormal[0] @ option) > 0), options[0])
        conditions = np.vstack([conditions, coefficients])
        results.append(basis.joined(wave, coefficients))
    return results


def softest(equation: RadialEquation, waves: Sequence[Wave], channel: Channel) -> list[Smooth]:
    """For augmented data, whose norm is free: each function has the least kinetic energy above a wave number.

    Rappe, Rabe, Kaxiras and Joannopoulos, Phys. Rev. B 41, 1227 (1990), without their condition on the norm.
    """
    basis, results = _Polynomials(equation, channel), []
    for wave in waves:
        targets = equation.mesh.derivatives_at(wave.large, channel.radius, _MATCHED)
        fixed, free = _solutions(basis.at_the_radius, targets)
        shares = np.linalg.lstsq(basis.of_inner @ free, -basis.of_inner @ fixed - basis.tail(wave))[0]
        results.append(basis.joined(wave, fixed + free @ shares))
    return results


def troullier_martins(equation: RadialEquation, waves: Sequence[Wave], channel: Channel) -> list[Smooth]:
    """φ = r^(l+1) exp(p(r)) with a flat potential at the origin. Phys. Rev. B 43, 1993 (1991)."""
    mesh, l, radius, wave = equation.mesh, equation.l, channel.radius, waves[0]
    logarithm = np.log(np.abs(wave.large) / mesh.r ** (l + 1) + 1e-300)
    derivatives = mesh.derivatives_at(logarithm, radius, 5)
    sign = np.sign(mesh.derivatives_at(wave.large, radius, 1)[0])
    r, weights = gauss_points(0, radius, 64)
    norm = _inner_overlap(mesh, wave, wave, radius)

    def exponent(c2: float) -> Polynomial:
        start = Polynomial([0, 0, c2, 0, -(c2**2) / (2 * l + 5)])
        rest = derivatives - [start.deriv(order)(radius) for order in range(5)]
        return start + even_continuation(rest, radius, (0, 6, 8, 10, 12))

    def excess(c2: float) -> float:
        return float(np.log(weights @ (r ** (2 * l + 2) * np.exp(np.minimum(2 * exponent(c2)(r), 600))) / norm))

    trials = np.linspace(-30, 30, 61) / radius**2
    crossings = np.flatnonzero(np.diff(np.sign([excess(c2) for c2 in trials])))
    if not len(crossings):
        raise Unworkable("no function of this form has the right norm")
    nearest = crossings[np.argmin(np.abs(trials[crossings]))]
    p, inside = exponent(brentq(excess, trials[nearest], trials[nearest + 1], xtol=1e-14)), mesh.r < radius
    r, values, potential = mesh.r[inside], wave.large.copy(), equation.potential.copy()
    values[inside] = sign * r ** (l + 1) * np.exp(p(r))
    potential[inside] = wave.energy + (l + 1) * p.deriv()(r) / r + (p.deriv(2)(r) + p.deriv()(r) ** 2) / 2
    return [Smooth(values, potential * values, radius)]


def hamann(equation: RadialEquation, waves: Sequence[Wave], channel: Channel) -> list[Smooth]:
    """Phys. Rev. B 40, 2980 (1989): flatten the potential keeping the energy, then mend the norm."""
    mesh, l, wave, r = equation.mesh, equation.l, waves[0], equation.mesh.r
    x = (_HAMANN_SCALE * r / channel.radius) ** _HAMANN_POWER
    cut, match = np.exp(-np.minimum(x, 600)), int(np.searchsorted(x, 22))
    reach, target = float(r[match]), equation.phase(wave.energy, match) % np.pi

    def flattened(depth: float) -> RadialEquation:
        return RadialEquation(mesh, (1 - cut) * equation.potential + depth * cut, l)

    try:
        first = flattened(
            brentq(lambda depth: flattened(depth).phase(wave.energy, match) - target, -300, 300, xtol=1e-13)
        )
    except ValueError:
        raise Unworkable("no depth of the flat potential gives the right energy") from None
    w = first.outward(wave.energy, 1.3 * reach)
    w = Wave(w.energy, w.large * wave.large[match] / w.large[match], w.small)
    bump = r ** (l + 1) * cut
    a, b = mesh.integrate(bump**2), mesh.integrate(bump * w.large)
    discriminant = b * b + a * (_inner_overlap(mesh, wave, wave, reach) - _inner_overlap(mesh, w, w, reach))
    if discriminant < 0:
        raise Unworkable("no function of this form has the right norm")
    bump *= (np.sign(b) * np.sqrt(discriminant) - b) / a
    curvature = _HAMANN_POWER * x * (_HAMANN_POWER * (x - 1) - 2 * l - 1) / (2 * r**2)
    values = np.where(r < reach, w.large + bump, wave.large)
    action = np.where(
        r < reach, first.potential * w.large + (wave.energy + curvature) * bump, equation.potential * values
    )
    return [Smooth(values, action, reach)]


PSEUDIZE = {"oncv": optimized, "tm": troullier_martins, "hamann": hamann}
