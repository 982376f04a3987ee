"""Space groups, through spglib."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import spglib

from pardft.arrays import Array
from pardft.crystal.structure import Structure

_IDENTITY = np.eye(3, dtype=int)[None]


@dataclass(frozen=True, eq=False)
class Symmetry:
    """The operations x → R x + t + c on fractional coordinates: one t for each R, and every centring c."""

    rotations: Array  # (operations, 3, 3)
    translations: Array  # (operations, 3)
    centrings: Array  # (centrings, 3); more than one in a cell that is not primitive
    name: str = "P1"
    tolerance: float = 1e-4  # bohr

    @staticmethod
    def none() -> Symmetry:
        return Symmetry(_IDENTITY, np.zeros((1, 3)), np.zeros((1, 3)))

    def __len__(self) -> int:
        return len(self.rotations) * len(self.centrings)

    def on_grid(self, structure: Structure, shape: tuple[int, ...]) -> Symmetry:
        """The subgroup that maps a real-space grid onto itself.

        Exchange and correlation are summed on that grid, so only these are symmetries of the computed energy.
        """
        n = np.array(shape)

        def snapped(shifts: Array) -> Array:
            nearest = np.round(shifts * n) / n
            return nearest[np.linalg.norm((shifts - nearest) @ structure.cell, axis=1) < 2 * self.tolerance]

        kept = [
            (rotation, shifts[0])
            for rotation, translation in zip(self.rotations, self.translations, strict=True)
            if not (rotation * n[:, None] % n).any() and len(shifts := snapped(translation + self.centrings))
        ]
        rotations, translations = (np.array(part) for part in zip(*kept, strict=True))
        found = Symmetry(rotations, translations, snapped(self.centrings), self.name, self.tolerance)
        return found if _is_group(rotations) else Symmetry.none()

    def average_forces(self, structure: Structure, forces: Array) -> Array:
        """Symmetrise Cartesian vectors (atoms, 3)."""
        result = np.zeros_like(forces)
        for rotation, translation, matrix in zip(
            self.rotations, self.translations, self._cartesian(structure), strict=True
        ):
            result[_images(structure, rotation, translation)] += forces @ matrix.T
        shifted = [result[_images(structure, _IDENTITY[0], centring)] for centring in self.centrings]
        return np.sum(shifted, axis=0) / len(self)

    def average_stress(self, structure: Structure, stress: Array) -> Array:
        matrices = self._cartesian(structure)
        return np.mean(matrices @ (stress + stress.T) @ matrices.transpose(0, 2, 1), axis=0) / 2

    def _cartesian(self, structure: Structure) -> Array:
        return structure.cell.T @ self.rotations @ np.linalg.inv(structure.cell.T)


def _is_group(rotations: Array) -> bool:
    members = {rotation.tobytes() for rotation in rotations}
    return all(product.tobytes() in members for rotation in rotations for product in rotation @ rotations)


def _images(structure: Structure, rotation: Array, translation: Array) -> Array:
    """The atom that each atom is moved onto."""
    if (rotation == _IDENTITY).all() and not translation.any():
        return np.arange(len(structure.species))
    before = 2 * np.pi * structure.fractional
    after = before @ rotation.T + 2 * np.pi * translation
    # The sum of cosines of the differences is largest for the atom at the same place.
    return np.argmax(np.cos(after) @ np.cos(before).T + np.sin(after) @ np.sin(before).T, axis=1)


def _dataset(cell: Array, fractional: Array, kinds: Array, tolerance: float) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        try:
            return spglib.get_symmetry_dataset((cell, fractional, kinds), symprec=tolerance)  # type: ignore[arg-type]
        except getattr(spglib, "SpglibError", ValueError):
            return None


def find_symmetry(structure: Structure, moments: Array, tolerance: float) -> Symmetry | None:
    """The space group, where atoms are alike only if species and moment agree. None if spglib finds none."""
    keys = list(zip(structure.species, np.round(moments, 6).tolist(), strict=True))
    numbering = {key: number for number, key in enumerate(dict.fromkeys(keys))}
    found = _dataset(structure.cell, structure.fractional % 1, np.array([numbering[key] for key in keys]), tolerance)
    if found is None:
        return None
    rotations, first = np.unique(found.rotations.astype(int), axis=0, return_index=True)
    centrings = found.translations[(found.rotations == _IDENTITY).all(axis=(1, 2))]
    return Symmetry(rotations, found.translations[first], centrings, found.international, tolerance)


def lattice_rotations(structure: Structure, tolerance: float) -> Array:
    """The point group (operations, 3, 3) of the empty lattice."""
    found = _dataset(structure.cell, np.zeros((1, 3)), np.zeros(1, int), tolerance)
    return _IDENTITY if found is None else found.rotations.astype(int)
