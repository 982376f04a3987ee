"""Structure files, through ASE."""

import tempfile
import warnings
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from pardft.errors import InputError
from pardft.io.schema import Table
from pardft.text import decode, read_bytes

_VACUUM = 5.0  # Å on each side of a molecule that has no cell
# ASE's readers of these evaluate expressions, unpickle, or open other files that the file names.
_UNSAFE_FORMATS = ("octopus-in", "bundletrajectory", "gpw", "postgresql", "mysql")


def _read_atoms(path: Path) -> Any:
    from ase.io import read
    from ase.io.formats import filetype, ioformats

    content = read_bytes(path)
    if not (text := decode(content)).strip():
        raise InputError(f"{path}: the file is empty; check that it was saved")
    with tempfile.TemporaryDirectory() as folder:
        # ASE tells formats by their names too, and expects plain UTF-8.
        clean = Path(folder, path.name.removesuffix(".gz").replace("@", "_"))
        clean.write_bytes(content if "\0" in text else (text.rstrip() + "\n").encode())
        kind = filetype(str(clean))
        if kind in _UNSAFE_FORMATS:
            raise InputError(f"{path}: files of the format {kind} are not read; convert it with `ase convert`")
        if kind not in ioformats:
            raise ValueError("unknown format")
        return read(clean, index=-1, format=kind, parallel=False)


def read_structure(path: Path, notes: list[str], alerts: list[str]) -> tuple[Table, list[list[float]] | None]:
    """The keys of `[structure]`, and the velocities in Å/fs if there are any."""
    from ase.units import fs

    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            atoms = _read_atoms(path)
    except InputError:
        raise
    except Exception as error:  # ASE's readers raise whatever their parsing runs into
        reason = " ".join(f"{type(error).__name__} {error}".split())[:200]
        raise InputError(
            f"{path}: not a TOML or pw.x input, and ASE cannot read a structure from it ({reason}); check its "
            "content and its file extension"
        ) from None
    alerts += [f"{path}: {warning.message}" for warning in caught if warning.category is UserWarning]
    table = describe_atoms(atoms, str(path), notes)
    if atoms.constraints:
        table |= _fixed_axes(atoms, str(path), alerts)
    return table, (atoms.get_velocities() * fs).tolist() if atoms.get_momenta().any() else None


def _fixed_axes(atoms: Any, name: str, alerts: list[str]) -> Table:
    """From what the constraints leave of a force along x, y and z."""
    kinds = {type(constraint).__name__ for constraint in atoms.constraints}
    left = np.tile(np.eye(3)[:, None], (1, len(atoms), 1))
    if kinds <= {"FixAtoms", "FixCartesian", "FixScaled", "FixedLine", "FixedPlane"}:
        for constraint, forces in product(atoms.constraints, left):
            constraint.adjust_forces(atoms, forces)
        free = np.einsum("ana->na", left) > 0.5
        if np.allclose(left, np.eye(3)[:, None] * free, atol=1e-6):
            return {"fixed_axes": (~free).tolist()}
    alerts.append(
        f"{name}: its constraints are ignored, since only holding x, y or z is supported; see structure.fixed"
    )
    return {}


def describe_atoms(atoms: Any, name: str, notes: list[str]) -> Table:
    """The keys of `[structure]` for ASE's atoms, which get a box if they have none."""
    if len(atoms) == 0:
        raise InputError(f"{name}: there are no atoms in it; check the file")
    shares = [share for site in atoms.info.get("occupancy", {}).values() for share in site.values()]
    if any(isinstance(share, int | float) and abs(share - 1) > 1e-3 for share in shares):
        raise InputError(f"{name}: partly occupied sites are not supported; make an ordered supercell")
    moments = atoms.get_initial_magnetic_moments()
    if moments.ndim > 1:
        raise InputError(f"{name}: non-collinear moments are not supported; give one number for each atom")
    missing = [axis for axis in range(3) if not atoms.cell[axis].any() and not atoms.pbc[axis]]
    if missing and np.isfinite(atoms.positions).all():
        atoms.center(vacuum=_VACUUM, axis=missing)
        notes.append(f"the structure has no full cell, so it is centred in one with {_VACUUM:g} Å on each side")
    table = {
        "cell": atoms.cell.tolist(),
        "species": atoms.get_chemical_symbols(),
        "positions": atoms.positions.tolist(),
        "periodic": atoms.pbc.tolist(),
    }
    table |= {"masses": atoms.get_masses().tolist()} if atoms.has("masses") else {}
    return table | ({"moments": moments.tolist()} if moments.any() else {})
