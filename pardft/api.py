"""`pardft.run`: the command line as a function."""

import json
import os
import time
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from pardft.errors import NOT_CONVERGED, STOPPED, NotConverged, Stopped
from pardft.input.schema import kind_of
from pardft.output.folder import OutputFolder
from pardft.output.log import Log
from pardft.parallel.comm import Comm
from pardft.parallel.for_ase import tell_ase_of_mpi
from pardft.parallel.layout import Layout
from pardft.runs.launch import launch, output_folder
from pardft.runs.start import Options


def _plain(value: Any) -> Any:
    """As TOML would give it."""
    if isinstance(value, Mapping):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def dotted(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each key with its value, from sections that are dictionaries or from keys with dots."""
    for name, value in settings.items():
        if isinstance(value, Mapping) and kind_of(prefix + name) is None:
            yield from dotted(value, f"{prefix}{name}.")
        else:
            yield prefix + name, _plain(value)


def one_thread() -> AbstractContextManager[Any]:
    """For BLAS, as on the command line, unless the user says otherwise.

    NumPy is loaded by now, so variables come late.
    """
    from threadpoolctl import threadpool_limits

    return nullcontext() if "OMP_NUM_THREADS" in os.environ else threadpool_limits(1)


def run(
    input: str | os.PathLike[str],
    settings: Mapping[str, Any] | None = None,
    *,
    output: str | os.PathLike[str] | None = None,
    restart: bool = False,
    layout: str | None = None,
    comm: Any = None,
    quiet: bool = False,
) -> dict[str, Any]:
    """Run an input file as `pardft run` does, and return the content of `results.json` on every rank.

    `settings` override input keys. `comm` is an mpi4py communicator, all of whose ranks make the call; the default is
    all ranks. With `quiet` the log goes to its file alone. Raises `InputError`, `NotConverged` or `Stopped`.
    """
    tell_ase_of_mpi()
    world, path = Comm.world() if comm is None else Comm(comm), Path(input)
    folder = world.decide(lambda: output_folder(path, None if output is None else Path(output)))
    options = Options(path, folder, Layout.parse(layout) if layout else None, restart)
    with one_thread():
        code = launch(options, list(dotted(settings or {})), None, world, Log(world.is_root, not quiet), time.time())
    if code == NOT_CONVERGED:
        raise NotConverged(f"{path} did not converge; see {OutputFolder(folder).log}")
    if code == STOPPED:
        raise Stopped(f"{path} was stopped with a checkpoint; call again with restart=True")
    results: dict[str, Any] = world.decide(lambda: json.loads(OutputFolder(folder).results.read_text("utf-8")))
    return results
