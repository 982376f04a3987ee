"""The structures that a task writes, with all that the input said of them."""

from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from pardft.arrays import Table
from pardft.crystal.structure import Structure
from pardft.input.atoms import with_all_that_was_said
from pardft.output.structures import as_cif, as_poscar
from pardft.output.trajectory import append_frame, as_atoms
from pardft.runs.job import Job
from pardft.runs.motion import masses_of
from pardft.storage.atomic import write_text
from pardft.timing import timed
from pardft.units import ANGSTROM, DALTON


@timed("writing structures")
def write_frame(job: Job[Any], path: Path, length: int, atoms: Atoms, properties: Table) -> int:
    """As `append_frame`, so that a run of the file goes on with the same system. Collective."""
    plan = job.plan

    def write() -> int:
        freedom = plan.freedom.deformed(np.linalg.solve(plan.model.structure.cell, atoms.cell.array * ANGSTROM))
        frame = with_all_that_was_said(atoms, plan.settings, plan.model.moments, freedom)
        if plan.settings.structure.masses is not None:
            frame.set_masses(masses_of(plan.settings, plan.model) / DALTON)
        return append_frame(path, length, frame, properties)

    return job.world.decide(write)


@timed("writing structures")
def write_structure(job: Job[Any], name: str, structure: Structure) -> None:
    """As extended XYZ, CIF and POSCAR. Collective."""
    plan, path = job.plan, job.output.path / name
    write_frame(job, path.with_suffix(".extxyz"), 0, as_atoms(structure, plan.model.elements), {})

    def write() -> list[int]:
        atoms = as_atoms(structure.in_one_piece(), plan.model.elements)
        poscar, loosened = as_poscar(
            atoms, plan.freedom.deformed(np.linalg.solve(plan.model.structure.cell, structure.cell))
        )
        write_text(path.with_suffix(".cif"), as_cif(atoms))
        write_text(path.with_suffix(".POSCAR"), poscar)
        return loosened

    loosened = job.world.decide(write)
    job.log.item("Wrote", f"{path}.extxyz, .cif and .POSCAR")
    if loosened:
        atoms = " ".join(str(atom + 1) for atom in loosened)
        job.log.note(f"a POSCAR cannot hold the constraints of the atoms {atoms}; the extended XYZ file has them")
