"""Whether all ranks see one file system."""

import os
import time
from contextlib import suppress
from pathlib import Path

from pardft.errors import InputError
from pardft.parallel.comm import Comm

_PATIENCE = 10.0  # seconds that a network file system may take to show a new file on another node


def _appears(path: Path) -> bool:
    limit = time.monotonic() + _PATIENCE
    while not os.path.exists(path) and time.monotonic() < limit:
        time.sleep(0.1)
        for folder in (path.parent.parent, path.parent):
            with suppress(OSError):
                os.listdir(folder)  # which makes NFS forget that the name was absent
    return os.path.exists(path)


def refuse_unless_shared(path: Path, what: str, world: Comm) -> None:
    """A file that the root has must be there for all ranks. Collective."""
    seen = world.gather(_appears(path))
    if not all(seen):
        raise InputError(
            f"{what} is local to a node: rank {seen.index(False)} does not see it. Use a file system that all "
            "nodes share"
        )
