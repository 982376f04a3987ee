"""`pardft plot`."""

import json
from argparse import Namespace
from pathlib import Path

import numpy as np

from pardft.arrays import Table
from pardft.cli.arguments import converted
from pardft.errors import InputError
from pardft.input.values import WINDOW
from pardft.output.figures import Style
from pardft.output.folder import OutputFolder
from pardft.output.log import Log
from pardft.output.plots import plot_results
from pardft.parallel.comm import Comm
from pardft.text import read_text


def _results_in(folder: Path) -> Table:
    results: Table = json.loads(read_text(OutputFolder(folder).results))
    return results


def _with_the_dos(results: Table, folder: Path) -> Table:
    """On the bands' zero. Levels of two runs can be compared if the atoms, the data and the functional are the same."""
    other = _results_in(folder)
    if "bands" not in results or "dos" not in other:
        raise InputError("--dos: give the folder of a task bands first, and that of a task dos here")
    is_alike = all(results[key] == other[key] for key in ("species", "pseudopotentials", "xc"))
    if not (is_alike and all(np.allclose(results[key], other[key], atol=1e-4) for key in ("cell", "positions"))):
        raise InputError(f"--dos: {folder} is of another structure, functional or pseudopotential")
    if results["bands"]["scissor"]:
        raise InputError("--dos: the bands have a scissor shift, which a density of states lacks")
    return results | {"dos": other["dos"] | {"zero": results["bands"]["zero"]}}


def execute(arguments: Namespace, world: Comm, start: float) -> int:
    style = Style(arguments.format, arguments.window and converted("--window", WINDOW, arguments.window))

    def redraw() -> None:
        try:
            results = _results_in(arguments.folder)
            results = _with_the_dos(results, arguments.dos) if arguments.dos else results
            pictures = plot_results(results, arguments.folder, style)
        except (ValueError, LookupError, TypeError):
            pictures = []
        if not pictures:
            path = OutputFolder(arguments.folder).results
            raise InputError(f"{path} has nothing to plot; a finished task other than scf does")
        Log(True)("\n".join(f"Wrote {picture}" for picture in pictures))

    world.decide(redraw)
    return 0
