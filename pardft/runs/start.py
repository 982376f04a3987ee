"""From an input to a plan for its whole task, and the checkpoint to start from."""

import math
import os
from collections.abc import Sequence
from contextlib import suppress
from copy import deepcopy
from pathlib import Path
from typing import NamedTuple

from pardft.arrays import Table
from pardft.errors import InputError
from pardft.input.source import Source, stored_source
from pardft.methods.sampling import adds_points
from pardft.output.folder import OutputFolder
from pardft.parallel.comm import Comm
from pardft.parallel.layout import Layout
from pardft.registry import GROUND_STATE
from pardft.runs import earlier
from pardft.runs.bases.base import Machine
from pardft.runs.identity import differences, has_the_pseudopotentials, has_the_valence
from pardft.runs.kpoints import usual_kgrid
from pardft.runs.plan import Plan, completes_kpoints, lasting_choices, make_plan
from pardft.runs.survey import SURVEY, may_have_a_gap, suited_keys
from pardft.runs.task import task_of
from pardft.storage.checkpoint import is_checkpoint, stored_summary, verified_summary
from pardft.timing import timed


class Options(NamedTuple):
    """What the command line says besides the input's keys."""

    input: Path
    output: Path | None = None
    layout: Layout | None = None
    restart: bool = False
    start_from: Path | None = None
    dry_run: bool = False
    ranks: int | None = None  # of the job that a dry run is for
    deadline: float = math.inf
    signals: Sequence[str] = ()


class Start(NamedTuple):
    plan: Plan
    resume_from: Path | None = None  # a checkpoint of this very calculation
    seed_from: Path | None = None  # one of another calculation of the same atoms
    surveys: bool = False  # whether the plan is a metal's only until a survey has looked for a gap


def _follow_directives(source: Source, options: Options, output: OutputFolder) -> tuple[Source, Path | None]:
    """Take from an earlier run what a pw.x input leaves to it. Return the input, and that run's checkpoint."""
    asked = source.directives
    if not (asked.follows_a_run or asked.restart or asked.positions_from == "file"):
        return source, None
    continued = options.restart and is_checkpoint(output.checkpoint)
    path = (
        output.checkpoint
        if continued
        else options.start_from or earlier.find_earlier_run(source, options.input, output)
    )
    if path is None:
        missing = f"no earlier run of these atoms with the prefix {asked.prefix} was found"
        if asked.positions_from == "file":
            raise InputError(f"{source.name}: ion_positions = 'from_file', but {missing}; name it with --start-from")
        if asked.follows_a_run:
            source.warnings.append(f"{missing}, so the ground state is computed on a k-grid of pardft's choice")
        else:
            source.notes.append(f"{missing}, so this run starts afresh")
        return source, None
    if stored_summary(path)["identity"]["species"] != source.table["structure"]["species"]:
        return source, path  # to be refused as another system
    if asked.follows_a_run:
        earlier.take_ground_state(source, path)
    if continued and asked.restart and earlier.has_moved_its_atoms(path) and asked.positions_from != "input":
        earlier.take_structure(source, path, last=False)
    elif asked.positions_from == "file" or (asked.follows_a_run and asked.positions_from is None):
        earlier.take_structure(source, path, last=not continued)
    return source, path


class _Planner:
    def __init__(self, options: Options, world: Comm) -> None:
        self.world, self.layout = world, options.layout
        self.machine = Machine(options.ranks, math.inf) if options.ranks else Machine.of(world)

    def as_given(self, source: Source) -> Plan:
        return make_plan(source, self.world, self.layout, self.machine)

    def for_its_task(self, plan: Plan) -> Plan:
        """A task may need other settings of the ground state than it was given."""
        changes = task_of(plan.settings).adjust(plan)
        return plan.amended(self.world, changes) if changes else plan

    def as_it_was_begun(self, plan: Plan, summary: Table) -> Plan:
        """With the choices that the run has had so far, so that its energies stay on one curve."""
        choices = {"basis.projectors": "reciprocal"} | (summary.get("choices") or self._of_format_1(plan))
        if plan.needs.symmetry:  # then it goes with that, which a restart may change
            choices.pop("symmetry.complete_kpoints", None)
        now = lasting_choices(plan)
        changes = {
            key: value for key, value in choices.items() if value != now.get(key, value) and not plan.source.has(key)
        }
        if not changes:
            return plan
        begun = plan.amended(self.world, changes)
        lacks_copies = completes_kpoints(plan.settings) and not completes_kpoints(begun.settings)
        if lacks_copies and adds_points(plan.sampling.kpoints, plan.kpoints):
            plan.source.warnings.append(
                "this trajectory was begun on k-points that lack symmetries of the lattice, and keeps them; a new run "
                "would average over their rotated copies"
            )
        return begun

    def as_it_was_surveyed(self, plan: Plan, summary: Table) -> Plan:
        """With the keys that the stored run's survey set, as far as they are still left open and can be used."""
        found = {} if plan.source.has("kpoints.grid") else summary.get("survey", {})
        with suppress(InputError):
            return plan.surveyed(self.world, {key: value for key, value in found.items() if not plan.source.has(key)})
        return plan

    def across_the_vacuum(self, plan: Plan, stored: Table) -> Plan | None:
        """Runs of format 1 had k-points across a vacuum too. If the stored one did, the plan that keeps them."""
        keys, grid = plan.settings.kpoints, usual_kgrid(plan.settings, plan.model.structure)
        if keys.grid or keys.points is not None or grid == plan.kpoints.grid:
            return None
        begun = plan.amended(self.world, {"kpoints.grid": list(grid)})
        if "k-points" in differences(self.for_its_task(begun).identity, stored):
            return None
        plan.source.notes.append(f"this run was begun on the k-grid {list(grid)}, and keeps it")
        return begun

    def _of_format_1(self, plan: Plan) -> Table:
        """The choices of checkpoints that do not record theirs."""
        shape = plan.amended(self.world, {}, fit_centrings=False).discretization.shape
        return {"basis.fft_grid": list(shape), "symmetry.complete_kpoints": False}


