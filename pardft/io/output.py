"""The output folder."""

import re
import tempfile
from dataclasses import dataclass
from itertools import count
from pathlib import Path

from pardft.errors import InputError

# What the tasks write. The folder may be one in which the user keeps other files, and even the input.
_OWN_FILES = re.compile(
    r"(eos|relax|md|bands|dos|converge|cohesive|potential|xrd|phonons|optics)(-[a-z]+)?\.(dat|png)|(relax|md)\.extxyz"
    r"|((spin-)?density|(electrostatic-)?potential|orbital-\d+(-up|-down)?)\.(cube|xsf)|phonopy_params\.yaml"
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

    def prepare(self, continuing: bool) -> Path | None:
        """Make the folder and prove it writable. Earlier work that is not continued moves to the folder returned."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            with tempfile.NamedTemporaryFile(dir=self.path):
                pass
            if continuing or not (self.checkpoint.exists() or self.results.exists()):
                return None
            aside = next(folder for n in count(1) if not (folder := self.path / f"previous-{n}").exists())
            aside.mkdir()
            written = [file for file in self.path.iterdir() if _OWN_FILES.fullmatch(file.name)]
            for file in filter(Path.exists, (*written, self.results, self.log, self.checkpoint)):
                file.rename(aside / file.name)
        except OSError as error:
            raise InputError(
                f"cannot write to the output folder {self.path} ({error.strerror}); choose another with --output"
            ) from None
        return aside
