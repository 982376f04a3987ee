"""`pardft run`."""

import math
import os
import time
from argparse import Namespace
from contextlib import suppress
from importlib import import_module
from pathlib import Path

from pardft import __version__
from pardft.cli.process import received_signals
from pardft.errors import InputError
from pardft.io.checkpoint import is_checkpoint, verified_summary
from pardft.io.inputs import read_input
from pardft.io.log import Log
from pardft.io.output import OutputFolder
from pardft.io.values import DURATION
from pardft.parallel.comm import Comm
from pardft.parallel.layout import Layout, ProcessGrid
from pardft.parallel.machine import slurm_time_left
from pardft.parallel.stop import StopRequest
from pardft.tasks.ground_state import Job
from pardft.tasks.identity import differences
from pardft.tasks.plan import Plan, make_plan
from pardft.tasks.report import report_plan

_SLURM_MARGIN = 30.0  # seconds; SLURM's clock and the tear-down of a job are not ours to time


def seconds_of(option: str, text: str) -> float:
    try:
        return float(DURATION.convert(text))
    except ValueError as error:
        raise InputError(f"{option}: {error}") from None


def output_folder(arguments: Namespace) -> Path:
    if arguments.output:
        return Path(arguments.output)
    path: Path = arguments.input
    return path.parent if is_checkpoint(path) else Path(f"{path.stem}.pardft")


def _time_left(arguments: Namespace, start: float) -> float:
    """Seconds from now to the earlier of --max-time and the end of the SLURM job."""
    allocation = math.inf
    with suppress(ValueError):  # it may be UNLIMITED
        if remaining := slurm_time_left():
            allocation = DURATION.convert(remaining)
        elif end := float(os.environ.get("SLURM_JOB_END_TIME", 0)):
            allocation = end - time.time()
    allocation -= min(_SLURM_MARGIN, abs(allocation) / 10)
    if arguments.max_time is None:
        return allocation
    return min(allocation, start + seconds_of("--max-time", arguments.max_time) - time.time())


def _starting_point(
    arguments: Namespace, plan: Plan, output: OutputFolder, world: Comm, log: Log
) -> tuple[Path | None, Path | None]:
    """The checkpoint to continue, or else the one to start another calculation from."""
    has_own, from_checkpoint = world.decide(lambda: (os.path.exists(output.checkpoint), is_checkpoint(arguments.input)))
    own = output.checkpoint if arguments.restart and has_own else None
    path = own or arguments.start_from or (arguments.input if from_checkpoint else None)
    if path is None:
        if arguments.restart:
            log.note(f"there is no checkpoint in {output.path}, so this run starts afresh")
        return None, None
    summary = verified_summary(path, world)
    changes = differences(plan.identity, summary["identity"])
    if not changes:
        log.note(f"continuing {path} after iteration {summary['iteration']}")
        return path, None
    if "species" in changes:
        raise InputError(f"{path} is the checkpoint of another system (other atoms); choose another --output or file")
    if own:
        raise InputError(
            f"{path} is the checkpoint of another system or calculation (different {', '.join(changes)}); restore the "
            f"input, or begin a new calculation from it with --start-from {path} in place of --restart"
        )
    log.note(f"starting from {path}, which has different {', '.join(changes)}")
    return None, path


def _is_same_file(a: Path | None, b: Path) -> bool:
    return a is not None and os.path.exists(b) and a.samefile(b)


def execute(arguments: Namespace, world: Comm, start: float) -> int:
    if arguments.ranks and not arguments.dry_run:
        raise InputError("--ranks goes with --dry-run; for a run, give the ranks to mpirun or srun")
    layout = Layout.parse(arguments.layout) if arguments.layout else None
    deadline = world.decide(lambda: _time_left(arguments, start)) + time.time()
    source = world.decide(lambda: read_input(arguments.input, arguments.set, arguments.pseudo_dir))
    elsewhere = layout.ranks if layout and arguments.dry_run and world.size == 1 < layout.ranks else None
    plan = make_plan(source, world, layout, arguments.ranks or elsewhere)
    log = Log(world.is_root)
    log(f"pardft {__version__}, {time.strftime('%Y-%m-%d %H:%M:%S')}, {arguments.input}")
    report_plan(log, plan)
    if arguments.dry_run:
        return 0

    output = OutputFolder(world.decide(lambda: output_folder(arguments)))
    resume_from, seed_from = _starting_point(arguments, plan, output, world, log)
    continuing, seed_moves = world.decide(
        lambda: [_is_same_file(p, output.checkpoint) for p in (resume_from, seed_from)]
    )
    if aside := world.decide(lambda: output.prepare(continuing)):
        log.note(f"the earlier run in {output.path} was moved to {aside}; --restart would have continued it")
        seed_from = aside / output.checkpoint.name if seed_moves else seed_from
    log.save_to(output.log)
    stop = StopRequest(world, received_signals, output.stop_file, deadline)
    job = Job(plan, ProcessGrid(world, plan.layout), output, log, stop, start, resume_from, seed_from)
    return int(import_module(f"pardft.tasks.{plan.settings.task}").run(job))
