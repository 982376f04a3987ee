"""Derivatives by the positions of the atoms, from the few displacements that symmetry leaves."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from pardft.arrays import Array
from pardft.crystal.structure import Structure
from pardft.crystal.symmetry import Operation, Symmetry


class Displacement(NamedTuple):
    atom: int
    vector: Array


class Differences:
    """For the first atoms of a structure, those *at home*, such as the atoms of one cell in a supercell."""

    def __init__(self, structure: Structure, symmetry: Symmetry, moving: Array, step: float) -> None:
        """`moving` says for each atom at home whether it is to be displaced. The symmetry must keep that."""
        self.structure, self.symmetry, self.moving, self.home = structure, symmetry, moving, len(moving)
        self.displacements: list[Displacement] = []
        covered: set[int] = set()
        for atom in (atom for atom in np.flatnonzero(moving).tolist() if atom not in covered):
            moves = list(self._moves(atom))
            covered |= {image for image, _ in moves}
            site = np.array([op.cartesian(structure) for image, op in moves if image == atom])
            reached = np.zeros((1, 3))
            for direction in np.eye(3):
                if np.linalg.matrix_rank(np.vstack([reached, direction]), 1e-3) > np.linalg.matrix_rank(reached, 1e-3):
                    reached = np.vstack([reached, site @ direction])
                    signs = [1] if np.abs(site @ direction + direction).max(axis=1).min() < 1e-4 else [1, -1]
                    self.displacements += [Displacement(atom, sign * step * direction) for sign in signs]

    def _moves(self, atom: int) -> Iterator[tuple[int, Operation]]:
        """The operations that take an atom to one at home."""
        places = self.structure.fractional
        for operation in self.symmetry.spatial_operations():
            offsets = (operation.rotation @ places[atom] + operation.translation - places[: self.home] + 0.5) % 1 - 0.5
            distances = np.linalg.norm(offsets @ self.structure.cell, axis=1)
            if distances.min() < 0.05:
                yield int(distances.argmin()), operation

    def derivatives(self, values: list[Array], image: Callable[[Operation, Array], Array]) -> Array:
        """(home, 3, ...), from the value at each displacement. Every direction comes with both signs, so the
        differences are central ones. `image` gives a value as an operation leaves it.
        """
        moments, sums = np.zeros((self.home, 3, 3)), np.zeros((self.home, 3, *np.shape(values[0])))
        for (atom, vector), value in zip(self.displacements, values, strict=True):
            for target, operation in self._moves(atom):
                moved = operation.cartesian(self.structure) @ vector
                moments[target] += np.outer(moved, moved)
                sums[target] += np.multiply.outer(moved, image(operation, value))
        moments[~self.moving] = np.eye(3)  # their derivatives are left at zero
        return np.einsum("sab,sb...->sa...", np.linalg.inv(moments), sums)

    def of_forces(self, values: list[Array]) -> Array:
        def image(operation: Operation, forces: Array) -> Array:
            return (forces @ operation.cartesian(self.structure).T)[np.argsort(operation.images(self.structure))]

        return self.derivatives(values, image)

    def of_tensors(self, values: list[Array]) -> Array:
        """Of vectors or matrices that belong to the whole structure."""

        def image(operation: Operation, value: Array) -> Array:
            matrix = operation.cartesian(self.structure)
            return matrix @ value if value.ndim == 1 else matrix @ value @ matrix.T

        return self.derivatives(values, image)
