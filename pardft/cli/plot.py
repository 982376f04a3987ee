"""`pardft plot`."""

import json
from argparse import Namespace

from pardft.errors import InputError
from pardft.io.log import Log
from pardft.io.output import OutputFolder
from pardft.io.plots import plot_eos
from pardft.parallel.comm import Comm
from pardft.text import read_text


def execute(arguments: Namespace, world: Comm, start: float) -> int:
    def redraw() -> None:
        results, picture = OutputFolder(arguments.folder).results, arguments.folder / "eos.png"
        try:
            plot_eos(json.loads(read_text(results))["eos"], picture)
        except (ValueError, LookupError, TypeError):
            raise InputError(f'{results} has nothing to plot; a finished task = "eos" does') from None
        Log(True)(f"Wrote {picture}")

    world.decide(redraw)
    return 0
