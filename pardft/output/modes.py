"""Normal modes for a viewer: as XYZ with vectors, for Jmol and ASE, and as XCrySDen's animated XSF."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from pardft.arrays import Array
from pardft.crystal.structure import Structure
from pardft.storage.atomic import write_text
from pardft.units import ANGSTROM, WAVENUMBER

_COLUMNS = "Properties=species:S:1:pos:R:3:displacement:R:3"


def _numbers(values: Array) -> str:
    return " ".join(f"{value:13.7f}" for value in values.ravel().round(7) + 0.0)


def _atoms(elements: list[str], structure: Structure, arrows: Array) -> Iterator[str]:
    for element, position, arrow in zip(elements, structure.positions / ANGSTROM, arrows, strict=True):
        yield f"{element:3}{_numbers(position)} {_numbers(arrow)}\n"


def write_modes(
    stem: Path,
    structure: Structure,
    elements: list[str],
    frequencies: Array,
    displacements: Array,
    labels: Sequence[str],
) -> None:
    """A frame for each mode, whose longest arrow has the length 1."""
    structure, cell = structure.in_one_piece(), structure.cell / ANGSTROM
    arrows = displacements / np.linalg.norm(displacements, axis=2).max(axis=1)[:, None, None]
    flags = " ".join("FT"[periodic] for periodic in structure.periodic)
    box = f'Lattice="{_numbers(cell)}" pbc="{flags}"'
    xyz, xsf = list[str](), [f"ANIMSTEPS {len(arrows)}\nCRYSTAL\nPRIMVEC\n", *(f"{_numbers(row)}\n" for row in cell)]
    for number, (frequency, label, rows) in enumerate(zip(frequencies / WAVENUMBER, labels, arrows, strict=True), 1):
        xyz.append(f'{len(rows)}\nfrequency={frequency:.2f} label="{label}" {box} {_COLUMNS}\n')
        xyz += _atoms(elements, structure, rows)
        xsf += [f"PRIMCOORD {number}\n{len(rows)} 1\n", *_atoms(elements, structure, rows)]
    write_text(stem.with_suffix(".xyz"), xyz)
    write_text(stem.with_suffix(".axsf"), xsf)
