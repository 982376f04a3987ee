"""Point groups as Cartesian matrices: their names, and those of their representations.

The symbols follow Mulliken, J. Chem. Phys. 23, 1997 (1955). They are worked out by his rules, with no tables.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from pardft.arrays import Array

_PARALLEL = 0.99  # the cosine between two axes that count as one


class Element(NamedTuple):
    """A rotation, followed by inversion if it is not proper. A mirror is then one of 180° about its normal."""

    place: int  # in the group
    is_proper: bool
    angle: float  # from 0 to π
    axis: Array

    @staticmethod
    def of(place: int, matrix: Array) -> "Element":
        sign = np.sign(np.linalg.det(matrix))
        turn = sign * matrix
        angle = np.arccos(np.clip((np.trace(turn) - 1) / 2, -1, 1))
        return Element(place, sign > 0, angle, np.linalg.eigh(turn + turn.T)[1][:, -1])

    @property
    def order(self) -> int:
        """For the smallest rotation about an axis."""
        return 1 if self.angle < 0.2 else round(2 * np.pi / self.angle)

    def cosine(self, direction: Array) -> float:
        return float(abs(self.axis @ direction))


def molecular_operations(positions: Array, kinds: Array, tolerance: float) -> list[tuple[Array, Array]]:
    """Each matrix with the atom that it moves each atom onto. Of a linear molecule, only any inversion is found."""
    places = positions - positions.mean(axis=0)
    lengths = np.linalg.norm(places, axis=1)
    first = lengths.argmax()
    areas = np.linalg.norm(np.cross(places[first], places), axis=1)
    candidates = [np.eye(3), -np.eye(3)]
    if areas.max() > 3 * tolerance * lengths.max():
        # Two atoms fix an operation but for its handedness.
        a, b = places[first], places[second := areas.argmax()]
        alike = [places[(kinds == kinds[i]) & (abs(lengths - lengths[i]) < tolerance)] for i in (first, second)]
        pairs = [
            (c, d) for c, d in product(*alike) if abs(np.linalg.norm(c - d) - np.linalg.norm(a - b)) < 2 * tolerance
        ]
        products = [
            np.array([c, d, sign * np.cross(c, d)]).T @ [a, b, np.cross(a, b)] for c, d in pairs for sign in (1, -1)
        ]
        candidates = [left @ right for left, _, right in map(np.linalg.svd, products)]
    found = []
    for matrix in candidates:
        distances = np.linalg.norm((places @ matrix.T)[:, None] - places, axis=2) + (kinds[:, None] != kinds)
        if distances.min(axis=1).max() < 2 * tolerance:
            found.append((matrix, distances.argmin(axis=1)))
    return found


class PointGroup:
    """Which subscript a B has depends on the axes.

    In a crystal those are the `axes` (3, 3) of the standard cell. A molecule's pass through the most atoms, with x
    normal to a plane of them: for that, give the number of atoms that each operation `leaves` in place.
    """

    def __init__(self, matrices: Array, axes: Array | None = None, leaves: Array | None = None) -> None:
        self.matrices, elements = matrices, [Element.of(*pair) for pair in enumerate(matrices)]
        turns = [each for each in elements if each.is_proper and each.order > 1]
        mirrors = [each for each in elements if not each.is_proper and abs(each.angle - np.pi) < 0.2]
        fourfold = [each for each in elements if each.order == 4 and each.angle < 2]
        self.inversion = next((each for each in elements if not each.is_proper and each.order == 1), None)
        self.order = max((each.order for each in turns), default=1)
        self.is_polyhedral = sum(abs(each.angle - 2 * np.pi / 3) < 0.1 for each in turns) > 2

        def preference(axis: int, each: Element) -> float:
            return float(leaves[each.place]) if axes is None else each.cosine(axes[axis])  # type: ignore[index]

        highest = [each for each in turns if each.order == self.order]
        if self.is_polyhedral:  # C₅, C₄ or S₄ tells the representations of one size apart
            highest = highest if self.order > 3 else fourfold
        elif self.order == 2:
            highest = fourfold or highest
        self.principal = max(highest, key=lambda each: preference(2, each), default=None)
        z = next((each.axis for each in [self.principal, *mirrors] if each), np.eye(3)[2])
        if axes is not None:
            axes = np.roll(axes, 2 - np.abs(axes @ z).argmax(), axis=0)
        self.horizontal = next((each for each in mirrors if each.cosine(z) > _PARALLEL), None)
        if not (self.inversion or self.horizontal or self.is_polyhedral):  # then any S₂ₙ is the principal one
            improper = [each for each in elements if not each.is_proper and each.cosine(z) > _PARALLEL]
            self.principal = max(improper, key=lambda each: each.angle, default=self.principal)
        self.across = [each for each in turns if each.cosine(z) < 0.1 and each.order == 2]
        self.vertical = [each for each in mirrors if each.cosine(z) < 0.1]
        if self.order == 2 and axes is None and self.vertical and self.principal and self.principal.is_proper:
            x = max(self.vertical, key=lambda each: preference(0, each)).axis
            axes = np.array([x, np.cross(z, x), z])
        # With a twofold axis the mirror that counts holds x, and so is normal to y.
        axis = int(self.order == 2 and not self.across)
        self.secondary = max(self.across or self.vertical, key=lambda each: preference(axis, each), default=None)

    @property
    def name(self) -> str:
        """Schoenflies's."""
        n, principal = self.order, self.principal
        if self.is_polyhedral:
            return {3: "T", 4: "O", 5: "I"}[n] + ("h" if self.inversion else "d" if self.vertical and n == 3 else "")
        if n == 1:
            return "Ci" if self.inversion else "Cs" if self.horizontal else "C1"
        if self.across:
            return f"D{n}" + ("h" if self.horizontal else "d" if self.vertical else "")
        if not self.horizontal and (self.inversion or (principal and not principal.is_proper)):
            return f"S{2 * n}"
        return f"C{n}" + ("h" if self.horizontal else "v" if self.vertical else "")

    def _letter(self, characters: Array, size: int) -> str:
        """With its number."""
        principal, secondary = (characters[each.place] if each else size for each in (self.principal, self.secondary))
        if self.is_polyhedral:
            is_numbered = self.principal and size in (1, 3) and (self.order, size) != (5, 1)
            return "AETGH"[size - 1] + (("1" if principal > 0 else "2") if is_numbered else "")
        if self.principal and size == 2:
            angle = self.principal.angle if self.principal.is_proper else np.pi - self.principal.angle
            multiple = round(np.arccos(np.clip(principal / 2, -1, 1)) / angle)
            return f"E{multiple}" if angle < 1.4 else "E"  # up to a fourfold axis there is only one
        if self.principal and self.principal.is_proper and self.order == 2 and self.across:  # D₂ and D₂h
            return ("A" if secondary > 0 else "B1") if principal > 0 else "B3" if secondary > 0 else "B2"
        return ("A" if principal > 0 else "B") + (("1" if secondary > 0 else "2") if self.secondary else "")

    def symbol(self, characters: Array) -> str:
        """Of a representation that is irreducible over the real numbers."""
        letter = self._letter(characters, round(characters.max()))
        if self.inversion:
            return letter + ("g" if characters[self.inversion.place] > 0 else "u")
        if self.horizontal and not self.is_polyhedral:
            return letter + ("'" if characters[self.horizontal.place] > 0 else "''")
        return letter

    def activity(self, characters: Array) -> str:
        """Whether it occurs in a vector, and in a symmetric tensor."""
        vector = np.trace(self.matrices, axis1=1, axis2=2)
        tensor = (vector**2 + np.trace(self.matrices @ self.matrices, axis1=1, axis2=2)) / 2
        seen = [name for name, other in (("infrared", vector), ("Raman", tensor)) if np.mean(characters * other) > 0.5]
        return " and ".join(seen) or "silent"
