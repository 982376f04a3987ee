"""Points of the Brillouin zone, in reciprocal lattice vectors."""

from dataclasses import dataclass

import numpy as np

from pardft.arrays import Array

# Points closer than 1/_RESOLUTION are one point. With many divisors, fractions are never on a rounding edge.
_RESOLUTION = 2**6 * 3**2 * 5**2 * 7 * 11


@dataclass(frozen=True, eq=False)
class KPoints:
    points: Array  # (k-points, 3)
    weights: Array  # (k-points,), summing to 1

    def __len__(self) -> int:
        return len(self.points)

    @property
    def is_gamma(self) -> bool:
        """Whether Gamma is the only point, so that orbitals can be real."""
        return len(self) == 1 and not self.points.any()


def monkhorst_pack(grid: tuple[int, ...], shift: tuple[float, ...]) -> KPoints:
    """A uniform grid, shifted from Gamma by fractions of its spacing. Phys. Rev. B 13, 5188 (1976)."""
    points = (np.indices(grid).reshape(3, -1).T + np.array(shift)) / grid
    return KPoints(points - np.floor(points + 0.5), np.full(len(points), 1 / len(points)))


def _labels(points: Array) -> Array:
    x, y, z = np.rint(points * _RESOLUTION).astype(np.int64).T % _RESOLUTION
    return (x * _RESOLUTION + y) * _RESOLUTION + z


def with_time_reversal(rotations: Array) -> Array:
    """The group as it acts on k, where -k is equivalent to k."""
    return np.unique(np.concatenate([rotations, -rotations]), axis=0)


def irreducible(kpoints: KPoints, rotations: Array) -> KPoints:
    """Merge the points that the rotations make equivalent into the first of each."""
    star = _labels(kpoints.points)
    for rotation in rotations.astype(float):
        np.minimum(star, _labels(kpoints.points @ rotation), out=star)
    _, first, member = np.unique(star, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return KPoints(kpoints.points[first[order]], np.bincount(member, kpoints.weights)[order])


def rotated_copies(kpoints: KPoints, rotations: Array) -> KPoints:
    """The average of the rotated copies of a set, starting with the set itself."""
    stars = irreducible(kpoints, rotations)
    points = np.concatenate([kpoints.points, *(stars.points @ rotation for rotation in rotations)])
    weights = np.concatenate([np.zeros(len(kpoints)), np.tile(stars.weights, len(rotations)) / len(rotations)])
    return irreducible(KPoints(points, weights), np.eye(3, dtype=int)[None])
