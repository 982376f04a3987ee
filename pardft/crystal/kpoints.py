"""Points of the Brillouin zone, in reciprocal lattice vectors."""

from dataclasses import dataclass

import numpy as np

from pardft.arrays import Array
from pardft.crystal.structure import Structure

# Points closer than 1/_RESOLUTION are one point. With many divisors, fractions are never on a rounding edge.
_RESOLUTION = 2**6 * 3**2 * 5**2 * 7 * 11


@dataclass(frozen=True, eq=False)
class KPoints:
    points: Array  # (k-points, 3)
    weights: Array  # (k-points,), summing to 1
    grid: tuple[int, ...] | None = None  # if the points are a whole uniform grid, in C order

    def __len__(self) -> int:
        return len(self.points)

    @property
    def is_gamma(self) -> bool:
        """Whether Gamma is the only point, so that orbitals can be real."""
        return len(self) == 1 and not self.points.any()


def monkhorst_pack(grid: tuple[int, ...], shift: tuple[float, ...]) -> KPoints:
    """A uniform grid, shifted from Gamma by fractions of its spacing. Phys. Rev. B 13, 5188 (1976)."""
    points = (np.indices(grid).reshape(3, -1).T + np.array(shift)) / grid
    return KPoints(points - np.floor(points + 0.5), np.full(len(points), 1 / len(points)), tuple(grid))


def grid_for_spacing(structure: Structure, spacing: float) -> tuple[int, ...]:
    """The coarsest grid whose points are no further apart than that, with 2π; one point where nothing repeats."""
    counts = np.ceil(np.linalg.norm(structure.reciprocal, axis=1) / spacing - 1e-6)
    return tuple(int(n) for n in np.where(structure.periodic, np.maximum(counts, 1), 1))


def labels_of(points: Array) -> Array:
    """Integers that are equal for points which differ by a reciprocal lattice vector."""
    x, y, z = np.rint(points * _RESOLUTION).astype(np.int64).T % _RESOLUTION
    return (x * _RESOLUTION + y) * _RESOLUTION + z


def with_time_reversal(rotations: Array) -> Array:
    """The group as it acts on k, where -k is equivalent to k."""
    return np.unique(np.concatenate([rotations, -rotations]), axis=0)


def stars(kpoints: KPoints, rotations: Array) -> Array:
    """For each point, the number of its class of equivalent ones, in the order in which the classes first occur."""
    star = labels_of(kpoints.points)
    for rotation in rotations.astype(float):
        np.minimum(star, labels_of(kpoints.points @ rotation), out=star)
    _, first, member = np.unique(star, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[member]


def irreducible(kpoints: KPoints, rotations: Array) -> KPoints:
    """Merge the points that the rotations make equivalent into the first of each."""
    member = stars(kpoints, rotations)
    return KPoints(kpoints.points[np.unique(member, return_index=True)[1]], np.bincount(member, kpoints.weights))


def rotated_copies(kpoints: KPoints, rotations: Array) -> KPoints:
    """The average of the rotated copies of a set, starting with the set itself."""
    few = irreducible(kpoints, rotations)
    points = np.concatenate([kpoints.points, *(few.points @ rotation for rotation in rotations)])
    weights = np.concatenate([np.zeros(len(kpoints)), np.tile(few.weights, len(rotations)) / len(rotations)])
    return irreducible(KPoints(points, weights), np.eye(3, dtype=int)[None])


def keeps(kpoints: KPoints, rotation: Array, time_reversal: bool = True) -> bool:
    """Whether a rotation turns the points, with their weights, into themselves; or by `time_reversal`, into -k."""

    def weights_by_label(points: Array) -> tuple[Array, Array]:
        partners = -points if time_reversal else points
        labels, member = np.unique(np.minimum(labels_of(points), labels_of(partners)), return_inverse=True)
        return labels, np.bincount(member, kpoints.weights)

    labels, weights = weights_by_label(kpoints.points)
    turned_labels, turned_weights = weights_by_label(kpoints.points @ rotation)
    return np.array_equal(labels, turned_labels) and np.allclose(weights, turned_weights, 1e-9, 0)


def points_of_high_symmetry(rotations: Array, sampled: Array) -> Array:
    """The points (n, 3) that no line of equal symmetry runs through. They are 0 along axes that are not `sampled`."""
    points = monkhorst_pack(tuple(np.where(sampled, 12, 1)), (0, 0, 0)).points
    labels = labels_of(points)
    keeping = np.array([labels_of(points @ rotation) == labels for rotation in rotations])
    # The mean of a group projects onto what it leaves in place.
    fixed = np.tensordot(keeping.T, rotations, 1)[:, sampled][:, :, sampled]
    return points[~fixed.any(axis=(1, 2))]


def multiple_of(grid: tuple[int, ...], least: tuple[int, ...], slack: float = 0.0) -> tuple[int, ...]:
    """The coarsest multiple of a grid that has the `least` counts, or fewer by the share `slack`."""
    return tuple((np.maximum(np.ceil(np.multiply(least, 1 - slack) / grid), 1).astype(int) * grid).tolist())
