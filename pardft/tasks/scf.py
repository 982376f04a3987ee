"""`task = "scf"`: the ground state, with its forces and stress."""

from pardft.io.results import describe_ground_state
from pardft.scf.observables import observe
from pardft.tasks.ground_state import GroundState, Job
from pardft.tasks.report import report_results, warn_of_too_few_bands


def run(job: Job) -> int:
    """Return the exit code."""
    ground = GroundState(job, job.plan.model)
    ground.converge()
    if ground.interrupted:
        return ground.finish({})
    found = observe(ground.problem, ground.state)
    report_results(job.log, job.plan.model, ground.state, found)
    warn_of_too_few_bands(job.log, job.plan.model, ground.state)
    return ground.finish(describe_ground_state(ground.state, found))
