"""Real functions of position, as their Fourier coefficients."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pardft.arrays import Array
from pardft.fields.grid import Grid
from pardft.kernels import kernels


@dataclass(frozen=True, eq=False)
class Field:
    """A density (n, m) = (n↑ + n↓, n↑ - n↓), or a potential (v, b) that is v ± b for the two spins.

    With non-collinear spin, m and b are vectors in the order z, x, y, and the potential is v + b·σ.
    Components that are absent at the end are zero.
    """

    grid: Grid
    coefficients: Array  # (components, this rank's G)

    @staticmethod
    def zero(grid: Grid, components: int = 0) -> Field:
        return Field(grid, np.zeros((components, len(grid)), complex))

    @property
    def scalar(self) -> Array:
        """The component that does not depend on spin."""
        return self.coefficients[0]

    def __add__(self, other: Field) -> Field:
        more, fewer = sorted((self.coefficients, other.coefficients), key=len, reverse=True)
        total = more.copy()
        total[: len(fewer)] += fewer
        return Field(self.grid, total)

    def __neg__(self) -> Field:
        return Field(self.grid, -self.coefficients)

    def even_about(self, centre: Array) -> Field:
        """(f(c + r) + f(c - r)) / 2, for c in fractional coordinates."""
        phases = kernels.phases(self.grid.miller, centre[None])
        return Field(self.grid, (self.coefficients * phases.conj()).real * phases)

    def dot(self, other: Field) -> float:
        """The integral of the product over the cell, summed over the components."""
        count = min(len(self.coefficients), len(other.coefficients))
        local = np.vdot(self.coefficients[:count], other.coefficients[:count] * self.grid.multiplicity).real
        return float(self.grid.comm.sum(local)) * self.grid.structure.volume

    def integrals(self) -> Array:
        """The integral of each component over the cell."""
        at_origin = self.coefficients[:, self.grid.origin].real.sum(axis=1)
        return self.grid.comm.sum(at_origin) * self.grid.structure.volume

    def absolute_moment(self) -> float:
        """∫ |m|."""
        return self.grid.integrate(np.linalg.norm([self.grid.to_real(row) for row in self.coefficients[1:]], axis=0))
