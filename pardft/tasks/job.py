"""One invocation of a task: its self-consistent fields, its checkpoints, and stopping on request."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pardft.crystal.structure import Structure
from pardft.errors import NOT_CONVERGED, STOPPED, PardftError
from pardft.io.checkpoint import stored_progress, stored_summary, write_checkpoint
from pardft.io.log import Log
from pardft.io.output import OutputFolder
from pardft.io.plots import plot_results
from pardft.io.restart import resume, seed, stored_fields
from pardft.io.results import describe_run, write_results
from pardft.io.schema import Table
from pardft.io.tables import write_table
from pardft.parallel.comm import Comm
from pardft.parallel.stop import StopRequest
from pardft.scf.loop import iterate
from pardft.scf.memory import checkpoint_bytes
from pardft.scf.observables import Observables, observe
from pardft.scf.solution import Solution
from pardft.tasks import report
from pardft.tasks.doubts import USUAL_STRESS_LIMIT, warn_of_doubts, warn_of_sharp_cores
from pardft.tasks.earlier import as_seen_from
from pardft.tasks.identity import starts_alike
from pardft.tasks.plan import Plan, lasting_choices

_SLOW_DISK = 50e6  # bytes a second, assumed until a checkpoint has been timed
_LONGEST_SILENCE = 30.0  # seconds


class Halt(Exception):
    """The task cannot go on: it was asked to stop, or something did not converge."""

    def __init__(self, stopped: bool, advice: str = "Run again with --restart to continue.") -> None:
        self.stopped, self.advice = stopped, advice


@dataclass
class Job:
    """A task keeps all that it needs to continue in `progress`, which goes into every checkpoint.

    It names its self-consistent fields, its *stages*. The checkpoint has the electrons of `progress["current"]`.
    After a restart the task begins that stage again, which costs one iteration if it had converged.
    """

    plan: Plan
    world: Comm
    output: OutputFolder
    log: Log
    stop: StopRequest
    start: float  # on the clock of `time.time`
    resume_from: Path | None = None
    seed_from: Path | None = None
    progress: Table = field(default_factory=dict)
    results: Table = field(default_factory=dict)  # so far; written however the task ends
    iterations: int = 0  # of this invocation
    steps: int = 0  # of any kind, restarts included
    where: str = "the start"  # in the task, for `pardft info`
    stress_limit: float = USUAL_STRESS_LIMIT  # of the error from the cutoff, beyond which there is a warning
    _solution: Solution | None = None

    def __post_init__(self) -> None:
        if self.resume_from:
            self.progress, self.steps = stored_progress(self.resume_from)
        self._last_saved = time.time()
        self.stop.margin = 0.5 + checkpoint_bytes(self.plan.workload) / _SLOW_DISK

    @property
    def solution(self) -> Solution:
        assert self._solution is not None
        return self._solution

    def begin(
        self,
        plan: Plan | None = None,
        stage: int | str = 0,
        structure: Structure | None = None,
        *,
        where: str,
        follow: bool = False,
    ) -> None:
        """Set up a stage from the best start there is. `structure` is close to the plan's, and keeps its basis.

        `where` tells the user what the stage is. If there are many self-consistent states, a stage finds the one that a
        run of its own would, unless it is to `follow` the state of the stage before.
        """
        plan, before = plan or self.plan, self._solution
        new = plan.solution(self.world, structure)
        may_reuse = follow or not plan.model.has_many_states
        if self.resume_from and self.progress.get("current", stage) == stage:
            new.state = resume(self.resume_from, new.problem, new.mixer)
            self.progress |= stored_fields(self.resume_from, new.problem)
        elif self.resume_from and may_reuse:
            new.state = seed(self.resume_from, new.problem, follow=True)
        elif before and may_reuse and before.problem.model.structure.resembles(plan.model.structure):
            new.state = before.carried_to(new.problem)
        elif self.seed_from:
            stored = stored_summary(self.seed_from)["identity"]
            new.state = seed(self.seed_from, new.problem, same_start=starts_alike(plan.identity, stored))
        self._solution, self._tolerance, self.progress["current"] = new, plan.tolerance, stage
        self.resume_from = self.seed_from = None
        self.where = where
        warn_of_sharp_cores(self.log, new.problem)

    def move(self, structure: Structure, stage: int, plan: Plan | None = None) -> None:
        """Go on to a step in which only the atoms differ. `plan` has its basis, in case this is the first."""
        if self._solution is None:
            self.begin(plan, stage, structure, where=f"step {stage}", follow=True)
        else:
            self.solution.move(structure)
            self.progress["current"], self.where = stage, f"step {stage}"

    def converge(self, tolerance: float | None = None, quiet: bool = False, required: bool = True) -> None:
        """Iterate the stage. Halt if a stop is requested, or if convergence is `required` and fails."""
        solution, log, tolerance = self.solution, self.log, tolerance or self._tolerance
        if not quiet:
            report.report_iteration_heading(log, solution.problem.model, tolerance)
        for count, state in enumerate(
            iterate(solution.problem, solution.state, solution.mixer, tolerance, self.stop), 1
        ):
            if state.bands > solution.state.bands:
                log.note(f"the top band was occupied, so there are now {state.bands} bands")
            solution.state = state
            self.iterations += 1
            if not quiet or self.world.decide(lambda: time.time() - log.last_line > _LONGEST_SILENCE):
                report.report_iteration(log, state, self.start)
            # What follows the last iteration cannot be interrupted, so if time is short the orbitals are saved first.
            last = state.converged or count == self.plan.settings.scf.max_iterations
            self._count_step(save=last and self.stop.agreed(self.world))
            if last:
                if required and not state.converged:
                    log.warn(f"the self-consistent field did not converge in {count} iterations")
                    raise Halt(stopped=False)
                return
        raise Halt(stopped=True)

    def observe(self) -> Observables:
        """Of the current stage, with a warning of whatever is doubtful in it. Collective."""
        problem, state = self.solution.problem, self.solution.state
        found = observe(problem, state)
        warn_of_doubts(self.log, problem, state, found, self.stress_limit)
        return found

    def converge_step(self, tolerance: float | None = None, quiet: bool = False) -> bool:
        """Iterate a step of the atoms, which the input may allow to stay unconverged. Return whether it converged."""
        self.converge(tolerance, quiet, required=self.plan.settings.scf.must_converge)
        if not self.solution.state.converged:
            self.log.warn(
                f"the self-consistent field did not converge at {self.where}, so its forces are rough; the task goes "
                "on as scf.must_converge allows, and says no more of such steps",
                topic="unconverged",
            )
        return self.solution.state.converged

    def write_table(self, name: str, headings: Sequence[str], columns: Sequence[Any]) -> None:
        """Into the output folder, through the root. Collective."""
        self.world.decide(lambda: write_table(self.output.path / name, headings, columns))

    def step_done(self) -> None:
        """Say that `progress` is in order after some work: write a checkpoint if one is due, or halt if asked to."""
        self._count_step()
        if self.stop.agreed(self.world):
            raise Halt(stopped=True)

    def _count_step(self, save: bool = False) -> None:
        self.steps += 1
        if save or self.world.decide(lambda: time.time() - self._last_saved >= self.plan.settings.checkpoint.every):
            try:
                self.save_checkpoint()
            except PardftError as error:
                self.log.warn(f"{error}. The calculation goes on")

    def save_checkpoint(self, finished: bool = False) -> None:
        plan, solution, before = self.plan, self.solution, time.time()
        facts = {"identity": plan.identity, "steps": self.steps, "progress": self.progress}
        facts |= {"finished": finished, "where": self.where, "choices": lasting_choices(plan)}
        if (prefix := plan.source.directives.prefix) and not plan.source.directives.follows_a_run:
            facts["prefix"] = self.world.decide(lambda: as_seen_from(self.output.path, prefix))
        try:
            write_checkpoint(
                self.output.checkpoint, plan.source, facts, solution.problem, solution.state, solution.mixer
            )
        finally:
            self._last_saved = time.time()
        self.stop.margin = 0.5 + 2 * (self._last_saved - before)

    def finish(self, halt: Halt | None) -> int:
        """Write the results, the checkpoint and the plots, say how the run ended, and return the exit code."""
        log, world, plan, reason = self.log, self.world, self.plan, self.stop.close()
        results: Table = {"converged": halt is None, "scf_iterations": self.iterations}
        if halt and halt.stopped:
            results["stopped_by"] = reason
        results |= describe_run(plan.model, plan.discretization, plan.layout, plan.source)
        results |= self.results | {"warnings": log.warnings}
        try:
            world.decide(lambda: write_results(self.output.results, results))
        finally:
            if self._solution:
                self.save_checkpoint(finished=halt is None)
        world.decide(lambda: self.output.stop_file.unlink(missing_ok=True))
        if halt and halt.stopped:
            log(f"\nStopped by {reason}, with a checkpoint. {halt.advice}")
            return STOPPED
        world.decide(lambda: plot_results(results, self.output.path))
        report.report_cost(log, world, self.start)
        log(f"\nNOT CONVERGED. {halt.advice}" if halt else f"\nConverged. The results are in {self.output.results}")
        return NOT_CONVERGED if halt else 0
