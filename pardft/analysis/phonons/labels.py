"""The symmetry of each mode at Gamma, and whether light can see it."""

from dataclasses import dataclass

import numpy as np

from pardft.analysis.phonons.modes import Modes, Vibrating
from pardft.arrays import Array
from pardft.crystal.point_groups import PointGroup, molecular_operations
from pardft.crystal.symmetry import Operation, Symmetry, conventional_axes, find_symmetry, numbered
from pardft.storage.records import Result
from pardft.units import ANGSTROM

_NEARLY = 0.005 * ANGSTROM  # a molecule has more symmetry than its box, which a relaxation does not keep exactly
_PARTNERS = 0.03  # the mean square of the matrix element between two modes of one representation is 1 over its size

Operations = list[tuple[Array, Array]]  # Cartesian matrices, each with the atom that it moves each atom onto


@dataclass
class Labels(Result):
    point_group: str
    labels: list[str]
    activities: list[str]


def _operations(atoms: Vibrating, moments: Array, field: Array) -> tuple[Operations, Operations]:
    """Those that keep the masses, the moments' sizes, the field and the constraints; and any pure translations."""
    structure, projectors = atoms.structure, atoms.freedom.projectors
    kinds = numbered(list(zip(structure.species, atoms.masses.round(3), moments.round(3), strict=True)))
    if any(structure.periodic):
        symmetry = find_symmetry(structure, kinds, _NEARLY / 10) or Symmetry.none()
        shifts = [Operation(np.eye(3, dtype=int), centring) for centring in symmetry.centrings]
        turns, translations = (
            [(operation.cartesian(structure), operation.images(structure)) for operation in operations]
            for operations in (symmetry.spatial_operations(centred=False), shifts)
        )
    else:
        turns, translations = molecular_operations(structure.in_one_piece().positions, kinds, _NEARLY), []

    def kept(operations: Operations) -> Operations:
        return [
            (matrix, images)
            for matrix, images in operations
            if np.abs(projectors[images] @ matrix - matrix @ projectors).max() < 0.01
            and np.linalg.norm(matrix @ field - field) <= 0.01 * np.linalg.norm(field)
        ]

    return kept(turns), kept(translations)


def label_modes(atoms: Vibrating, modes: Modes, moments: Array, field: Array) -> Labels:
    """A mode of another wave vector of the primitive cell is `folded`, and one of no single symmetry `mixed`."""
    structure, (turns, translations) = atoms.structure, _operations(atoms, moments, field)
    vectors, is_molecule = modes.displacements * np.sqrt(atoms.masses)[:, None], not any(structure.periodic)

    def represented(matrix: Array, images: Array) -> Array:
        return np.tensordot(vectors[:, images], vectors @ matrix.T, ([1, 2], [1, 2]))

    diagonals, links = np.zeros((len(turns), len(vectors))), np.zeros((len(vectors),) * 2)
    for diagonal, operation in zip(diagonals, turns, strict=True):
        elements = represented(*operation)
        diagonal[:] = elements.diagonal()
        links += elements**2 / len(turns)
    is_folded = np.zeros(len(vectors), bool)
    if len(translations) > 1:
        is_folded = np.mean([represented(*shift).diagonal() for shift in translations], axis=0) < 0.5
    matrices = np.array([matrix for matrix, _ in turns])
    if is_molecule:
        group = PointGroup(matrices, leaves=np.array([np.sum(images == np.arange(len(images))) for _, images in turns]))
    else:
        axes = conventional_axes(structure) @ structure.cell
        group = PointGroup(matrices, axes / np.linalg.norm(axes, axis=1, keepdims=True))

    found = Labels(group.name, [], [])
    for mode, partners in enumerate(links > _PARTNERS):
        characters, size = diagonals[:, partners].sum(axis=1), partners.sum()
        # A pair of complex representations counts as one, and has twice the norm.
        is_pure = np.abs(links[mode, partners] - 1 / size).max() < 0.1 and np.mean(characters**2) < 2.2 and size <= 5
        if modes.is_rigid[mode] or is_folded[mode] or not is_pure:
            rigid = "rigid" if is_molecule else "acoustic"
            found.labels.append(rigid if modes.is_rigid[mode] else "folded" if is_folded[mode] else "mixed")
            found.activities.append("silent" if modes.is_rigid[mode] or is_folded[mode] else "unknown")
        else:
            found.labels.append(group.symbol(characters))
            found.activities.append(group.activity(characters))
    return _as_linear(found, atoms, vectors) if is_molecule and modes.is_rigid.sum() == 5 else found


def _as_linear(found: Labels, atoms: Vibrating, vectors: Array) -> Labels:
    """The symbols of a linear molecule, from those in its subgroup of the inversion alone."""
    positions = atoms.structure.in_one_piece().positions
    axis = np.linalg.svd(positions - positions[0])[2][0]
    letters = np.where(((vectors @ axis) ** 2).sum(axis=1) > 0.5, "Σ", "Π").tolist()
    labels = [label.replace("A", letter) for label, letter in zip(found.labels, letters, strict=True)]
    return Labels("D∞h" if found.point_group == "Ci" else "C∞v", labels, found.activities)
