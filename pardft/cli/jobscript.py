"""`pardft jobscript`."""

import os
import re
import shlex
import sys
from argparse import Namespace
from importlib.resources import files
from math import ceil, inf

from pardft.cli.run import seconds_of
from pardft.errors import InputError
from pardft.io.inputs import read_input
from pardft.parallel.comm import Comm, library_version
from pardft.scf.memory import checkpoint_bytes, peak_bytes
from pardft.scf.performance import best_layout, sensible_ranks
from pardft.tasks.launch import output_folder
from pardft.tasks.plan import make_plan

_HEADROOM = 1.4  # over the estimate of memory, which is good to a quarter


def fill_template(**values: object) -> str:
    """In one pass, so that a value which looks like a placeholder stays text."""
    template = files("pardft.cli").joinpath("requeue.sh").read_text()
    return re.sub(r"@([A-Z]+)@", lambda match: str(values[match[1].lower()]), template)


def execute(arguments: Namespace, world: Comm, start: float) -> int:
    minutes = ceil(seconds_of("--time", arguments.time + "min" * arguments.time.isdigit()) / 60)
    if minutes < 1:
        raise InputError("--time: give at least a minute")
    source = world.decide(lambda: read_input(arguments.input, arguments.set, arguments.pseudo_dir))
    plan = make_plan(source, world, ranks=arguments.ranks or 1)
    ranks = arguments.ranks or sensible_ranks(plan.workload)
    words = [os.path.abspath(arguments.input), *(f"--set={assignment}" for assignment in arguments.set)]
    if arguments.pseudo_dir:
        words.append(f"--pseudo-dir={os.path.abspath(arguments.pseudo_dir)}")
    script = fill_template(
        # SLURM reads its directives by rules of its own, so only harmless characters go there.
        name=re.sub(r"[^A-Za-z0-9_.+-]+", "_", plan.settings.title or arguments.input.stem)[:40].strip("_-")
        or "pardft",
        nodes=ceil(ranks / arguments.ranks_per_node),
        ranks=ranks,
        memory=ceil(_HEADROOM * peak_bytes(plan.workload, best_layout(plan.workload, ranks, inf)) / 2**20) + 100,
        time=f"{minutes // 60}:{minutes % 60:02}:00",
        warning=min(60 + ceil(checkpoint_bytes(plan.workload) / 50e6), 15 * minutes, 65535),
        pardft=shlex.join([sys.executable, "-m", "pardft"]),
        output=shlex.quote(os.path.abspath(output_folder(arguments.input, arguments.output))),
        arguments=shlex.join(words),
        pmi="pmix" if "Open MPI" in library_version() else "pmi2",
    )
    if world.is_root:
        sys.stdout.buffer.write(os.fsencode(script))
    return 0
