"""The interaction in exact exchange, summed over a finite grid of wave vectors p = q + G.

A grid of q stands for a supercell, in whose images the exchange hole is repeated. There are two ways to be rid of them.
`auxiliary` takes their energy as point charges off the term at p = 0, which is the limit of the auxiliary function of
Gygi and Baldereschi, Phys. Rev. B 34, 4405 (1986). `truncated` ends the interaction within the supercell, as in Spencer
and Alavi, Phys. Rev. B 77, 193110 (2008). `extrapolated` combines `auxiliary` on the grid and on one twice as coarse,
as in Nguyen and de Gironcoli, Phys. Rev. B 79, 205114 (2009). With `none`, a divergent term is dropped.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pardft.arrays import Array
from pardft.crystal.structure import Structure, reduced_cell
from pardft.fields.sphere import Sphere
from pardft.kernels import kernels

TREATMENTS = ("auxiliary", "extrapolated", "truncated", "none")
_INSCRIBED = 0.49  # the truncation's radius over the supercell's shortest vector, as in pw.x
_REACH = 5.8  # of Ewald's sums, in widths of the Gaussians


class ExchangeSampling(NamedTuple):
    grid: tuple[int, ...]  # of q
    treatment: str
    cutoff: float | None = None  # of the pair densities; else four times the orbitals'


def _lattice(vectors: Array, offset: Array, radius: float) -> Array:
    sphere = Sphere.within(vectors, offset, radius)
    return (sphere.miller(slice(0, sphere.size)).T + offset) @ vectors


def _gaussian_complement(squares: Array, omega: float) -> Array:
    """The transform of erfc(ωr) / r."""
    return -4 * np.pi * np.expm1(-np.maximum(squares, 1e-30) / (4 * omega**2)) / np.maximum(squares, 1e-30)


def _truncated(squares: Array, omega: float, radius: float) -> Array:
    p = np.maximum(np.sqrt(squares), 1e-4 / radius)
    if not omega:
        return 8 * np.pi * (np.sin(p * radius / 2) / p) ** 2
    from scipy.special import erfc, wofz

    edge = omega * radius
    if (near := p * radius < 0.5).any():  # where the closed form cancels, integrate
        r, weights = (radius * part / 2 for part in np.add(np.polynomial.legendre.leggauss(40), [[1], [0]]))
        values = np.empty_like(p)
        values[near] = (
            4 * np.pi * np.sinc(np.outer(np.sqrt(squares[near]), r) / np.pi) @ (weights * r * erfc(omega * r))
        )
        values[~near] = _truncated(squares[~near], omega, radius)
        return values
    tail = np.exp(-(edge**2)) * (np.exp(-1j * p * radius) * wofz(1j * edge - p / (2 * omega))).real
    return _gaussian_complement(p * p, omega) + 4 * np.pi * (tail - np.cos(p * radius) * erfc(edge)) / p**2


def _without_images(supercell: Array, offset: Array, omega: float) -> float:
    """The value at the shortest p, of the lattice offset + integers, with which the sum feels no image of a point."""
    volume, reciprocal = abs(np.linalg.det(supercell)), 2 * np.pi * np.linalg.inv(supercell).T
    eta = np.sqrt(np.pi) / volume ** (1 / 3)
    images = _lattice(supercell, np.zeros(3), _REACH / max(eta, omega))
    r, eta = np.linalg.norm(images, axis=1), max(eta, omega)
    total = -volume * np.sum(np.cos(images[r > 0] @ (offset @ reciprocal)) * kernels.erfc(eta * r[r > 0]) / r[r > 0])
    p = _lattice(reciprocal, offset, max(2 * _REACH * eta, np.linalg.norm(reciprocal, axis=1).sum()))
    squares = np.vecdot(p, p)
    shortest = squares < squares.min() + 1e-9
    rest = squares[~shortest]
    total -= np.sum(
        (_gaussian_complement(rest, omega) if omega else 4 * np.pi / rest) - _gaussian_complement(rest, eta)
    )
    total += 2 * volume * (eta - omega) / np.sqrt(np.pi)
    return float(_gaussian_complement(squares.min(), eta) + total / shortest.sum())


@dataclass(frozen=True, eq=False)
class Interaction:
    """`pieces` are (fraction, ω) of Σ fraction erfc(ωr) / r."""

    pieces: tuple[tuple[float, float], ...]
    grid: Array
    treatment: str
    radius: float  # of the truncation

    @staticmethod
    def of(
        pieces: tuple[tuple[float, float], ...], sampling: ExchangeSampling, unstrained: Structure, now: Structure
    ) -> "Interaction":
        grid = np.array(sampling.grid)
        shortest = np.linalg.norm(reduced_cell(unstrained.cell * grid[:, None]), axis=1).min()
        return Interaction(
            pieces, grid, sampling.treatment, _INSCRIBED * shortest * (now.volume / unstrained.volume) ** (1 / 3)
        )

    def smooth(self, squares: Array, stretch: float = 1.0) -> Array:
        """At these p², before anything is done about the shortest. `stretch` scales the truncation's radius."""
        total = np.zeros_like(squares)
        for fraction, omega in self.pieces:
            if self.treatment == "truncated":
                total += fraction * _truncated(squares, omega, self.radius * stretch)
            elif omega:
                total += fraction * _gaussian_complement(squares, omega)
            else:
                total += fraction * 4 * np.pi / np.where(squares > 1e-16, squares, np.inf)
        return total

    def weights(self, waves: tuple[Array, ...]) -> Array | float:
        """Of each p in the sum, given in reciprocal lattice vectors."""
        if self.treatment != "extrapolated":
            return 1.0
        x, y, z = (np.rint(wave * count) % 2 for wave, count in zip(waves, self.grid, strict=True))
        return 8 / 7 * (x + y + z > 0)

    def at_shortest(self, cell: Array, q: Array) -> tuple[float, float] | None:
        """For the lattice of p through q: the square of the shortest, and the value that stands for v there."""
        if self.treatment in ("truncated", "none"):
            return None
        supercell, offset = cell * self.grid[:, None], q * self.grid - np.round(q * self.grid)
        value = sum(fraction * _without_images(supercell, offset, omega) for fraction, omega in self.pieces)
        if self.treatment == "extrapolated":
            value = 8 / 7 * (value - sum(f * _without_images(supercell / 2, offset, omega) for f, omega in self.pieces))
        reciprocal = 2 * np.pi * np.linalg.inv(supercell).T
        p = _lattice(reciprocal, offset, float(np.linalg.norm(offset @ reciprocal)) + 1e-6)
        return float(np.vecdot(p, p).min()), value


def is_lopsided(pieces: tuple[tuple[float, float], ...], sampling: ExchangeSampling, structure: Structure) -> bool:
    """Whether the hole's images crowd into sheets or lines, as in a supercell four times as long as wide.

    The term at p = 0 then changes its sign. In a much longer one, the outer loop of a hybrid overshoots.
    """
    if sampling.treatment not in ("auxiliary", "extrapolated"):
        return False
    supercell = structure.cell * np.array(sampling.grid)[:, None]
    return sum(fraction * _without_images(supercell, np.zeros(3), omega) for fraction, omega in pieces) < 0
