"""`task = "scf"`: the ground state, with its forces and stress. Most other tasks begin or end with this."""

from pardft.io.results import describe_ground_state
from pardft.scf.observables import Observables, observe
from pardft.tasks.fields import write_fields
from pardft.tasks.job import Halt, Job
from pardft.tasks.report import report_results, warn_of_pulay_stress, warn_of_too_few_bands
from pardft.tasks.surface import describe_surface
from pardft.units import GPA


def run(job: Job) -> None:
    ground_state(job)


def ground_state(job: Job, tolerance: float | None = None, stage: int = 0) -> Observables:
    """That of the plan."""
    job.begin(stage=stage)
    job.converge(tolerance, required=False)
    found = observe(job.solution.problem, job.solution.state)
    publish(job, found)
    if not job.solution.state.converged:
        raise Halt(stopped=False)
    return found


def publish(job: Job, found: Observables) -> None:
    """Put the current stage into the log and the results, and write the fields that were asked for."""
    model, state = job.solution.problem.model, job.solution.state
    report_results(job.log, model, state, found)
    job.results |= describe_ground_state(model, state, found) | describe_surface(job, found)
    warn_of_too_few_bands(job.log, model, state)
    warn_of_pulay_stress(
        job.log, job.solution.problem, state, (1 if job.plan.settings.task == "vc-relax" else 10) * GPA
    )
    write_fields(job, found)
