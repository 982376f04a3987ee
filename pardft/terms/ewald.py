"""The energy of the ions, as point charges on a neutralising background. Ewald, Ann. Phys. 369, 253 (1921)."""

import numpy as np

from pardft.arrays import Array
from pardft.kernels import kernels
from pardft.planewave.grid import Grid
from pardft.terms.term import Contribution, IonicTerm

_REACH = 5.8  # in widths of the Gaussians; both sums are cut where exp(-x²) = 2e-15


class Ewald(IonicTerm):
    name = "ewald"

    def __init__(self, grid: Grid, charges: Array) -> None:
        eta = grid.radius / (2 * _REACH)  # the narrowest Gaussians that the density's sphere holds
        long, short = _long_range(grid, charges, eta), _short_range(grid, charges, eta)
        self.result = Contribution(long.energy + short.energy, long.forces + short.forces, long.stress + short.stress)


def _long_range(grid: Grid, charges: Array, eta: float) -> Contribution:
    """erf(ηr) / r in reciprocal space, with the background and without each ion's energy in its own field."""
    volume, atoms = grid.structure.volume, np.arange(len(charges))
    factor, inverse_squares = grid.structure_factor(atoms, charges), grid.inverse_squares()
    kernel = 4 * np.pi / volume * np.exp(-((grid.norms / (2 * eta)) ** 2)) * inverse_squares
    terms = kernel * np.abs(factor) ** 2 / 2
    energy = grid.total(terms) - np.pi * charges.sum() ** 2 / (2 * volume * eta**2)
    forces = -charges[:, None] * grid.structure_gradient(atoms, kernel * factor.conj())
    stress = grid.tensor_total(2 * terms * (inverse_squares + 1 / (2 * eta) ** 2)) - energy * np.eye(3)
    return Contribution(energy - eta / np.sqrt(np.pi) * (charges @ charges), forces, stress / volume)


def _short_range(grid: Grid, charges: Array, eta: float) -> Contribution:
    """erfc(ηr) / r over pairs, with the atoms dealt to the ranks."""
    structure, comm = grid.structure, grid.comm
    energy, forces, stress = 0.0, np.zeros((len(charges), 3)), np.zeros((3, 3))
    for atom, others, vectors in structure.neighbours(_REACH / eta, range(comm.rank, len(charges), comm.size)):
        r, products = np.linalg.norm(vectors, axis=1), charges[atom] * charges[others]
        pair = products * kernels.erfc(eta * r) / r
        slope_over_r = -(pair + products * 2 * eta / np.sqrt(np.pi) * np.exp(-((eta * r) ** 2))) / r**2
        energy += pair.sum() / 2
        forces[atom] = slope_over_r @ vectors
        stress += (vectors.T * slope_over_r) @ vectors / (2 * structure.volume)
    return Contribution(comm.sum(energy), comm.sum(forces), comm.sum(stress))
