"""`task = "scf"`: the ground state, with its forces and stress. Most other tasks begin or end with this."""

from pardft.io.results import describe_ground_state
from pardft.io.schema import Table
from pardft.scf.observables import Observables
from pardft.tasks.fields import write_fields
from pardft.tasks.job import Halt, Job
from pardft.tasks.report import (
    note_a_needlessly_fine_grid,
    report_results,
    warn_of_pulay_stress,
    warn_of_sharp_cores,
    warn_of_too_few_bands,
)
from pardft.tasks.surface import describe_surface
from pardft.units import GPA


def run(job: Job) -> None:
    ground_state(job)


def ground_state(job: Job, tolerance: float | None = None, stage: int = 0) -> Observables:
    """That of the plan."""
    job.begin(stage=stage)
    job.converge(tolerance, required=False)
    found = job.observe()
    publish(job, found)
    if not job.solution.state.converged:
        raise Halt(stopped=False)
    return found


def publish(job: Job, found: Observables) -> None:
    """Put the current stage into the log and the results, and write the fields that were asked for."""
    model, state = job.solution.problem.model, job.solution.state
    report_results(job.log, model, state, found)
    job.results |= describe_ground_state(model, state, found) | describe_surface(job, found)
    job.results |= _describe_hubbard(job, found)
    warn_of_too_few_bands(job.log, model, state)
    warn_of_sharp_cores(job.log, job.solution.problem)
    warn_of_pulay_stress(
        job.log, job.solution.problem, state, (1 if job.plan.settings.task == "vc-relax" else 10) * GPA
    )
    note_a_needlessly_fine_grid(job.log, job.plan, found)
    write_fields(job, found)


def _describe_hubbard(job: Job, found: Observables) -> Table:
    hubbard, shells = job.solution.problem.hubbard, []
    if not hubbard or found.density.matrices is None:
        return {}
    job.log.heading("  Electrons in the Hubbard shells" + ", up and down" * (len(found.density.matrices) == 2))
    for shell, matrices in zip(hubbard.shells, hubbard.by_shell(found.density.matrices), strict=True):
        shells.append({"atom": shell.atom, "shell": shell.label, "occupations": matrices})
        label = f"{shell.atom + 1:5} {job.plan.model.structure.species[shell.atom]} {shell.label}"
        job.log.item(label, "".join(f"{matrix.trace():13.4f}" for matrix in matrices))
    return {"hubbard": shells}
