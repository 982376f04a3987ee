"""Force constants C(q) (3N, 3N), for displacements u exp(iq·r): their symmetries and their sum rule."""

from collections.abc import Callable

import numpy as np

from pardft.arrays import Array
from pardft.crystal.structure import Structure
from pardft.crystal.symmetry import Symmetry
from pardft.model.model import Model
from pardft.response.patterns import image_of_matrix, operations_between


def from_a_supercell(structure: Structure, supercell: Structure, constants: Array, q: Array) -> Array:
    """From those (atoms, 3, the supercell's atoms, 3) in real space. The supercell begins with the cell's atoms."""
    count, places = len(structure.species), supercell.positions @ np.linalg.inv(structure.cell)
    phases = np.exp(2j * np.pi * (places - places[:count, None]) @ q)
    return (constants * phases[:, None, :, None]).reshape(3 * count, -1, 3 * count).sum(axis=1)


def molecular_born_charges(model: Model, dipole_derivatives: Array) -> Array:
    """The dipole of an ion is taken about the centre of the nuclei, which moves too."""
    of_the_centre = model.charge * model.ionic_charges[:, None, None] / model.ionic_charges.sum() * np.eye(3)
    return dipole_derivatives.swapaxes(1, 2) + of_the_centre


def at_all(structure: Structure, symmetry: Symmetry, points: Array, compute: Callable[[Array], Array]) -> Array:
    """C at each wave vector; by symmetry from an earlier one where possible."""
    computed: list[tuple[Array, Array]] = []

    def at(q: Array) -> Array:
        for earlier, matrix in computed:
            for operation in operations_between(symmetry, earlier, q):
                return image_of_matrix(structure, operation, earlier, q, matrix)
        computed.append((q, compute(q)))
        return computed[-1][1]

    return np.array([at(q) for q in points])


def completed(matrices: Array, moving: Array, by_rows: bool) -> Array:
    """Of C only the rows, or only the columns, of the moving atoms are known. It is Hermitian."""
    fixed = np.repeat(~moving, 3)
    return np.where(fixed[:, None] if by_rows else fixed, matrices.conj().swapaxes(1, 2), matrices)


def with_sum_rule(matrices: Array, at_gamma: Array, masses: Array, moving: Array) -> tuple[Array, float]:
    """The real-space grid ties each atom to its place, at every q alike. Take that off, and return its frequency."""
    count = len(masses)
    springs = at_gamma.real.reshape(count, 3, count, 3).sum(axis=2)
    springs[~moving] = 0  # their rows are not whole
    violation = np.sqrt((np.abs(springs).max(axis=(1, 2)) / masses).max())
    return matrices - np.einsum("st,sab->satb", np.eye(count), springs).reshape(at_gamma.shape), violation
