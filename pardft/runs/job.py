"""One invocation of a task: its self-consistent fields, its checkpoints, and stopping on request."""

import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Generic

from pardft.arrays import Array
from pardft.crystal.structure import Structure
from pardft.errors import NOT_CONVERGED, STOPPED, PardftError
from pardft.methods.grid.solution import Solution
from pardft.methods.observables import Observables
from pardft.methods.solution import AnySolution
from pardft.output.figures import Style
from pardft.output.folder import OutputFolder
from pardft.output.log import Log
from pardft.output.plots import plot_results
from pardft.output.progress import share_of_the_way
from pardft.output.results import Outcome, Results, RunFacts, write_results
from pardft.output.tables import write_table
from pardft.parallel.stop import StopRequest
from pardft.parallel.teams import Teams
from pardft.runs import report
from pardft.runs.checkpoint import write_checkpoint
from pardft.runs.doubts import USUAL_STRESS_LIMIT, warn_of_a_closed_gap
from pardft.runs.earlier import as_seen_from
from pardft.runs.identity import starts_alike
from pardft.runs.plan import Plan, lasting_choices
from pardft.runs.restart import P, stored_progress
from pardft.runs.survey import SURVEY, findings, survey_plan
from pardft.states.spectrum import with_empty_levels
from pardft.storage.checkpoint import stored_summary
from pardft.timing import timed

_SLOW_DISK = 50e6  # bytes a second, assumed until a checkpoint has been timed
_LONGEST_SILENCE = 30.0  # seconds


class Halt(Exception):
    """The task cannot go on: it was asked to stop, or something did not converge."""

    def __init__(self, stopped: bool, advice: str = "Run again with --restart to continue.") -> None:
        super().__init__(stopped, advice)
        self.stopped, self.advice = stopped, advice


