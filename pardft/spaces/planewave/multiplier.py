"""A local potential, ready to act on orbitals."""

import numpy as np

from pardft.arrays import Array
from pardft.fields.grid import Grid
from pardft.linalg.vectors import SINGLE
from pardft.model.spin import sum_and_difference
from pardft.spaces.planewave.orbitals import Orbitals


class Multiplier:
    """It acts in single precision, and in double too if that is the `precision`. Making one is collective."""

    def __init__(self, grid: Grid, components: Array, precision: np.dtype) -> None:
        """`grid` is that of the orbitals, and `components` are those of a `Field` on its parent."""
        self._slabs = []
        for coefficients in sum_and_difference(components[:, grid.in_parent]):
            values = grid.to_real(coefficients / np.prod(grid.shape))
            slab = grid.to_slab(values.astype(np.finfo(precision).dtype, copy=False))
            self._slabs.append({precision: slab, SINGLE: slab.astype(np.float32, copy=False)})

    def apply(self, spin: int, orbitals: Orbitals, result: Orbitals, diagonal: Array | None = None) -> None:
        """Write (potential + diagonal) ψ. The diagonal in G is given on the whole columns of the transform."""
        slab, basis = self._slabs[spin][orbitals.precision], orbitals.basis
        diagonal = 0 * basis.column_kinetic if diagonal is None else diagonal
        basis.transform.apply(diagonal.astype(slab.dtype), slab, orbitals.coefficients, result.coefficients)

    def times(self, spin: int, orbitals: Orbitals) -> Orbitals:
        result = orbitals.empty_like()
        self.apply(spin, orbitals, result)
        return result
