"""Structures as ASE's atoms, and series of them as extended XYZ files."""

from io import StringIO
from pathlib import Path
from typing import Any

from ase import Atoms
from ase.calculators.calculator import Calculator
from ase.calculators.singlepoint import SinglePointCalculator
from ase.constraints import FixAtoms, FixedLine, FixedPlane
from ase.stress import full_3x3_to_voigt_6_stress

from pardft.arrays import Array, Table
from pardft.crystal.freedom import Freedom
from pardft.crystal.structure import Structure
from pardft.errors import PardftError
from pardft.units import ANGSTROM, EV


def as_atoms(structure: Structure, elements: list[str], **more: Any) -> Atoms:
    return Atoms(
        elements, structure.positions / ANGSTROM, cell=structure.cell / ANGSTROM, pbc=structure.periodic, **more
    )


def placed_like(structure: Structure, atoms: Atoms) -> Structure:
    return Structure(atoms.cell.array * ANGSTROM, structure.species, atoms.positions * ANGSTROM, structure.periodic)


def ase_constraints(freedom: Freedom) -> list[Any]:
    constraints: list[Any] = []
    for atom, count in enumerate(freedom.counts.tolist()):
        if count == 0:
            constraints.append(FixAtoms([atom]))
        elif count == 1:
            constraints.append(FixedLine(atom, freedom.free_rows(atom)[0]))
        elif count == 2:
            constraints.append(FixedPlane(atom, freedom.fixed_rows(atom)[0]))
    return constraints


def in_ase_units(energy: float, forces: Array, stress: Array | None = None) -> Table:
    properties = {"energy": energy / EV, "free_energy": energy / EV, "forces": forces * ANGSTROM / EV}
    return properties | ({} if stress is None else {"stress": full_3x3_to_voigt_6_stress(stress) * ANGSTROM**3 / EV})


class Relay(Calculator):
    """For ASE's optimisers and integrators: asks a function of the atoms for their properties, once a geometry."""

    implemented_properties = ("energy", "free_energy", "forces", "stress")  # type: ignore[assignment]

    def __init__(self, function: Any) -> None:
        super().__init__()
        self.function = function

    def calculate(self, atoms: Any = None, properties: Any = None, system_changes: Any = None) -> None:
        self.results, self.atoms = self.function(atoms), atoms.copy()


def append_frame(path: Path, length: int, atoms: Atoms, properties: Table) -> int:
    """Write a frame after the first `length` bytes, dropping what a killed run wrote beyond. Return the new length."""
    from ase.io.extxyz import write_xyz

    frame, text = atoms.copy(), StringIO()
    frame.calc = SinglePointCalculator(frame, **properties)
    write_xyz(text, [frame])
    try:
        with path.open("ab") as file:
            file.truncate(min(length, file.tell()))
            file.write(text.getvalue().encode())
        return path.stat().st_size
    except OSError as error:
        raise PardftError(f"cannot write {path}: {error.strerror}. Free some disk space and use --restart") from None
