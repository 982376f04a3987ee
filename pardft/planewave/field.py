"""Densities and potentials."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pardft.arrays import Array
from pardft.planewave.grid import Grid


@dataclass(frozen=True, eq=False)
class Field:
    """A density (n, m) = (n↑ + n↓, n↑ - n↓), or a potential (v, b) that is v ± b for the two spins.

    The second component is absent where it is zero.
    """

    grid: Grid
    coefficients: Array  # (components, this rank's G)

    @property
    def scalar(self) -> Array:
        """The component that does not depend on spin."""
        return self.coefficients[0]

    def __add__(self, other: Field) -> Field:
        more, fewer = sorted((self.coefficients, other.coefficients), key=len, reverse=True)
        total = more.copy()
        total[: len(fewer)] += fewer
        return Field(self.grid, total)

    def __sub__(self, other: Field) -> Field:
        return Field(self.grid, self.coefficients - other.coefficients)

    def dot(self, other: Field) -> float:
        """The integral of the product over the cell, summed over components."""
        count = min(len(self.coefficients), len(other.coefficients))
        local = np.vdot(self.coefficients[:count], other.coefficients[:count] * self.grid.multiplicity).real
        return float(self.grid.comm.sum(local)) * self.grid.structure.volume

    def integrals(self) -> Array:
        """Of each component over the cell."""
        at_origin = self.coefficients[:, self.grid.origin].real.sum(axis=1)
        return self.grid.comm.sum(at_origin) * self.grid.structure.volume


def sum_and_difference(pair: Array) -> Array:
    """(a + b, a - b) of two components; a single component stays as it is."""
    return pair if len(pair) == 1 else np.array([pair[0] + pair[1], pair[0] - pair[1]])
