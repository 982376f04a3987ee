"""Opening a checkpoint, and what it says of its run. `docs/formats.md` describes the file."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pardft.arrays import Array, Table
from pardft.errors import InputError
from pardft.parallel.comm import Comm
from pardft.storage.hdf5 import find_damage, is_whole, open_to_read
from pardft.storage.shared import refuse_unless_shared
from pardft.timing import timed

FORMAT, VERSION = "pardft checkpoint", 2
_DAMAGE_REMEDY = "use another copy, or start afresh without --restart"


def is_checkpoint(path: Path) -> bool:
    """Whether a file is meant to be one, damaged or not."""
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            return file.read(4) == b"\x89HDF" or path.suffix == ".h5"
    except OSError:
        return False


@contextmanager
def open_checkpoint(path: Path) -> Iterator[Any]:
    """The open file, if it is a checkpoint of a known version."""
    try:
        with open_to_read(path) as file:
            if file.attrs.get("format") != FORMAT.encode():
                raise InputError(f"{path} is not a pardft checkpoint; check the path")
            if (version := file.attrs["format_version"]) > VERSION:
                raise InputError(
                    f"{path} has the newer format version {version} (this is {VERSION}); upgrade pardft to read it"
                )
            yield file
    except (OSError, RuntimeError, KeyError, ValueError) as error:
        reason = " ".join(str(error).split())
        raise InputError(f"the checkpoint {path} is damaged or unreadable ({reason}); {_DAMAGE_REMEDY}") from None


def stored_json(file: Any, name: str) -> Any:
    return json.loads(file[name][()])


def stored_summary(path: Path) -> Table:
    with open_checkpoint(path) as file:
        summary: Table = stored_json(file, "summary")
    return summary


@timed("checkpoints")
def verified_summary(path: Path, comm: Comm) -> Table:
    """The summary of a checkpoint in which every checksum is right. Collective."""
    summary = comm.decide(lambda: stored_summary(path))
    refuse_unless_shared(path, f"the checkpoint {path}", comm)
    if damage := find_damage(path, comm):
        raise InputError(f"the checkpoint {path} is damaged ({damage}); {_DAMAGE_REMEDY}")
    return summary


def stored_geometry(path: Path) -> tuple[Array, Array]:
    """The cell and the positions of the stored state."""
    with open_checkpoint(path) as file:
        return file["cell"][()], file["positions"][()]


def stored_input(path: Path) -> tuple[Table, dict[str, tuple[str, str]]]:
    """The keys that a checkpoint was made from, and by species the name and text of the pseudopotential."""
    with open_checkpoint(path) as file:
        for name in ("input", "pseudopotentials"):
            if not is_whole(file[name]):
                raise ValueError(f"the checksum of {name} is wrong")
        files = {species: (f["name"], f["text"]) for species, f in stored_json(file, "pseudopotentials").items()}
        return stored_json(file, "input"), files
