"""The energy of the ions, as point charges on a neutralising background. Ewald, Ann. Phys. 369, 253 (1921)."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pardft.arrays import Array
from pardft.fields.field import Field
from pardft.fields.grid import Grid
from pardft.fields.waves import Displaced, Waves
from pardft.kernels import kernels
from pardft.methods.grid.system import System
from pardft.methods.grid.terms.term import Contribution, Electrons, IonicTerm, Linearized

_REACH = 5.8  # in widths of the Gaussians; both sums are cut where exp(-x²) = 2e-15


class Ewald(IonicTerm):
    name = "ewald"

    def __init__(self, system: System) -> None:
        self.grid, self.charges = system.grid, system.model.ionic_charges
        self.result = ewald_sum(self.grid, self.charges)

    def linearized(self, waves: Waves, electrons: Electrons) -> Linearized:
        grid, charges, eta = self.grid, self.charges, _splitting(self.grid)
        ions = Displaced.points(waves, charges)
        density = grid.structure_factor(np.arange(len(charges)), charges) / grid.structure.volume
        curvature = ions.curvature(Field(grid, (_screened_coulomb(grid, eta) * density)[None]))
        coulomb, near = _screened_coulomb(waves, eta), _short_range_constants(grid, charges, eta, waves.q)

        def gradient(_: Array, moves: Array) -> Array:
            return ions.gradient(coulomb * ions.field(moves)) + curvature(moves) + np.tensordot(near, moves)

        return Linearized(gradient=gradient)


def ewald_sum(grid: Grid, charges: Array) -> Contribution:
    """For these charges at the atoms of the grid's structure. Collective."""
    eta = _splitting(grid)
    long, short = _long_range(grid, charges, eta), _short_range(grid, charges, eta)
    return Contribution(long.energy + short.energy, long.forces + short.forces, long.stress + short.stress)


def _splitting(grid: Grid) -> float:
    """η of the narrowest Gaussians that the density's sphere holds."""
    return grid.radius / (2 * _REACH)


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


class _Pairs(NamedTuple):
    """Of one atom with its neighbours."""

    atom: int
    others: Array
    vectors: Array
    energies: Array  # φ = ZZ' erfc(ηr) / r
    slopes: Array  # φ' / r
    curvatures: Array  # (φ' / r)' / r


def _pairs(grid: Grid, charges: Array, eta: float) -> Iterator[_Pairs]:
    """For this rank's share of the atoms."""
    own = range(grid.comm.rank, len(charges), grid.comm.size)
    for atom, others, vectors in grid.structure.neighbours(_REACH / eta, own):
        r, products = np.linalg.norm(vectors, axis=1), charges[atom] * charges[others]
        energies = products * kernels.erfc(eta * r) / r
        gaussians = products * 2 * eta / np.sqrt(np.pi) * np.exp(-((eta * r) ** 2))
        slopes = -(energies + gaussians) / r**2
        yield _Pairs(atom, others, vectors, energies, slopes, (2 * eta**2 * gaussians - 3 * slopes) / r**2)


def _short_range_constants(grid: Grid, charges: Array, eta: float, q: Array) -> Array:
    constants = np.zeros((len(charges), len(charges), 3, 3), complex)
    for atom, others, vectors, _, slopes, curvatures in _pairs(grid, charges, eta):
        springs = slopes[:, None, None] * np.eye(3) + curvatures[:, None, None] * vectors[:, :, None] * vectors[:, None]
        phases = np.exp(1j * vectors @ (q @ grid.structure.reciprocal))
        constants[atom, atom] += springs.sum(axis=0)
        np.subtract.at(constants[atom], others, springs * phases[:, None, None])
    return grid.comm.sum(constants).swapaxes(1, 2)


def _short_range(grid: Grid, charges: Array, eta: float) -> Contribution:
    structure, comm = grid.structure, grid.comm
    energy, forces, stress = 0.0, np.zeros((len(charges), 3)), np.zeros((3, 3))
    for atom, _, vectors, pair, slope_over_r, _ in _pairs(grid, charges, eta):
        energy += pair.sum() / 2
        forces[atom] = slope_over_r @ vectors
        stress += (vectors.T * slope_over_r) @ vectors / (2 * structure.volume)
    return Contribution(comm.sum(energy), comm.sum(forces), comm.sum(stress))
