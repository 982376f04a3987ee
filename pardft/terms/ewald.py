"""The energy of the ions, as point charges on a neutralising background. Ewald, Ann. Phys. 369, 253 (1921)."""

from collections.abc import Iterator

import numpy as np

from pardft.arrays import Array
from pardft.kernels import kernels
from pardft.planewave.field import Field
from pardft.planewave.grid import Grid
from pardft.planewave.waves import Displaced, Waves
from pardft.terms.term import Contribution, Electrons, IonicTerm, Linearized

_REACH = 5.8  # in widths of the Gaussians; both sums are cut where exp(-x²) = 2e-15


class Ewald(IonicTerm):
    name = "ewald"

    def __init__(self, grid: Grid, charges: Array) -> None:
        self.grid, self.charges = grid, charges
        self.eta = eta = grid.radius / (2 * _REACH)  # the narrowest Gaussians that the density's sphere holds
        long, short = _long_range(grid, charges, eta), _short_range(grid, charges, eta)
        self.result = Contribution(long.energy + short.energy, long.forces + short.forces, long.stress + short.stress)

    def linearized(self, waves: Waves, electrons: Electrons) -> Linearized:
        grid, charges, ions = self.grid, self.charges, Displaced.points(waves, self.charges)
        density = grid.structure_factor(np.arange(len(charges)), charges) / grid.structure.volume
        curvature = ions.curvature(Field(grid, (_screened_coulomb(grid, self.eta) * density)[None]))
        coulomb, near = _screened_coulomb(waves, self.eta), _short_range_constants(grid, charges, self.eta, waves.q)
        return Linearized(
            None, lambda _, u: ions.gradient(coulomb * ions.field(u)) + curvature(u) + np.tensordot(near, u)
        )


def _screened_coulomb(sphere: Grid | Waves, eta: float) -> Array:
    return 4 * np.pi * np.exp(-((sphere.norms / (2 * eta)) ** 2)) * sphere.inverse_squares()


def _long_range(grid: Grid, charges: Array, eta: float) -> Contribution:
    """erf(ηr) / r in reciprocal space, with the background and without each ion's energy in its own field."""
    volume, atoms = grid.structure.volume, np.arange(len(charges))
    factor, inverse_squares = grid.structure_factor(atoms, charges), grid.inverse_squares()
    kernel = _screened_coulomb(grid, eta) / volume
    terms = kernel * np.abs(factor) ** 2 / 2
    energy = grid.total(terms) - np.pi * charges.sum() ** 2 / (2 * volume * eta**2)
    forces = -charges[:, None] * grid.structure_gradient(atoms, kernel * factor.conj())
    stress = grid.tensor_total(2 * terms * (inverse_squares + 1 / (2 * eta) ** 2)) - energy * np.eye(3)
    return Contribution(energy - eta / np.sqrt(np.pi) * (charges @ charges), forces, stress / volume)


def _pairs(grid: Grid, charges: Array, eta: float) -> Iterator[tuple[int, Array, Array, Array, Array, Array]]:
    """For this rank's atoms: the neighbours, the vectors to them, φ = ZZ' erfc(ηr) / r, φ' / r, and that one's slope
    / r.
    """
    for atom, others, vectors in grid.structure.neighbours(
        _REACH / eta, range(grid.comm.rank, len(charges), grid.comm.size)
    ):
        r, products = np.linalg.norm(vectors, axis=1), charges[atom] * charges[others]
        pair, gaussian = (
            products * kernels.erfc(eta * r) / r,
            products * 2 * eta / np.sqrt(np.pi) * np.exp(-((eta * r) ** 2)),
        )
        slope_over_r = -(pair + gaussian) / r**2
        yield atom, others, vectors, pair, slope_over_r, (2 * eta**2 * gaussian - 3 * slope_over_r) / r**2


def _short_range_constants(grid: Grid, charges: Array, eta: float, q: Array) -> Array:
    constants = np.zeros((len(charges), len(charges), 3, 3), complex)
    for atom, others, vectors, _, slope_over_r, second in _pairs(grid, charges, eta):
        springs = (
            slope_over_r[:, None, None] * np.eye(3) + second[:, None, None] * vectors[:, :, None] * vectors[:, None]
        )
        constants[atom, atom] += springs.sum(axis=0)
        np.subtract.at(
            constants[atom], others, springs * np.exp(1j * vectors @ (q @ grid.structure.reciprocal))[:, None, None]
        )
    return grid.comm.sum(constants).swapaxes(1, 2)


def _short_range(grid: Grid, charges: Array, eta: float) -> Contribution:
    structure, comm = grid.structure, grid.comm
    energy, forces, stress = 0.0, np.zeros((len(charges), 3)), np.zeros((3, 3))
    for atom, _, vectors, pair, slope_over_r, _ in _pairs(grid, charges, eta):
        energy += pair.sum() / 2
        forces[atom] = slope_over_r @ vectors
        stress += (vectors.T * slope_over_r) @ vectors / (2 * structure.volume)
    return Contribution(comm.sum(energy), comm.sum(forces), comm.sum(stress))
