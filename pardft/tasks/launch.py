"""From an input to a finished task: the output folder, and the checkpoint to start from."""

import math
import os
import time
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pardft import __version__, timing
from pardft.errors import InputError, NotConverged
from pardft.io.checkpoint import is_checkpoint, stored_geometry, stored_source, verified_summary
from pardft.io.inputs import read_input
from pardft.io.log import Log
from pardft.io.output import OutputFolder
from pardft.io.source import Source
from pardft.parallel.comm import Comm
from pardft.parallel.layout import Layout
from pardft.parallel.stop import StopRequest
from pardft.tasks.identity import differences
from pardft.tasks.job import Halt, Job
from pardft.tasks.plan import Plan, make_plan
from pardft.tasks.report import report_plan
from pardft.units import ANGSTROM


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


def output_folder(path: Path, given: Path | None) -> Path:
    return given or (path.parent if is_checkpoint(path) else Path(f"{path.stem}.pardft"))


def _starting_point(
    options: Options, plan: Plan, output: OutputFolder, world: Comm, log: Log
) -> tuple[Path | None, Path | None]:
    """The checkpoint to continue, or else the one to start another calculation from."""
    has_own, from_checkpoint = world.decide(lambda: (os.path.exists(output.checkpoint), is_checkpoint(options.input)))
    own = output.checkpoint if options.restart and has_own else None
    path = own or options.start_from or (options.input if from_checkpoint else None)
    if path is None:
        if options.restart:
            log.note(f"there is no checkpoint in {output.path}, so this run starts afresh")
        return None, None
    summary = verified_summary(path, world)
    changes = differences(plan.identity, summary["identity"])
    if not changes:
        log.note(f"continuing {path} after iteration {summary.get('steps', summary['iteration'])}")
        return path, None
    if "species" in changes:
        raise InputError(f"{path} is the checkpoint of another system (other atoms); choose another --output or file")
    # A ground state may go on as another task. A checkpoint that names no periodicity repeated every cell.
    stored = summary["identity"]
    harmless = ["task"] * (stored.get("task", "scf") == "scf") + ["periodicity"] * ("periodicity" not in stored)
    if own and set(changes) - set(harmless):
        raise InputError(
            f"{path} is the checkpoint of another system or calculation (different {', '.join(changes)}); restore the "
            f"input, or begin a new calculation from it with --start-from {path} in place of --restart"
        )
    log.note(f"starting from {path}, which has different {', '.join(changes)}")
    return None, path


def _with_earlier_ground_state(source: Source, options: Options, output: OutputFolder) -> Source:
    """An input that leaves its ground state to an earlier run takes the keys for it from that run's checkpoint."""
    path = options.start_from or output.checkpoint
    if source.follows_a_run and is_checkpoint(path):
        earlier, species = stored_source(path).table, source.table["structure"]["species"]
        if earlier["structure"]["species"] == species and len(stored_geometry(path)[1]) == len(species):
            for name in {"kpoints", "occupations", "spin"} & set(earlier):
                source.table[name] = earlier[name]
            source.notes.append(f"the ground state has the k-points, occupations and spin of {path}")
            given = [source.table["structure"][key] for key in ("cell", "positions")]
            if np.abs(np.vstack(stored_geometry(path)) / ANGSTROM - np.vstack(given)).max() > 1e-4:
                source.warnings.append(f"the structure is this input's, not that of {path}, which pw.x would take")
            return source
    if source.follows_a_run:
        source.notes.append("the ground state is computed first; --start-from takes its k-points from an earlier run")
    return source


def _is_same_file(a: Path | None, b: Path) -> bool:
    return a is not None and os.path.exists(b) and a.samefile(b)


def launch(
    options: Options,
    overrides: Sequence[str | tuple[str, object]],
    pseudo_dir: Path | None,
    world: Comm,
    log: Log,
    start: float,
) -> int:
    """Run the task and return the exit code. Collective."""
    timing.seconds.clear()  # of an earlier run in this process
    output = OutputFolder(world.decide(lambda: output_folder(options.input, options.output)))
    continued = output.checkpoint if options.restart else None
    source = world.decide(lambda: read_input(options.input, overrides, pseudo_dir, continued))
    heading = f"pardft {__version__}, {time.strftime('%Y-%m-%d %H:%M:%S')}, {options.input}"
    task = import_module(f"pardft.tasks.{source.settings().task.removeprefix('vc-')}")
    if hasattr(task, "run_without_electrons"):
        log(heading)
        world.decide(lambda: task.run_without_electrons(source, None if options.dry_run else output, log))
        return 0
    source = world.decide(lambda: _with_earlier_ground_state(source, options, output))
    plan = make_plan(source, world, options.layout, options.ranks)
    if hasattr(task, "check"):
        world.decide(lambda: task.check(plan))
    log(heading)
    report_plan(log, plan)
    if options.dry_run:
        return 0

    resume_from, seed_from = _starting_point(options, plan, output, world, log)
    if (
        source.follows_a_run
        and not (resume_from or seed_from)
        and world.decide(lambda: is_checkpoint(output.checkpoint))
    ):
        seed_from = output.checkpoint
    continuing, seed_moves = world.decide(
        lambda: [_is_same_file(p, output.checkpoint) for p in (resume_from, seed_from)]
    )
    if aside := world.decide(lambda: output.prepare(continuing)):
        advice = "" if seed_moves else "; --restart would have continued it"
        log.note(f"the earlier run in {output.path} was moved to {aside}{advice}")
        seed_from = aside / output.checkpoint.name if seed_moves else seed_from
    log.save_to(output.log)
    stop = StopRequest(world, options.signals, output.stop_file, options.deadline)
    job = Job(plan, world, output, log, stop, start, resume_from, seed_from)
    try:
        task.run(job)
    except Halt as halt:
        return job.finish(halt)
    except NotConverged as error:
        log.warn(str(error))
        return job.finish(Halt(False, "The warning above says why."))
    return job.finish(None)