@timed("set-up")
def start_of(source: Source, options: Options, output: OutputFolder, world: Comm) -> Start:
    """Collective."""
    planner = _Planner(options, world)
    source, named = world.decide(lambda: _follow_directives(source, options, output))
    has_own, from_checkpoint = world.decide(lambda: (os.path.exists(output.checkpoint), is_checkpoint(options.input)))
    own = output.checkpoint if options.restart and has_own else None
    path = own or options.start_from or named or (options.input if from_checkpoint else None)
    untouched = deepcopy(source)
    given = planner.as_given(source)
    plan = planner.for_its_task(given)
    if path is None:
        if options.restart:
            source.notes.append(f"there is no checkpoint in {output.path}, so this run starts afresh")
        return Start(plan, surveys=may_have_a_gap(plan))

    summary = world.decide(lambda: stored_summary(path)) if options.dry_run else verified_summary(path, world)
    stored = summary["identity"]
    if own and (begun := planner.across_the_vacuum(given, stored)):
        given, plan = begun, planner.for_its_task(begun)
    given, in_survey = planner.as_it_was_surveyed(given, summary), summary.get("stage") == SURVEY
    surveys = may_have_a_gap(plan)
    # What a survey found holds for the rest of its run, and for other tasks on the same ground state.
    if surveys and not in_survey and set(differences(given.identity, stored)) <= {"task", "task settings"}:
        kept = {key: value for key, value in given.source.surveyed.items() if key in suited_keys(plan)}
        plan, surveys = plan.surveyed(world, kept), False
        if kept:
            source.notes.append(f"the survey of that run found a gap, so its k-grid {kept['kpoints.grid']} is kept")
    earlier_source = world.decide(lambda: stored_source(path))
    same_data = world.decide(lambda: has_the_pseudopotentials(plan.model, earlier_source.pseudo_files))
    unseen = [] if same_data else ["pseudopotentials"]
    changes = list(dict.fromkeys(differences(plan.identity, stored) + unseen))
    if not changes and in_survey and not surveys:  # the input now settles what that was to find out
        return Start(plan, seed_from=path)
    if not changes:
        source.notes.append(f"continuing {path} after iteration {summary.get('steps', summary['iteration'])}")
        if source.directives.restart and not options.restart:
            more = task_of(plan.settings).restarted_as_pwx(source, earlier_source, bool(summary.get("finished")))
            plan = plan.amended(world, more) if more else plan
        return Start(planner.as_it_was_begun(plan, summary), resume_from=path, surveys=surveys)
    if "species" in changes and source.is_standardized and not own:
        return Start(plan, surveys=surveys)
    if "species" in changes:
        raise InputError(f"{path} is the checkpoint of another system (other atoms); choose another --output or file")
    # A ground state may go on as another task. A checkpoint that names no periodicity repeated every cell.
    harmless = {"task": stored.get("task", GROUND_STATE) == GROUND_STATE, "periodicity": "periodicity" not in stored}
    if own and not all(map(harmless.get, differences(given.identity, stored) + unseen)):
        raise InputError(
            f"{path} is the checkpoint of another system or calculation (different {', '.join(changes)}); restore the "
            f"input, or begin a new calculation from it with --start-from {path} in place of --restart"
        )
    asked = source.directives
    takes_positions = asked.restart and not (own or asked.follows_a_run or asked.positions_from)
    if takes_positions and world.decide(lambda: earlier.has_moved_its_atoms(path)):
        moved = world.decide(lambda: earlier.take_structure(untouched, path))
        plan = planner.for_its_task(planner.as_given(moved))
    if "basis" in changes:
        plan.source.notes.append(f"{path} has another kind of basis, so the ground state is solved again")
        return Start(plan, surveys=surveys)
    if unseen and not world.decide(lambda: has_the_valence(plan.model, earlier_source.pseudo_files)):
        plan.source.notes.append(f"{path} has pseudopotentials of another kind, so the ground state is solved again")
        return Start(plan, surveys=surveys)
    plan.source.notes.append(f"starting from {path}, which has different {', '.join(changes)}")
    return Start(plan, seed_from=path, surveys=surveys)
