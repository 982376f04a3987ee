"""The files of Wannier90, in its units of eV and Å. Pizzi et al., J. Phys.: Condens. Matter 32, 165902 (2020)."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from pardft.arrays import Array
from pardft.crystal.structure import Structure
from pardft.units import ANGSTROM, EV

_HEADER = "Written by pardft\n"


def _rows(pattern: str, *columns: Array) -> str:
    table = np.column_stack(columns)
    return (pattern * len(table)) % tuple(table.ravel().tolist())


def _labelled(labels: Iterable[str], places: Array) -> str:
    return "".join(
        f"{label:3}" + _rows(" %16.10f" * 3 + "\n", x[None] / ANGSTROM) for label, x in zip(labels, places, strict=True)
    )


def win(
    structure: Structure, elements: list[str], points: Array, centres: Array, keywords: Mapping[str, object]
) -> Iterator[str]:
    """The projections only guide the phases; the start is in the file .amn."""
    yield from (f"{name} = {value}\n" for name, value in keywords.items())
    spin = "(u)" if "spinors" in keywords else ""
    blocks = {
        "unit_cell_cart": "ang\n" + _rows(" %18.12f" * 3 + "\n", structure.cell / ANGSTROM),
        "atoms_cart": "ang\n" + _labelled(elements, structure.positions),
        "projections": "ang\n" + _rows(f"c=%.6f,%.6f,%.6f:s{spin}\n", centres / ANGSTROM),
        "kpoints": _rows(" %16.12f" * 3 + "\n", points),
    }
    yield from (f"\nbegin {name}\n{text}end {name}\n" for name, text in blocks.items())


def eig(levels: Array) -> Iterator[str]:
    k, band = np.indices(levels.shape).reshape(2, -1) + 1
    yield _rows("%5d %7d %18.10f\n", band, k, levels.ravel() / EV)


def amn(projections: Array) -> Iterator[str]:
    points, bands, count = projections.shape
    yield f"{_HEADER}{bands} {points} {count}\n"
    function, band = np.indices((count, bands)).reshape(2, -1) + 1
    for k, values in enumerate(projections.mT.reshape(points, -1), 1):
        yield _rows(f"%d %d {k} %.10f %.10f\n", band, function, values.real, values.imag)


def mmn(neighbours: Array, bands: int, blocks: Iterable[tuple[Array, Array]]) -> Iterator[str]:
    """For each k-point in turn, the `blocks` have the G of its steps and their overlaps."""
    yield f"{_HEADER}{bands} {len(neighbours)} {neighbours.shape[1]}\n"
    for k, (wraps, overlaps) in enumerate(blocks):
        for neighbour, wrap, values in zip(neighbours[k], wraps, overlaps.mT.reshape(len(wraps), -1), strict=True):
            yield "{} {} {} {} {}\n".format(k + 1, neighbour + 1, *wrap)
            yield _rows("%.8f %.8f\n", values.real, values.imag)


def hr(cells: Array, matrices: Array) -> Iterator[str]:
    """The weights of the images are in the values, so each cell counts once."""
    count = matrices.shape[1]
    yield f"{_HEADER}{count}\n{len(cells)}\n"
    yield from ("    1" * len(cells[first : first + 15]) + "\n" for first in range(0, len(cells), 15))
    n, m = np.indices((count, count)).reshape(2, -1) + 1
    for cell, values in zip(cells, matrices.mT.reshape(len(cells), -1) / EV, strict=True):
        yield _rows(" {:4} {:4} {:4}".format(*cell) + " %4d %4d %13.8f %13.8f\n", m, n, values.real, values.imag)


def centres_xyz(structure: Structure, elements: list[str], centres: Array) -> Iterator[str]:
    yield f"{len(centres) + len(elements)}\n{_HEADER}"
    yield _labelled(["X"] * len(centres) + elements, np.vstack([centres, structure.positions]))
