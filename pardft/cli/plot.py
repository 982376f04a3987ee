"""`pardft plot`."""

import json
from argparse import Namespace

from pardft.errors import InputError
from pardft.output.folder import OutputFolder
from pardft.output.log import Log
from pardft.output.plots import plot_results
from pardft.parallel.comm import Comm
from pardft.text import read_text


def execute(arguments: Namespace, world: Comm, start: float) -> int:
    def redraw() -> None:
        results = OutputFolder(arguments.folder).results
        try:
            pictures = plot_results(json.loads(read_text(results)), arguments.folder)
        except (ValueError, LookupError, TypeError):
            pictures = []
        if not pictures:
            raise InputError(f"{results} has nothing to plot; a finished task other than scf does")
        Log(True)("\n".join(f"Wrote {picture}" for picture in pictures))

    world.decide(redraw)
    return 0
