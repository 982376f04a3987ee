"""Occupied radial orbitals, and the Hamiltonian of a local potential with its inverse."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_banded

from pardft.arrays import Array
from pardft.atom.mesh import Mesh
from pardft.units import LIGHT_SPEED


class Orbital(NamedTuple):
    """A shell of one spin, or with a `kappa` one of Dirac's equation."""

    l: int
    kappa: int
    electrons: float
    energy: float
    values: Array  # (components, mesh): P = r R, and any small ones

    @property
    def states(self) -> int:
        return 2 * abs(self.kappa) or 2 * self.l + 1

    def times(self, functions: Array) -> Array:
        """What integrates to its overlap with functions (..., components, mesh)."""
        return (self.values * functions).sum(axis=-2)


def applied(mesh: Mesh, potential: Array, orbital: Orbital, function: Array) -> Array:
    """H times a function of the orbital's symmetry."""
    d, kappa = mesh.derivative, orbital.kappa
    if kappa:
        large, small = function
        kinetic = [kappa * small / mesh.r - d(small), d(large) + kappa * large / mesh.r - 2 * LIGHT_SPEED * small]
        result = LIGHT_SPEED * np.array(kinetic) + potential * function
    else:
        result = (potential + orbital.l * (orbital.l + 1) / (2 * mesh.r**2)) * function - d(d(function[0])) / 2
    result[:, :6] = 0  # where the differences are one-sided
    return result


def responses(mesh: Mesh, potential: Array, orbital: Orbital, sources: Array) -> Array:
    """Sternheimer's equation (H - ε) δ = source, apart from the orbital itself, for sources (n, components, mesh).

    It is the system of `radial.py`, by the trapezoid rule and with P = 0 at both ends.
    """

    def without_the_orbital(functions: Array) -> Array:
        return functions - (orbital.times(functions) @ mesh.dr)[:, None, None] * orbital.values

    sources, half, c = without_the_orbital(sources), mesh.dr / 2, LIGHT_SPEED if orbital.kappa else np.inf
    diagonal = (-orbital.kappa or orbital.l + 1) * half / mesh.r
    upper, lower = half * (1 + (orbital.energy - potential) / (2 * c**2)), 2 * half * (potential - orbital.energy)
    # The unknowns are P and q at each point in turn, and each step has two rows between those of the ends.
    band = np.zeros((5, len(mesh.r), 2))
    band[3, :, 0], band[2, :, 1], band[4, :, 0], band[3, :, 1] = -1 - diagonal, -upper, -lower, diagonal - 1
    band[1, :, 0], band[0, :, 1], band[2, :, 0], band[1, :, 1] = 1 - diagonal, -upper, -lower, 1 + diagonal
    band[2, 0, 0], band[1, 0, 1], band[3, -1, 0], band[2, -1, 1] = 1, 0, 1, 0
    driving = np.stack([half * sources[:, -1] / c, -2 * half * sources[:, 0]], axis=2)
    right = np.pad((driving[:, 1:] + driving[:, :-1]).reshape(len(sources), -1), ((0, 0), (1, 1)))
    solved = solve_banded((2, 2), band.reshape(5, -1), right.T).T.reshape(len(sources), -1, 2).mT
    return without_the_orbital((solved / np.array([[1], [2 * c]]))[:, : sources.shape[1]])
