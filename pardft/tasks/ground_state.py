"""One self-consistent field, with checkpoints and stopping on request. Every task is made of these."""

import time
from dataclasses import dataclass
from pathlib import Path

from pardft.errors import NOT_CONVERGED, STOPPED, PardftError
from pardft.io.checkpoint import write_checkpoint
from pardft.io.log import Log
from pardft.io.output import OutputFolder
from pardft.io.restart import resume, seed
from pardft.io.results import describe_run, write_results
from pardft.io.schema import Table
from pardft.parallel.layout import ProcessGrid
from pardft.parallel.stop import StopRequest
from pardft.scf.guess import atomic_density
from pardft.scf.loop import iterate
from pardft.scf.memory import checkpoint_bytes
from pardft.scf.mixing import Mixer
from pardft.scf.model import Model
from pardft.scf.problem import KohnSham
from pardft.scf.state import State
from pardft.tasks import report
from pardft.tasks.plan import Plan

_SLOW_DISK = 50e6  # bytes a second, assumed until a checkpoint has been timed


@dataclass
class Job:
    """One invocation: its circumstances, and what it has done so far."""

    plan: Plan
    ranks: ProcessGrid
    output: OutputFolder
    log: Log
    stop: StopRequest
    start: float  # on the clock of `time.time`
    resume_from: Path | None = None
    seed_from: Path | None = None
    iterations: int = 0


class GroundState:
    def __init__(self, job: Job, model: Model, progress: Table | None = None) -> None:
        """`model` is the plan's, or one that a task made from it. `progress` is the task's, for the checkpoint."""
        plan, keys = job.plan, job.plan.settings.scf
        self.job, self.progress = job, progress or {}
        self.problem = problem = KohnSham(model, plan.discretization, job.ranks)
        self.mixer = Mixer(problem.grid, model.spins, keys.damping, plan.workload.history, keys.screening)
        if job.resume_from:
            self.state = resume(job.resume_from, problem, self.mixer)
        elif job.seed_from:
            self.state = seed(job.seed_from, problem)
        else:
            self.state = State(atomic_density(model, problem.atoms), plan.discretization.bands)
        self.interrupted = False
        self._last_saved = time.time()
        job.stop.margin = job.stop.margin or 0.5 + checkpoint_bytes(plan.workload) / _SLOW_DISK

    def converge(self) -> None:
        """Iterate until the state has converged, the iterations are used up, or a stop is requested."""
        job, settings = self.job, self.job.plan.settings
        report.report_iteration_heading(job.log, job.plan)
        for count, state in enumerate(iterate(self.problem, self.state, self.mixer, job.plan.tolerance, job.stop), 1):
            if state.bands > self.state.bands:
                job.log.note(f"the top band was occupied, so there are now {state.bands} bands")
            self.state = state
            job.iterations += 1
            report.report_iteration(job.log, state, job.start)
            # What follows the last iteration cannot be interrupted, so if time is short the orbitals are saved first.
            last = state.converged or count == settings.scf.max_iterations
            due = job.ranks.world.decide(lambda: time.time() - self._last_saved >= settings.checkpoint.every)
            if job.stop.agreed(job.ranks.world) if last else due:
                try:
                    self.save_checkpoint()
                except PardftError as error:
                    job.log.warn(f"{error}. The calculation goes on")
            if last:
                return
        self.interrupted = True

    def save_checkpoint(self) -> None:
        plan, before = self.job.plan, time.time()
        facts = {"identity": plan.identity, "progress": self.progress}
        try:
            write_checkpoint(self.job.output.checkpoint, plan.source, facts, self.problem, self.state, self.mixer)
        finally:
            self._last_saved = time.time()
        self.job.stop.margin = 0.5 + 2 * (self._last_saved - before)

    def finish(self, results: Table) -> int:
        """Write the results and the checkpoint, say how the run ended, and return the exit code."""
        job, log, world, plan = self.job, self.job.log, self.job.ranks.world, self.job.plan
        reason = job.stop.close()
        results = {"converged": self.state.converged, "scf_iterations": job.iterations, **results}
        if self.interrupted:
            results["stopped_by"] = reason
        results |= describe_run(plan.model, plan.discretization, plan.layout, plan.source) | {"warnings": log.warnings}
        try:
            world.decide(lambda: write_results(job.output.results, results))
        finally:
            self.save_checkpoint()
        world.decide(lambda: job.output.stop_file.unlink(missing_ok=True))
        if self.interrupted:
            log(f"\nStopped by {reason}, with a checkpoint. Run again with --restart to continue.")
            return STOPPED
        report.report_cost(log, world, job.start)
        if results["converged"]:
            log(f"\nConverged. The results are in {job.output.results}")
            return 0
        log("\nNOT CONVERGED." + " Run again with --restart to continue." * (not self.state.converged))
        return NOT_CONVERGED
