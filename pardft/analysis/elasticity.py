"""Elastic constants from the stresses of strained cells, and the moduli of a polycrystal.

Symmetric tensors are vectors in Mandel's notation, in which rotations are orthogonal and contractions are plain
products. A sheet has the same tensor, with zeros for what leaves its plane.
"""

from dataclasses import dataclass

import numpy as np

from pardft.arrays import Array
from pardft.crystal.freedom import allowed_strains
from pardft.crystal.structure import Structure
from pardft.storage.records import Result

_PAIRS = [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]
_TO_VOIGT = np.array([1, 1, 1, *[0.5**0.5] * 3])
_UNITS = np.array([np.outer(*np.eye(3)[[a, b]]) + np.outer(*np.eye(3)[[b, a]]) for a, b in _PAIRS]).reshape(6, 9)
_UNITS /= np.linalg.norm(_UNITS, axis=1, keepdims=True)


def as_vectors(tensors: Array) -> Array:
    return tensors.reshape(*tensors.shape[:-2], 9) @ _UNITS.T


def in_voigt_notation(constants: Array) -> Array:
    return constants * np.outer(_TO_VOIGT, _TO_VOIGT)


def _images(rotations: Array, tensors: Array) -> Array:
    """(tensors × rotations, 6)"""
    return as_vectors(rotations @ tensors[:, None] @ rotations.mT).reshape(-1, 6)


def needed_strains(structure: Structure, rotations: Array) -> Array:
    """The fewest of Voigt's (n, 3, 3), each of size 1, whose rotated copies span all that the cell can have."""
    chosen: list[Array] = []
    for strain in (_UNITS * _TO_VOIGT[:, None] @ allowed_strains(structure, "all")).reshape(6, 3, 3):
        before = np.linalg.matrix_rank(_images(rotations, np.array(chosen)), 1e-3) if chosen else 0
        if np.linalg.matrix_rank(_images(rotations, np.array([*chosen, strain])), 1e-3) > before:
            chosen.append(strain / np.linalg.norm(as_vectors(strain) / _TO_VOIGT))
    return np.array(chosen)


def reversing(rotations: Array, strain: Array) -> Array | None:
    """A rotation that turns a strain into its opposite, if there is one."""
    return next((turn for turn in rotations if np.abs(turn @ strain @ turn.T + strain).max() < 1e-5), None)


def fitted_constants(structure: Structure, rotations: Array, strains: Array, slopes: Array) -> Array:
    """(6, 6) from the derivatives of the stress by some strains."""
    constants = np.linalg.lstsq(_images(rotations, strains), _images(rotations, slopes), rcond=1e-4)[0]
    inside = _UNITS @ allowed_strains(structure, "all") @ _UNITS.T
    return inside @ (constants + constants.T) @ inside / 2


def stiffnesses(structure: Structure, constants: Array) -> Array:
    """The eigenvalues, of a sheet three. A stable crystal has none below zero: Born's criterion."""
    shares, vectors = np.linalg.eigh(_UNITS @ allowed_strains(structure, "all") @ _UNITS.T)
    inside = vectors[:, shares > 0.5]
    return np.linalg.eigvalsh(inside.T @ constants @ inside)


def youngs_moduli(voigt: Array, directions: Array) -> Array:
    """Of the single crystal, along unit vectors (n, 3), from its constants in Voigt's notation."""
    pulls = as_vectors(directions[:, :, None] * directions[:, None])
    return 1 / np.vecdot(pulls, pulls @ np.linalg.pinv(voigt / np.outer(_TO_VOIGT, _TO_VOIGT), 1e-8))


@dataclass
class Moduli(Result):
    """Of randomly turned grains, in the unit of the constants. Hill, Proc. Phys. Soc. A 65, 349 (1952)."""

    bulk_modulus: float  # the mean of the bounds
    shear_modulus: float
    youngs_modulus: float
    poisson_ratio: float
    bulk_bounds: tuple[float, float]  # Reuss's and Voigt's
    shear_bounds: tuple[float, float]

    @staticmethod
    def of(structure: Structure, constants: Array) -> "Moduli":
        d, even = sum(structure.periodic), as_vectors(structure.along_periodic)
        shears, compliances = d * (d + 1) // 2 - 1, np.linalg.pinv(constants, 1e-8)
        stiff, soft = float(even @ constants @ even), float(even @ compliances @ even)
        bulks = 1 / soft, stiff / d**2
        rigidities = shears / (2 * (np.trace(compliances) - soft / d)), (np.trace(constants) - stiff / d) / (2 * shears)
        bulk, shear = sum(bulks) / 2, sum(rigidities) / 2
        young = 1 / (1 / (d**2 * bulk) + (d - 1) / (2 * d * shear))
        return Moduli(bulk, shear, young, young / (2 * shear) - 1, bulks, rigidities)
