"""`task = "relax"` and `"vc-relax"`: the nearest minimum, and the structure there."""

from dataclasses import replace

import numpy as np

from pardft.crystal.freedom import projector_onto
from pardft.errors import InputError
from pardft.input.schema import PLANE_WAVES, Settings
from pardft.input.source import Source
from pardft.output.results import Geometry, RunFacts
from pardft.output.trajectory import as_atoms, in_ase_units
from pardft.runs.forecast import Forecast, forecast_of
from pardft.runs.job import Halt, Job
from pardft.runs.motion import refuse_other_constraints
from pardft.runs.plan import Plan
from pardft.runs.report import report_structure
from pardft.runs.task import EVERY_BASIS, Needs, Task
from pardft.tasks.descent import (
    HEADINGS,
    STRESS_LIMIT,
    Descent,
    Frame,
    Relaxation,
    RelaxKeys,
    RelaxProgress,
    descent_bytes,
    lasting_of_a_descent,
)
from pardft.tasks.frames import write_frame, write_structure
from pardft.tasks.scf import publish


def forecast(plan: Plan) -> Forecast:
    keys, strains = plan.settings.of(RelaxKeys), plan.freedom.strains
    refuse_other_constraints(plan.source, plan.settings)
    if strains is not None and np.abs(strains).max() < 1e-9:
        raise InputError(f"{plan.source.where('relax.strain')}: no periodic direction may change; use task = relax")
    if strains is not None and keys.deformations is not None and not keys.is_linear:
        given = keys.deformations.reshape(-1, 3, 3)
        products = (given[:, None] @ given + given @ given[:, None]).reshape(-1, 9)
        if not np.allclose(products @ projector_onto(given), products, atol=1e-7):
            raise InputError(f"{plan.source.where('relax.deformations')}: these cannot be kept at a fixed size")
    if keys.pressure and (strains is None or not all(plan.model.structure.periodic)):
        raise InputError(f"{plan.source.where('relax.pressure')}: a pressure needs vc-relax of a periodic solid")
    items = {"Steps": f"up to {keys.steps}, by {keys.optimizer}"}
    return forecast_of(plan, items, beside=descent_bytes(plan, keys), libraries=["ase", "matplotlib"])


def _record(job: Job[RelaxProgress], descent: Descent) -> Relaxation:
    """Put the steps so far into the results and a table."""
    relaxation, last = Relaxation.of(descent.rows), descent.last.structure
    job.results.add(relaxation, "relax")
    job.results.add(Geometry(last.cell, last.positions))
    job.write_table("relax.dat", ["step", *HEADINGS], [range(len(descent.rows)), *relaxation.columns])
    return relaxation


def run(job: Job[RelaxProgress]) -> None:
    plan, keys, written = job.plan, job.plan.settings.of(RelaxKeys), 0
    descent, moves_cell = Descent(job, plan, keys, job.progress), plan.freedom.strains is not None
    if moves_cell:
        job.stress_limit = STRESS_LIMIT

    def append(frame: Frame) -> None:
        nonlocal written
        atoms = as_atoms(frame.structure, plan.model.elements)
        properties = in_ase_units(frame.free_energy, frame.forces, frame.stress)
        written = write_frame(job, job.output.path / "relax.extxyz", written, atoms, properties)

    try:
        descent.run(append)
    except Halt:
        if descent.rows:
            _record(job, descent)
        raise
    relaxation, last, found = _record(job, descent), descent.last.structure, descent.final()
    if moves_cell:
        job.results.add(
            RunFacts.of(
                descent.basis.model, descent.basis.sampling, descent.basis.basis.facts, plan.layout, plan.source
            )
        )
    publish(job, found)
    relaxation.enthalpy = found.free_energy + keys.pressure * last.volume
    job.results.add(relaxation, "relax")
    title = "Relaxed structure" if descent.has_arrived else "Last structure, NOT RELAXED"
    report_structure(job.log, title, last, plan.freedom)
    write_structure(job, "relaxed", last)
    descent.halt_unless_arrived()


def _lasting_with_cell(settings: Settings) -> list[object]:
    keys = settings.of(RelaxKeys)
    deformations = [] if keys.deformations is None else list(keys.deformations)
    return [*lasting_of_a_descent(settings), keys.pressure, keys.strain, *deformations]


def _needs_with_cell(_: Source, settings: Settings) -> Needs:
    keys = settings.of(RelaxKeys)
    return _NEEDS._replace(strain=keys.strain, deformations=keys.deformations)


_NEEDS = Needs(keeps_constraints=True, follows_forces=True)
RELAX = Task(
    run=run,
    needs_no_orbitals=True,
    forecast=forecast,
    keys=RelaxKeys,
    progress=RelaxProgress,
    needs=lambda source, settings: _NEEDS,
    lasting=lasting_of_a_descent,
    moves_atoms=True,
    bases=EVERY_BASIS,
)
VC_RELAX = replace(
    RELAX,
    needs=_needs_with_cell,
    lasting=_lasting_with_cell,
    not_handed_on=("relax.pressure",),
    bases=(PLANE_WAVES,),
)
