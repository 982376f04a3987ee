"""Normal modes from force constants, and how light couples to those at Gamma.

Gonze and Lee, Phys. Rev. B 55, 10355 (1997). Force constants C(q) are (3N, 3N), for displacements u exp(iq·r).
"""

from typing import NamedTuple

import numpy as np

from pardft.arrays import Array
from pardft.crystal.freedom import Freedom
from pardft.crystal.structure import Structure


class Modes(NamedTuple):
    frequencies: Array  # rising; an unstable mode's is negative
    displacements: Array  # (modes, atoms, 3), the eigenvectors over the roots of the masses
    is_rigid: Array  # whether each only shifts or turns the whole


def _rigid_motions(structure: Structure, roots: Array) -> Array:
    """Orthonormal rows: the translations, and for a molecule the rotations, weighted by the masses."""
    places = structure.in_one_piece().positions
    motions = [np.tile(axis, len(places)) for axis in np.eye(3)]
    if not any(structure.periodic):
        motions += [np.cross(axis, places - places.mean(axis=0)).ravel() for axis in np.eye(3)]
    _, sizes, rows = np.linalg.svd(np.array(motions) * roots, full_matrices=False)
    return rows[sizes > 1e-3 * sizes[0]]


class Vibrating(NamedTuple):
    """Atoms with their masses, and the directions in which they are free."""

    structure: Structure
    masses: Array
    freedom: Freedom

    @property
    def moving(self) -> Array:
        return self.freedom.counts > 0

    def normal_modes(self, constants: Array, at_gamma: bool) -> Modes:
        """One for each free direction. If all are, the rigid motions at Gamma have no frequency."""
        roots = np.repeat(np.sqrt(self.masses), 3)
        matrix = (constants + constants.conj().T) / (2 * np.outer(roots, roots))
        matrix = matrix.real if at_gamma else matrix
        rigid, moving = np.zeros((0, len(roots))), np.eye(len(roots))
        if self.freedom.fixes_atoms:
            moving = self.freedom.motions
        elif at_gamma:
            rigid = _rigid_motions(self.structure, roots)
            moving = np.linalg.svd(rigid)[2][len(rigid) :]
        squares, vectors = np.linalg.eigh(moving @ matrix @ moving.T)
        squares = np.concatenate([np.zeros(len(rigid)), squares])
        squares[np.abs(squares) < 1e-13 * max(np.abs(squares).max(), 1e-6)] = 0
        order = np.argsort(squares, kind="stable")
        displacements = (np.vstack([rigid, vectors.T @ moving]) / roots).reshape(len(squares), -1, 3)
        return Modes((np.sign(squares) * np.sqrt(np.abs(squares)))[order], displacements[order], order < len(rigid))


def mode_charges(modes: Modes, born: Array) -> Array:
    """The change of the dipole (modes, 3) with each normal coordinate. `born` is [atom, field, displacement]."""
    return np.einsum("sab,msb->ma", born, modes.displacements)


def long_range_constants(volume: float, dielectric: Array, born: Array, direction: Array) -> Array:
    """What the macroscopic field adds as q goes to 0 along a direction."""
    charges = (direction @ born).ravel()
    return 4 * np.pi / volume * np.outer(charges, charges) / (direction @ dielectric @ direction)


def ionic_susceptibility(modes: Modes, born: Array) -> Array:
    """The dipole (3, 3) that the stable modes give in a static field."""
    stable = modes.frequencies > 0
    swings = mode_charges(modes, born)[stable] / modes.frequencies[stable, None]
    return swings.T @ swings


def raman_activities(tensors: Array) -> Array:
    """Of randomly turned scatterers, 45 α² + 7 β². Porezag and Pederson, Phys. Rev. B 54, 7830 (1996)."""
    mean = np.trace(tensors, axis1=1, axis2=2) / 3
    return 45 * mean**2 + 10.5 * np.sum((tensors - mean[:, None, None] * np.eye(3)) ** 2, axis=(1, 2))
