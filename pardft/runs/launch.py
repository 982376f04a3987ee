"""From an input to a finished task."""

import os
import time
from collections.abc import Sequence
from pathlib import Path

from pardft import __version__, timing
from pardft.errors import NotConverged
from pardft.input.reading import read_input
from pardft.output.folder import OutputFolder
from pardft.output.log import Log
from pardft.parallel.comm import Comm
from pardft.parallel.stop import StopRequest
from pardft.registry import task_named
from pardft.runs.forecast import refuse_unless_it_fits
from pardft.runs.job import Halt, Job
from pardft.runs.report import report_plan
from pardft.runs.start import Options, start_of
from pardft.runs.task import StructureTask
from pardft.storage.checkpoint import is_checkpoint


def input_file(path: Path) -> Path:
    """A run's folder stands for its checkpoint."""
    checkpoint = OutputFolder(path).checkpoint
    return checkpoint if os.path.exists(checkpoint) else path


def output_folder(path: Path, given: Path | None) -> Path:
    path = input_file(path)
    return given or (path.parent if is_checkpoint(path) else Path(f"{path.stem}.pardft"))


def _is_same_file(a: Path | None, b: Path) -> bool:
    return a is not None and os.path.exists(b) and a.samefile(b)


def _with_files(options: Options) -> tuple[Path, Path | None, Path]:
    start_from = options.start_from and input_file(options.start_from)
    return input_file(options.input), start_from, output_folder(options.input, options.output)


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
    timing.seconds[timing.LOADING] = time.time() - start
    with log.never_silent():
        path, start_from, folder = world.decide(lambda: _with_files(options))
        options, output = options._replace(input=path, start_from=start_from), OutputFolder(folder)
        continued = output.checkpoint if options.restart else None
        source = world.decide(lambda: read_input(path, overrides, pseudo_dir, continued))
        heading = f"pardft {__version__}, {time.strftime('%Y-%m-%d %H:%M:%S')}, {path}"
        task = task_named(source.task_name)
        if isinstance(task, StructureTask):
            log(heading)
            world.decide(lambda: task.run(source, None if options.dry_run else output, log))
            return 0
        plan, resume_from, seed_from, surveys = start_of(source, options, output, world)
        forecast = world.decide(lambda: timing.timed("set-up")(task.forecast)(plan))
        refuse_unless_it_fits(plan, forecast)
        log(heading)
        if surveys:
            plan.source.notes.append(
                "the k-grid, the smearing and the bands are a metal's, unless a survey finds a gap"
            )
        report_plan(log, plan, forecast)
        if options.dry_run:
            return 0

        output.make(world)
        continuing, seed_moves = world.decide(
            lambda: [_is_same_file(p, output.checkpoint) for p in (resume_from, seed_from)]
        )
        aside = None if continuing else world.decide(output.move_aside)
        if aside:
            advice = "" if seed_moves else "; --restart would have continued it"
            log.note(f"the earlier run in {output.path} was moved to {aside}{advice}")
            seed_from = aside / output.checkpoint.name if seed_moves else seed_from
        log.save_to(output.log)
        deadline = min(options.deadline, start + plan.source.directives.max_seconds)
        stop = StopRequest(world, options.signals, output.stop_file, deadline)
        job = Job(plan, task.progress, world, output, log, stop, start, resume_from, seed_from)
        try:
            if surveys:
                job.survey()
            timing.timed("the task's analysis")(task.run)(job)
        except Halt as halt:
            return job.finish(halt)
        except NotConverged as error:
            log.warn(str(error))
            return job.finish(Halt(False, "The warning above says why."))
        return job.finish(None)
