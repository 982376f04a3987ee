"""`pardft jobscript`."""

import os
import re
import shlex
import sys
from argparse import Namespace
from copy import deepcopy
from importlib.resources import files
from math import ceil

from pardft.cli.arguments import converted
from pardft.errors import InputError
from pardft.input.reading import read_input
from pardft.input.values import DURATION
from pardft.output.folder import OutputFolder
from pardft.output.log import Log
from pardft.parallel.comm import Comm, library_version
from pardft.registry import task_named
from pardft.runs.forecast import Forecast
from pardft.runs.launch import input_file, output_folder
from pardft.runs.performance import USUAL_MEMORY
from pardft.runs.start import Options, start_of
from pardft.runs.task import StructureTask

_HEADROOM = 1.4  # over the estimate of memory, which is good to a quarter
_WITHOUT_ELECTRONS = 500e6  # bytes, for a task that solves no ground state


def fill_template(**values: object) -> str:
    """In one pass, so that a value which looks like a placeholder stays text."""
    template = files("pardft.cli").joinpath("requeue.sh").read_text()
    return re.sub(r"@([A-Z]+)@", lambda match: str(values[match[1].lower()]), template)


def _needs(arguments: Namespace) -> tuple[int, float, float, str]:
    """The ranks of the whole task, the bytes of each and of the checkpoint, and the title."""
    path = input_file(arguments.input)
    source = read_input(path, arguments.set, arguments.pseudo_dir)
    task, output = task_named(source.task_name), OutputFolder(output_folder(path, arguments.output))
    if isinstance(task, StructureTask):
        task.run(source, None, Log(False))
        return 1, _WITHOUT_ELECTRONS, 0.0, source.settings().title

    def forecast_for(ranks: int) -> Forecast:
        plan = start_of(deepcopy(source), Options(path, dry_run=True, ranks=ranks), output, Comm()).plan
        return task.forecast(plan)

    ranks = arguments.ranks or forecast_for(1).largest.sensible_ranks()
    forecast = forecast_for(ranks)
    while not arguments.ranks and forecast.peak_bytes > USUAL_MEMORY:  # more ranks, while those share it out
        if (doubled := forecast_for(2 * ranks)).peak_bytes > 0.75 * forecast.peak_bytes:
            break
        ranks, forecast = 2 * ranks, doubled
    return ranks, forecast.peak_bytes, forecast.largest.checkpoint_bytes(), source.settings().title


def execute(arguments: Namespace, world: Comm, start: float) -> int:
    minutes = ceil(converted("--time", DURATION, arguments.time + "min" * arguments.time.isdigit()) / 60)
    if minutes < 1:
        raise InputError("--time: give at least a minute")
    ranks, memory, checkpoint, title = world.decide(lambda: _needs(arguments))
    words = [os.path.abspath(arguments.input), *(f"--set={assignment}" for assignment in arguments.set)]
    if arguments.pseudo_dir:
        words.append(f"--pseudo-dir={os.path.abspath(arguments.pseudo_dir)}")
    script = fill_template(
        # SLURM reads its directives by rules of its own, so only harmless characters go there.
        name=re.sub(r"[^A-Za-z0-9_.+-]+", "_", title or arguments.input.stem)[:40].strip("_-") or "pardft",
        nodes=ceil(ranks / arguments.ranks_per_node),
        ranks=ranks,
        memory=ceil(_HEADROOM * memory / 2**20) + 100,
        time=f"{minutes // 60}:{minutes % 60:02}:00",
        warning=min(60 + ceil(checkpoint / 50e6), 15 * minutes, 65535),
        pardft=shlex.join([sys.executable, "-m", "pardft"]),
        output=shlex.quote(os.path.abspath(output_folder(arguments.input, arguments.output))),
        arguments=shlex.join(words),
        pmi="pmix" if "Open MPI" in library_version() else "pmi2",
    )
    if world.is_root:
        sys.stdout.buffer.write(os.fsencode(script))
    return 0
