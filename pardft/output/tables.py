"""Columns of numbers as text, which gnuplot and `numpy.loadtxt` read."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pardft.arrays import Array
from pardft.storage.atomic import write_text

VOIGT = ("xx", "yy", "zz", "yz", "xz", "xy")


def voigt_columns(tensors: Array) -> Array:
    """A row for each of the tensors (..., 3, 3), in that order."""
    return tensors.reshape(-1, 9)[:, [0, 4, 8, 5, 2, 1]]


def format_table(headings: Sequence[str], columns: Sequence[Any], digits: int = 10) -> str:
    widths = [max(len(heading), digits + 6) + 2 for heading in headings]
    pattern = "".join(f"%{width}.{digits}g" for width in widths)
    first = "#" + "".join(heading.rjust(width) for heading, width in zip(headings, widths, strict=True))[1:]
    return "\n".join([first, *(pattern % tuple(row) for row in np.column_stack(columns).tolist())])


def write_table(path: Path, headings: Sequence[str], columns: Sequence[Any]) -> None:
    """A column may be a matrix, which then has a heading for each of its own columns."""
    write_text(path, format_table(headings, columns) + "\n")
