"""Perturbations of a wave vector q, and how symmetry mixes them.

A perturbation is a vector of 3N + 3 amplitudes: each atom moves by u exp(iq·r), and the last three are an electric
field.
"""

from collections.abc import Iterator

import numpy as np

from pardft.arrays import Array
from pardft.crystal.structure import Structure
from pardft.crystal.symmetry import Operation, Symmetry
from pardft.fields.waves import Waves
from pardft.timing import timed

KEPT_BYTES = 3e8  # for the index maps of the operations, which are otherwise made anew each time


def operations_between(symmetry: Symmetry, q: Array, target: Array) -> Iterator[Operation]:
    """Those that turn q into a wave vector equivalent to the target, with or without time reversal."""
    for operation in symmetry.operations():
        if np.abs((operation.on_k(q) - target + 0.5) % 1 - 0.5).max() < 1e-7:
            yield operation


def atom_phases(structure: Structure, operation: Operation, q: Array, target: Array) -> Array:
    """The factor that an operation gives the amplitude of each atom, in a wave of q that becomes one of the target."""
    image, places = operation.on_k(q), structure.fractional[operation.images(structure)]
    return np.exp(2j * np.pi * (places @ (image - target) - image @ operation.translation))


def representation(structure: Structure, operation: Operation, q: Array, target: Array) -> Array:
    """Γ: the image of a perturbation u at q is Γu at the target, or Γu* if time is reversed."""
    count = len(structure.species)
    atoms = operation.images(structure)
    phases = atom_phases(structure, operation, q, target)
    places = np.zeros((count + 1, count + 1), complex)
    places[atoms, np.arange(count)], places[-1, -1] = phases, 1
    return np.kron(places, operation.cartesian(structure))


def image_of_matrix(structure: Structure, operation: Operation, q: Array, target: Array, matrix: Array) -> Array:
    """Of force constants (3N, 3N)."""
    gamma = representation(structure, operation, q, target)[:-3, :-3]
    return gamma @ (matrix.conj() if operation.reverses_time else matrix) @ gamma.conj().T


def displacement_patterns(
    structure: Structure, symmetry: Symmetry, q: Array, moving: Array, together: int
) -> tuple[Array, list[int]]:
    """Orthonormal rows (3 × the `moving` atoms, 3N + 3), and the ends of batches of about `together` of them.

    They are the eigenvectors of a random matrix that has been made symmetric, so symmetry does not mix the batches.
    """
    size = 3 * len(structure.species)
    noise = np.random.default_rng(0).normal(size=(size, size, 2)) @ [1, 1j]
    matrix = np.mean(
        [image_of_matrix(structure, op, q, q, noise + noise.conj().T) for op in operations_between(symmetry, q, q)],
        axis=0,
    )
    places = np.flatnonzero(np.repeat(moving, 3))
    values, vectors = np.linalg.eigh(matrix[np.ix_(places, places)])
    patterns, size = np.zeros((len(places), size + 3), complex), len(places)
    patterns[:, places] = vectors.T
    ends = [0]
    for end in [*(np.flatnonzero(np.diff(values) > 1e-3 * np.ptp(values) / size + 1e-6) + 1).tolist(), size]:
        if len(ends) > 1 and end - ends[-2] <= together:
            ends.pop()
        ends.append(end)
    return patterns, ends[1:]


class SmallGroup:
    """The operations that keep q. They complete sums over the k-points that are irreducible under them."""

    def __init__(self, waves: Waves, symmetry: Symmetry) -> None:
        self.waves, self.operations = waves, list(operations_between(symmetry, waves.q, waves.q))
        affordable = 40 * len(self.operations) * waves.grid.comm.max(len(waves)) < KEPT_BYTES
        self._movers = list(map(waves.mover, self.operations)) if affordable else None

    @property
    def on_k(self) -> Array:
        return np.unique([op.on_k(np.eye(3)).astype(int) for op in self.operations], axis=0)

    def _images(self, operation: Operation, vectors: Array) -> Array:
        gamma = representation(self.waves.structure, operation, self.waves.q, self.waves.q)
        return (vectors.conj() if operation.reverses_time else vectors) @ gamma.T

    def mixing(self, patterns: Array) -> list[Array]:
        """For each operation, the matrix that takes the images of responses to the responses themselves."""
        return [
            patterns @ self._images(operation, patterns).conj().T / len(self.operations)
            for operation in self.operations
        ]

    @timed("symmetry")
    def complete_fields(self, mixing: list[Array], fields: Array) -> Array:
        """Of responses (patterns, spins, waves)."""
        rows, total = np.concatenate(fields), 0 * fields
        for matrix, move in zip(mixing, self._movers or map(self.waves.mover, self.operations), strict=True):
            total += np.tensordot(matrix, move(rows).reshape(fields.shape), 1)
        return total * self.waves.inside

    def complete_vectors(self, mixing: list[Array], vectors: Array) -> Array:
        """Of responses (patterns, 3N + 3)."""
        return np.sum(
            [matrix @ self._images(op, vectors) for matrix, op in zip(mixing, self.operations, strict=True)], axis=0
        )
