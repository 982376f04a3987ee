"""What the kernels need to know of a sphere and a slab."""

import ctypes
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pardft.arrays import Array

_COUNTS = ("nx", "ny", "nz", "real", "holds_origin", "columns", "planes", "all_columns", "rows")
_TABLES = ("start", "first_z", "row", "y", "base", "stride", "row_x")


class _Struct(ctypes.Structure):
    _fields_ = [(name, ctypes.c_int) for name in _COUNTS] + [(name, ctypes.c_void_p) for name in _TABLES]


@dataclass(frozen=True, eq=False)
class Geometry:
    """One rank's part of the transform between a sphere of coefficients and the grid.

    The transform has two stages with an all-to-all between them. The first turns this rank's stored columns
    into a buffer [z][column]; with real orbitals each column is followed there by its mirror image, except the
    one through the origin, which is its own. The second has all columns at this rank's planes.
    """

    nx: int
    ny: int
    nz: int
    planes: int
    row_x: Array  # (rows,) the grid indices along x that some column has
    row: Array  # (all_columns,) index into row_x
    y: Array  # (all_columns,) grid index along y
    base: Array  # (all_columns,) in the second stage, a column at plane z is at base + z * stride
    stride: Array
    # The first stage, which fields do without.
    real: bool = False
    holds_origin: bool = False  # real orbitals only: the first coefficient is G = 0
    start: Array = field(default_factory=lambda: np.zeros(1, int))  # (columns + 1,) where each stored column begins
    first_z: Array = field(default_factory=lambda: np.zeros(0, int))  # (columns,) its lowest Miller index along z

    @staticmethod
    def of(shape: tuple[int, ...], planes: int, x: Array, y: Array, bounds: Array, **first_stage: Any) -> "Geometry":
        """For columns at Miller indices x and y, of which each rank sends those between two `bounds`."""
        nx, ny, nz = shape
        widths = np.diff(bounds)
        row_x, row = np.unique(x % nx, return_inverse=True)
        base = np.arange(len(x)) + (planes - 1) * np.repeat(bounds[:-1], widths)
        return Geometry(nx, ny, nz, planes, row_x, row, y % ny, base, np.repeat(widths, widths), **first_stage)

    @property
    def columns(self) -> int:
        return len(self.first_z)

    @property
    def all_columns(self) -> int:
        return len(self.row)

    @property
    def rows(self) -> int:
        return len(self.row_x)

    @property
    def local_width(self) -> int:
        """Columns in the buffer of the first stage."""
        return 2 * self.columns - self.holds_origin if self.real else self.columns

    @cached_property
    def pointer(self) -> Any:
        """The same as the C++ struct."""
        tables = [np.ascontiguousarray(getattr(self, name), np.intc) for name in _TABLES]
        struct = _Struct(*(int(getattr(self, name)) for name in _COUNTS), *(table.ctypes.data for table in tables))
        struct.keep_alive = tables
        return ctypes.byref(struct)
