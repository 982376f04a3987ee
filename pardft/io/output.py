"""The output folder."""

import os
import re
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path

from pardft.errors import InputError
from pardft.parallel.comm import Comm

# What the tasks write. The folder may be one in which the user keeps other files, and even the input.
_OWN_FILES = re.compile(
    r"(eos|relax|md|bands|dos|converge|cohesive|potential|xrd|phonons|optics)(-[a-z]+)?\.(dat|png)|(relax|md)\.extxyz"
    r"|((spin-)?density|(electrostatic-)?potential|orbital-\d+(-up|-down)?)\.(cube|xsf)|phonopy_params\.yaml"
)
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
    if not all(seen := world.gather(_appears(path))):
        raise InputError(
            f"{what} is local to a node: rank {seen.index(False)} does not see it. Use a file system that all "
            "nodes share"
        )


@dataclass(frozen=True)
class OutputFolder:
    path: Path

    @property
    def checkpoint(self) -> Path:
        return self.path / "checkpoint.h5"

    @property
    def results(self) -> Path:
        return self.path / "results.json"

    @property
    def log(self) -> Path:
        return self.path / "pardft.log"

    @property
    def stop_file(self) -> Path:
        return self.path / "STOP"

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f"cannot write to the output folder {self.path} ({error.strerror}); choose another with --output"
            ) from None

    def make(self, world: Comm) -> None:
        """Make the folder, and prove that the root can write to it and all ranks see that. Collective."""

        def write_a_file() -> Path:
            with self._writing():
                self.path.mkdir(parents=True, exist_ok=True)
                with tempfile.NamedTemporaryFile(dir=self.path, prefix=".probe-", delete=False) as file:
                    return self.path / Path(file.name).name

        probe = world.decide(write_a_file)
        try:
            refuse_unless_shared(probe, f"the output folder {self.path}", world)
        finally:
            world.decide(probe.unlink)

    def move_aside(self) -> Path | None:
        """Move any earlier work into a new folder within this one, and return that."""
        if not (self.checkpoint.exists() or self.results.exists()):
            return None
        with self._writing():
            aside = next(folder for n in count(1) if not (folder := self.path / f"previous-{n}").exists())
            aside.mkdir()
            written = [file for file in self.path.iterdir() if _OWN_FILES.fullmatch(file.name)]
            for file in filter(Path.exists, (*written, self.results, self.log, self.checkpoint)):
                file.rename(aside / file.name)
        return aside
