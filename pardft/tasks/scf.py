"""The ground state, with checkpoints and stopping on request."""

import time
from dataclasses import dataclass
from pathlib import Path

from pardft.errors import NOT_CONVERGED, STOPPED, PardftError
from pardft.io.checkpoint import write_checkpoint
from pardft.io.log import Log
from pardft.io.output import OutputFolder
from pardft.io.restart import resume, seed
from pardft.io.results import describe_ground_state, describe_run, write_results
from pardft.io.schema import Table
from pardft.parallel.comm import Comm
from pardft.parallel.layout import ProcessGrid
from pardft.parallel.stop import StopRequest
from pardft.scf.guess import atomic_density
from pardft.scf.loop import iterate
from pardft.scf.memory import checkpoint_bytes
from pardft.scf.mixing import Mixer
from pardft.scf.observables import observe
from pardft.scf.problem import KohnSham
from pardft.scf.state import State
from pardft.tasks import report
from pardft.tasks.plan import Plan

_SLOW_DISK = 50e6  # bytes a second, assumed until a checkpoint has been timed


@dataclass(frozen=True)
class Job:
    """The circumstances of one invocation."""

    world: Comm
    output: OutputFolder
    log: Log
    stop: StopRequest
    start: float  # on the clock of `time.time`
    resume_from: Path | None = None
    seed_from: Path | None = None


class GroundState:
    def __init__(self, plan: Plan, job: Job) -> None:
        self.plan, self.job, keys = plan, job, plan.settings.scf
        self.problem = problem = KohnSham(plan.model, plan.discretization, ProcessGrid(job.world, plan.layout))
        self.mixer = Mixer(problem.grid, plan.model.spins, keys.damping, plan.workload.history, keys.screening)
        if job.resume_from:
            self.state = resume(job.resume_from, problem, self.mixer)
        elif job.seed_from:
            self.state = seed(job.seed_from, problem)
        else:
            self.state = State(atomic_density(plan.model, problem.atoms), plan.discretization.bands)
        self.iterations = 0
        self.last_saved = time.time()
        job.stop.margin = 0.5 + checkpoint_bytes(plan.workload) / _SLOW_DISK

    def run(self) -> int:
        """Return the exit code."""
        job, log = self.job, self.job.log
        interrupted = self._converge()
        reason = job.stop.close()
        results = {"converged": self.state.converged, "scf_iterations": self.iterations}
        if interrupted:
            self._save_all(results | {"stopped_by": reason})
            job.world.decide(lambda: job.output.stop_file.unlink(missing_ok=True))
            log(f"\nStopped by {reason}, with a checkpoint. Run again with --restart to continue.")
            return STOPPED
        found = observe(self.problem, self.state)
        report.report_results(log, self.plan.model, self.state, found)
        self._save_all(results | describe_ground_state(self.state, found))
        report.report_cost(log, job.world, job.start)
        if self.state.converged:
            log(f"\nConverged. The results are in {job.output.results}")
            return 0
        log(f"\nNOT CONVERGED in {self.iterations} iterations. Run again with --restart to continue.")
        return NOT_CONVERGED

    def _converge(self) -> bool:
        """Iterate, and return whether that was interrupted."""
        plan, job = self.plan, self.job
        report.report_iteration_heading(job.log, plan)
        for state in iterate(self.problem, self.state, self.mixer, plan.tolerance, job.stop):
            if state.bands > self.state.bands:
                job.log.note(f"the top band was occupied, so there are now {state.bands} bands")
            self.state, self.iterations = state, self.iterations + 1
            report.report_iteration(job.log, state, job.start)
            if state.converged or self.iterations == plan.settings.scf.max_iterations:
                return False
            if job.world.decide(lambda: time.time() - self.last_saved >= plan.settings.checkpoint.every):
                try:
                    self._save_checkpoint()
                except PardftError as error:
                    job.log.warn(f"{error}. The calculation goes on")
        return True

    def _save_checkpoint(self) -> None:
        before = time.time()
        try:
            plan = self.plan
            write_checkpoint(
                self.job.output.checkpoint, plan.source, plan.identity, self.problem, self.state, self.mixer
            )
        finally:
            self.last_saved = time.time()
        self.job.stop.margin = 0.5 + 2 * (self.last_saved - before)

    def _save_all(self, results: Table) -> None:
        """Each of the two files is tried even if the other cannot be written."""
        job = self.job
        results = results | describe_run(self.problem) | {"title": self.plan.settings.title}
        try:
            job.world.decide(lambda: write_results(job.output.results, results | {"warnings": job.log.warnings}))
        finally:
            self._save_checkpoint()
