"""The structures that a task writes, with all that the input said of them."""

from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from pardft.arrays import Table
from pardft.input.atoms import with_all_that_was_said
from pardft.output.trajectory import append_frame
from pardft.runs.build import masses_of
from pardft.runs.job import Job
from pardft.units import ANGSTROM, DALTON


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
