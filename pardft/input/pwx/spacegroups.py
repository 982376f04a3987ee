"""Atoms given by their space group and one member of each orbit (`crystal_sg`)."""

import warnings
from typing import NamedTuple

import numpy as np
import spglib

from pardft.arrays import Array

# By the last group of each crystal system: pw.x's lattice for each centring.
_IBRAV = {
    2: {"P": 14},
    15: {"P": 12, "B": 13, "C": -13},
    74: {"P": 8, "C": 9, "A": 91, "F": 10, "I": 11},
    142: {"P": 6, "I": 7},
    194: {"P": 4, "R": 5},
    230: {"P": 1, "F": 2, "I": 3},
}
# spglib's names of the cell choices that pw.x uses for monoclinic groups with unique axis c.
_ABOUT_C = {5: "c2", 7: "c3", 8: "c2", 9: "-c1", 12: "c2", 13: "c3", 14: "c3", 15: "-c1"}


class SpaceGroup(NamedTuple):
    ibrav: int
    hexagonal_axes: bool  # of a rhombohedral lattice
    rotations: Array  # on conventional coordinates
    translations: Array


def space_group(number: int, unique_b: bool, origin_choice: int, rhombohedral: bool) -> SpaceGroup:
    """In the setting of the International Tables that the keywords select."""
    about_c = ["c", _ABOUT_C.get(number)]
    wanted = ["", str(origin_choice), "R" if rhombohedral else "H", *(["b", "b1"] if unique_b else about_c)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        settings = [
            kind for hall in range(1, 531) if (kind := spglib.get_spacegroup_type(hall)) and kind.number == number
        ]
        kind = next(setting for setting in settings if setting.choice in wanted)
        operations = spglib.get_symmetry_from_database(kind.hall_number)
    assert operations is not None
    ibrav = next(row for last, row in _IBRAV.items() if number <= last)[kind.international_full[0]]
    ibrav = -12 if ibrav == 12 and unique_b else ibrav
    return SpaceGroup(ibrav, kind.choice == "H", operations["rotations"], operations["translations"])


def orbit(group: SpaceGroup, point: Array, to_primitive: Array) -> Array:
    """The distinct images (n, 3) of a point, in primitive coordinates."""
    images = (group.rotations @ point + group.translations) @ to_primitive % 1
    differences = images[:, None] - images
    same = np.abs(differences - np.round(differences)).max(axis=2) < 1e-4
    return images[same.argmax(axis=1) == np.arange(len(images))]
