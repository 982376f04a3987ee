"""`pardft run`."""

import math
import os
import time
from argparse import Namespace
from contextlib import suppress

from pardft.cli.arguments import converted
from pardft.cli.process import received_signals
from pardft.errors import InputError
from pardft.input.values import DURATION
from pardft.output.log import Log
from pardft.parallel.comm import Comm
from pardft.parallel.layout import Layout
from pardft.parallel.machine import slurm_time_left
from pardft.runs.launch import launch
from pardft.runs.start import Options

_SLURM_MARGIN = 30.0  # seconds; SLURM's clock and the tear-down of a job are not ours to time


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
    return min(allocation, start + float(converted("--max-time", DURATION, arguments.max_time)) - time.time())


def execute(arguments: Namespace, world: Comm, start: float) -> int:
    if arguments.ranks and not arguments.dry_run:
        raise InputError("--ranks goes with --dry-run; for a run, give the ranks to mpirun or srun")
    layout = Layout.parse(arguments.layout) if arguments.layout else None
    deadline = world.decide(lambda: _time_left(arguments, start)) + time.time()
    elsewhere = layout.all_ranks if layout and arguments.dry_run and world.size == 1 < layout.all_ranks else None
    options = Options(
        arguments.input, arguments.output, layout, arguments.restart, arguments.start_from, arguments.dry_run,
        arguments.ranks or elsewhere, deadline, received_signals,
    )  # fmt: skip
    return launch(options, arguments.set, arguments.pseudo_dir, world, Log(world.is_root), start)
