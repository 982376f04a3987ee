"""A structure in the formats that other programs read."""

from io import BytesIO, StringIO

import numpy as np
from ase import Atoms
from ase.constraints import FixScaled

from pardft.crystal.freedom import Freedom
from pardft.imports import defer


def _right_handed(atoms: Atoms) -> Atoms:
    """With the vectors turned round if need be. A CIF has only lengths and angles, and would be the mirror image."""
    return Atoms(atoms.numbers, atoms.positions, cell=atoms.cell.array * atoms.cell.handedness, pbc=True)


def as_cif(atoms: Atoms) -> str:
    defer("ase.spacegroup")
    from ase.io.cif import write_cif

    write_cif(file := BytesIO(), _right_handed(atoms))
    return file.getvalue().decode("latin-1")


def as_poscar(atoms: Atoms, freedom: Freedom) -> tuple[str, list[int]]:
    """Also return the atoms whose constraints it cannot hold, since it fixes whole fractional coordinates."""
    from ase.io.vasp import write_vasp

    atoms = _right_handed(atoms)
    is_fixed = np.linalg.norm(freedom.projectors @ np.linalg.inv(atoms.cell.array), axis=1) < 1e-8
    atoms.set_constraint([FixScaled(atom, mask) for atom, mask in enumerate(is_fixed) if mask.any()])
    write_vasp(file := StringIO(), atoms, direct=True)
    return file.getvalue(), np.flatnonzero(is_fixed.sum(axis=1) + freedom.counts < 3).tolist()
