"""`task = "scf"`: the ground state, with its forces and stress. Most other tasks begin or end with this."""

from pardft.io.results import describe_ground_state
from pardft.io.schema import Table
from pardft.scf.observables import Observables
from pardft.tasks.fields import write_fields
from pardft.tasks.forecast import Forecast, forecast_of
from pardft.tasks.job import Halt, Job
from pardft.tasks.plan import Plan
from pardft.tasks.report import note_a_needlessly_fine_grid, report_results
from pardft.tasks.surface import describe_surface


def forecast(plan: Plan) -> Forecast:
    return forecast_of(plan)


def run(job: Job) -> None:
    ground_state(job)


def ground_state(job: Job, tolerance: float | None = None, stage: int = 0, follow: bool = False) -> Observables:
    """That of the plan."""
    job.begin(stage=stage, where="the ground state", follow=follow)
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