class Job(Generic[P]):
    """A task keeps all that it needs to continue in `progress`, which goes into every checkpoint.

    It names its self-consistent fields, its *stages*. The checkpoint has the electrons of the current `stage`. After a
    restart the task begins that stage again, which costs one iteration if it had converged.
    """

    def __init__(
        self,
        plan: Plan,
        progress: type[P],
        teams: Teams,
        output: OutputFolder,
        log: Log,
        stop: StopRequest,
        start: float,
        resume_from: Path | None = None,
        seed_from: Path | None = None,
    ) -> None:
        """`start` is on the clock of `time.time`. The job's `world` is this rank's team."""
        self.plan, self.output, self.log, self.stop, self.start = plan, output, log, stop, start
        self.teams, self.world = teams, teams.own
        self.progress = progress()
        self.stage: int | str = 0
        self.results = Results()  # so far; written however the task ends
        self.iterations = 0  # of this invocation
        self.steps = 0  # of any kind, restarts included
        self.stress_limit = USUAL_STRESS_LIMIT  # of the error from the cutoff, beyond which there is a warning
        self._resume_from, self._seed_from = resume_from, seed_from
        self._solution: Any = None  # of the plan's kind of basis
        self._survey: Solution | None = None  # until the task's first stage has taken it over
        if resume_from:
            summary = stored_summary(resume_from)
            self.steps = summary["steps" if "steps" in summary else "iteration"]
            self.progress, self.stage = stored_progress(resume_from, progress)
        self._last_saved = time.time()
        stop.margin = 0.5 + plan.basis.checkpoint_bytes() / _SLOW_DISK

    @property
    def where(self) -> str:
        """In the task, for the log and `pardft info`."""
        return self.log.where

    @where.setter
    def where(self, place: str) -> None:
        self.log.where = place

    @property
    def stages_done(self) -> int:
        """For a task that counts its stages from 0."""
        return int(self.stage)

    @property
    def current(self) -> AnySolution[Any]:
        """The electrons of the stage."""
        assert isinstance(self._solution, AnySolution)
        return self._solution

    @property
    def solution(self) -> Solution:
        """The same, for what only plane waves can do."""
        assert isinstance(self._solution, Solution)
        return self._solution

    @timed("set-up")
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
        plan, before, survey, self._survey = plan or self.plan, self._solution, self._survey, None
        new = plan.solution(self.world, structure)
        may_reuse = follow or not plan.model.has_many_states
        if self._resume_from and stage == self.stage:
            plan.basis.resume(self._resume_from, new)
            if isinstance(new, Solution):
                with_fields, _ = stored_progress(self._resume_from, type(self.progress), new.problem.space.grid)
                self.progress.take_missing(with_fields)
        elif self._resume_from and may_reuse:
            plan.basis.seed(self._resume_from, new, follow=True)
        elif before and may_reuse and before.model.structure.resembles(plan.model.structure):
            new.take_over(before)
        elif survey and survey.model.structure.resembles(plan.model.structure):
            new.refine(survey)
        elif self._seed_from:
            stored = stored_summary(self._seed_from)["identity"]
            plan.basis.seed(self._seed_from, new, same_start=starts_alike(plan.identity, stored))
        self._solution, self._tolerance, self._most_iterations = new, plan.tolerance, plan.settings.scf.max_iterations
        self.stage, self.where = stage, where
        self._resume_from = self._seed_from = None
        plan.basis.warn_at_the_start(self.log, new)

    @timed("set-up")
    def survey(self) -> None:
        """Look for a gap, and let the plan suit what is found."""
        self.begin(survey_plan(self.plan, self.world, self.log), SURVEY, where="the survey for a gap")
        self.converge(required=False)
        self.plan, self.stage = self.plan.surveyed(self.world, findings(self.plan, self.solution, self.log)), 0
        self._survey, self._solution = self._solution, None

    def move(self, structure: Structure, stage: int | str, plan: Plan | None = None) -> None:
        """Go on to a step in which only the atoms differ. `plan` has its basis, in case this is the first."""
        where = stage if isinstance(stage, str) else f"step {stage}"
        if self._solution is None:
            self.begin(plan, stage, structure, where=where, follow=True)
        else:
            self.current.move(structure)
            self.stage, self.where = stage, where

    def swap(self, solution: Solution | None) -> None:
        """For a task that keeps several solutions: go on with this one, or else afresh, and leave the last as it is."""
        self._solution = solution

    @timed("self-consistency")
    def converge(self, tolerance: float | None = None, quiet: bool = False, required: bool = True) -> None:
        """Iterate the stage. Halt if a stop is requested, or if convergence is `required` and fails."""
        solution, log, tolerance = self.current, self.log, tolerance or self._tolerance
        if not quiet:
            report.report_iteration_heading(log, solution.model, tolerance)
        bands, first_error, was_mixing = solution.state.bands, None, False
        for count, state in enumerate(solution.iterate(tolerance, self.stop), 1):
            if state.bands > bands:
                log.note(f"the top band was occupied, so there are now {state.bands} bands")
            if state.is_minimizing and was_mixing:
                log.note("mixing has stalled, so the energy is now minimised directly")
            bands, was_mixing = state.bands, not state.is_minimizing
            self.iterations += 1
            if not quiet or self.world.decide(lambda: time.time() - log.last_line > _LONGEST_SILENCE):
                report.report_iteration(log, state, self.start)
            # What follows the last iteration cannot be interrupted, so if time is short the orbitals are saved first.
            last, first_error = state.converged or count == self._most_iterations, first_error or state.error
            log.progress("self-consistency", 1 if last else share_of_the_way(first_error, state.error, tolerance))
            self._count_step(save=last and self.stop.agreed(self.world))
            if last:
                if required and not state.converged:
                    log.warn(f"the self-consistent field did not converge in {count} iterations")
                    raise Halt(stopped=False)
                return
        raise Halt(stopped=True)

    @timed("forces and stress")
    def observe(self, stress: bool = True) -> Observables:
        """Of the current stage, with a warning of whatever is doubtful in it. Collective."""
        return self.plan.basis.observe(
            self.current, self.log, stress, bool(self.plan.source.surveyed), self.stress_limit
        )

    def check_the_gap(self) -> Array | None:
        """If a survey has left out the empty bands: the levels with a few of those. Collective."""
        if "occupations.smearing" not in self.plan.source.surveyed:
            return None
        levels, filled = with_empty_levels(self.solution), self.solution.state.bands
        warn_of_a_closed_gap(self.log, levels[..., filled].min() - levels[..., filled - 1].max())
        return levels

    def converge_step(self, tolerance: float | None = None, quiet: bool = False) -> bool:
        """Iterate a step of the atoms, which the input may allow to stay unconverged. Return whether it converged."""
        self.converge(tolerance, quiet, required=self.plan.settings.scf.must_converge)
        if not self.current.state.converged:
            self.log.warn(
                f"the self-consistent field did not converge at {self.where}, so its forces are rough; the task goes "
                "on as scf.must_converge allows, and says no more of such steps",
                topic="unconverged",
            )
        return self.current.state.converged

    def write_table(self, name: str, headings: Sequence[str], columns: Sequence[Any]) -> None:
        """Into the output folder, through the root. Collective."""
        self.world.decide(lambda: write_table(self.output.path / name, headings, columns))

    def step_done(self) -> None:
        """Say that `progress` is in order after some work: write a checkpoint if one is due, or halt if asked to."""
        self._count_step()
        self.pause()

    def pause(self) -> None:
        """Halt if asked to, within work that a restart repeats."""
        if self.stop.agreed(self.world):
            raise Halt(stopped=True)

    def _count_step(self, save: bool = False) -> None:
        self.steps += 1
        if not (self.teams.leads and self._solution):
            return
        if save or self.world.decide(lambda: time.time() - self._last_saved >= self.plan.settings.checkpoint.every):
            try:
                self.save_checkpoint()
            except PardftError as error:
                self.log.warn(f"{error}. The calculation goes on")

    def save_checkpoint(self, finished: bool = False) -> None:
        plan, solution, before = self.plan, self.current, time.time()
        facts = {"identity": plan.identity, "steps": self.steps, "stage": self.stage}
        facts |= {"finished": finished, "where": self.where, "choices": lasting_choices(plan)}
        facts["survey"] = plan.source.surveyed
        prefix = plan.source.directives.prefix
        if prefix and not plan.source.directives.follows_a_run:
            facts["prefix"] = self.world.decide(lambda: as_seen_from(self.output.path, prefix))
        try:
            write_checkpoint(self.output.checkpoint, plan.source, facts, self.progress, solution, plan.basis.stored)
        finally:
            self._last_saved = time.time()
        self.stop.margin = 0.5 + 2 * (self._last_saved - before)

    def finish(self, halt: Halt | None) -> int:
        """Write the results, the checkpoint and the plots, say how the run ended, and return the exit code."""
        log, world, plan, reason = self.log, self.world, self.plan, self.stop.close()
        if not self.teams.leads:
            return 0
        outcome = Outcome(halt is None, self.iterations, stopped_by=reason if halt and halt.stopped else None)
        facts = RunFacts.of(plan.model, plan.sampling, plan.basis.facts, plan.layout, plan.source)
        results = outcome.saved() | facts.saved() | self.results.table | {"warnings": log.warnings}
        try:
            world.decide(lambda: write_results(self.output.results, results))
        finally:
            if self._solution:
                self.save_checkpoint(finished=halt is None)
        world.decide(lambda: self.output.stop_file.unlink(missing_ok=True))
        if halt and halt.stopped:
            log(f"\nStopped by {reason}, with a checkpoint. {halt.advice}")
            return STOPPED
        world.decide(lambda: plot_results(results, self.output.path, Style(**vars(plan.settings.plot))))
        report.report_cost(log, world, self.start)
        log(f"\nNOT CONVERGED. {halt.advice}" if halt else f"\nConverged. The results are in {self.output.results}")
        return NOT_CONVERGED if halt else 0
