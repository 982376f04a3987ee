"""The output folder."""

import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count
from pathlib import Path

from pardft.errors import InputError
from pardft.parallel.comm import Comm
from pardft.registry import TASKS
from pardft.storage.shared import refuse_unless_shared

# What the tasks write. The folder may be one in which the user keeps other files, and even the input.
_TABLES = [*TASKS, "potential", "local-fields", "spectrum", "harmonics", "alpha2f", "linewidths", "lifetimes"]
OWN_FILES = re.compile(
    rf"({'|'.join(_TABLES)})(_up|_down)?(-[a-z]+|-\d+)?\.(dat|png|pdf|svg)|(relax|md|neb|propagate)\.extxyz"
    r"|((spin-|all-electron-)?density(-[xyz])?|(electrostatic-)?potential|orbital-\d+(-up|-down)?)\.(cube|xsf)"
    r"|phono3?py_params\.yaml|fc[23]\.hdf5|phonons-modes\.(xyz|axsf)"
    r"|wannier(_up|_down)?((_smooth)?_hr\.dat|_centres\.xyz|\.(win|eig|amn|mmn)|-\d+\.(cube|xsf))"
)


@dataclass(frozen=True)
class OutputFolder:
    path: Path

    @property
    def checkpoint(self) -> Path:
        return self.path / "checkpoint.h5"

    @property
    def resumed_checkpoint(self) -> Path:
        return self.path / ".resumed.h5"

    def keep_for_resuming(self, checkpoint: Path) -> None:
        """As `resumed_checkpoint`: a further name of that file, or where there can be none, a copy."""
        with self._writing():
            self.resumed_checkpoint.unlink(missing_ok=True)
            try:
                self.resumed_checkpoint.hardlink_to(checkpoint)
            except OSError:
                shutil.copyfile(checkpoint, self.resumed_checkpoint)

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
            written = [file for file in self.path.iterdir() if OWN_FILES.fullmatch(file.name)]
            for file in (*self.path.glob("relaxed.*"), *self.path.glob("saddle.*")):  # these stay too, to be inputs
                shutil.copyfile(file, aside / file.name)
            for file in filter(Path.exists, (*written, self.results, self.log, self.checkpoint)):
                file.rename(aside / file.name)
        return aside
