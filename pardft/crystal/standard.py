"""The standard cells of a crystal, through spglib."""

from typing import NamedTuple

import numpy as np
import spglib

from pardft.arrays import Array
from pardft.crystal.structure import Structure
from pardft.crystal.symmetry import ask_spglib


class Standard(NamedTuple):
    structure: Structure
    atoms: Array  # for each of its atoms, one of the old ones of the same kind
    space_group: str


def standardized(structure: Structure, kinds: Array, primitive: bool, tolerance: float) -> Standard | None:
    """Symmetrised, and turned to the standard axes. Atoms are alike if their `kinds` are. None if there is none.

    A sheet keeps its non-periodic vector, made normal to it.
    """
    cell, whole = structure.cell.copy(), structure.in_one_piece()
    cell[structure.is_open] -= cell[structure.is_open] @ structure.along_periodic
    given = cell, whole.positions @ np.linalg.inv(cell), kinds
    group = ask_spglib(spglib.get_symmetry_dataset, given, symprec=tolerance)
    found = ask_spglib(spglib.standardize_cell, given, to_primitive=primitive, symprec=tolerance)
    if group is None or found is None:
        return None
    vectors, fractional, new_kinds = found
    order = np.argsort(new_kinds, kind="stable")
    atoms = np.argmax(new_kinds[order, None] == kinds, axis=1)
    across = vectors @ group.std_rotation_matrix @ (np.eye(3) - structure.along_periodic)
    is_open = np.linalg.norm(across, axis=1) > 0.1 * structure.heights[structure.is_open].max(initial=1)
    if is_open.sum() != structure.is_open.sum():
        return None
    species = tuple(structure.species[atom] for atom in atoms)
    new = Structure(vectors, species, fractional[order] @ vectors, tuple((~is_open).tolist()))
    return Standard(new.in_one_piece(), atoms, f"{group.international} ({group.number})")
