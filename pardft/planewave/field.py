"""Densities and potentials."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pardft.arrays import Array
from pardft.planewave.grid import Grid


def _sum(a: Array | None, b: Array | None) -> Array | None:
    """What is absent is zero."""
    if a is None or b is None:
        return b if a is None else a
    more, fewer = sorted((a, b), key=len, reverse=True)
    total = more.copy()
    total[: len(fewer)] += fewer
    return total


@dataclass(frozen=True, eq=False)
class Field:
    """A density (n, m) = (n↑ + n↓, n↑ - n↓), or a potential (v, b) that is v ± b for the two spins.

    The second component is absent where it is zero. Where the energy depends on more, a density has that too, and a
    potential the derivative by it.
    """

    grid: Grid
    coefficients: Array  # (components, this rank's G)
    kinetic: Array | None = None  # the kinetic-energy density τ, in the same form
    matrices: Array | None = None  # (spins, entries) the occupations of Hubbard shells, on every rank

    @property
    def scalar(self) -> Array:
        """The component that does not depend on spin."""
        return self.coefficients[0]

    def __add__(self, other: Field) -> Field:
        return Field(self.grid, *map(_sum, self._parts, other._parts))  # type: ignore[arg-type]

    def __sub__(self, other: Field) -> Field:
        return self.unpacked(self.packed - other.packed)

    @property
    def _parts(self) -> tuple[Array | None, ...]:
        return self.coefficients, self.kinetic, self.matrices

    @property
    def packed(self) -> Array:
        """All parts as one array: τ makes more rows, and the matrices more columns."""
        rows = self.coefficients if self.kinetic is None else np.vstack([self.coefficients, self.kinetic])
        if self.matrices is None:
            return rows
        return np.hstack([rows, np.pad(self.matrices, ((0, len(rows) - len(self.matrices)), (0, 0)))])

    def unpacked(self, packed: Array) -> Field:
        """A field with the same parts as this one."""
        spins, size = self.coefficients.shape
        kinetic = None if self.kinetic is None else packed[spins:, :size]
        matrices = None if self.matrices is None else packed[:spins, size:].real
        return replace(self, coefficients=packed[:spins, :size], kinetic=kinetic, matrices=matrices)

    def dot(self, other: Field) -> float:
        """The integral of the product over the cell, summed over components and parts."""
        local = 0.0
        for a, b in zip(self._parts[:2], other._parts[:2], strict=True):
            if a is not None and b is not None:
                count = min(len(a), len(b))
                local += np.vdot(a[:count], b[:count] * self.grid.multiplicity).real
        total = float(self.grid.comm.sum(local)) * self.grid.structure.volume
        return (
            total if self.matrices is None or other.matrices is None else total + np.vdot(self.matrices, other.matrices)
        )

    def integrals(self) -> Array:
        """Of each component over the cell."""
        at_origin = self.coefficients[:, self.grid.origin].real.sum(axis=1)
        return self.grid.comm.sum(at_origin) * self.grid.structure.volume


def sum_and_difference(pair: Array) -> Array:
    """(a + b, a - b) of two components; a single component stays as it is."""
    return pair if len(pair) == 1 else np.array([pair[0] + pair[1], pair[0] - pair[1]])
