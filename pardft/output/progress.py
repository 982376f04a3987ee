"""How far a piece of work has come, and the time that is left."""

import math
import os
import sys
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

_LAUNCHERS = ("mpirun", "mpiexec", "orterun", "prterun", "srun")
_BAR = 20  # characters


def as_duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


def share_of_the_way(first: float, now: float, goal: float) -> float:
    """For an error that falls by about the same factor at each step. It stays below 1."""
    if not 0 < goal < first < math.inf:
        return 0.0
    return min(max(math.log(first / max(now, goal)) / math.log(first / goal), 0.0), 0.99)


@dataclass
class Meter:
    """The rate is that since it was first read, so work from before a restart does not count. Times are in seconds."""

    work: str
    share: float
    time: float

    def __post_init__(self) -> None:
        self._first_share, self._first_time = self.share, self.time

    def left(self, now: float) -> str:
        if self.share <= self._first_share:
            return "time left not yet known"
        rest = (1 - self.share) * (self.time - self._first_time) / (self.share - self._first_share)
        return f"about {as_duration(max(rest - (now - self.time), rest / 10, 1))} left"

    def line(self, now: float) -> str:
        return f"{self.work}: {100 * self.share:.0f} %, {self.left(now)}"

    def bar(self, now: float) -> str:
        return f"[{'#' * round(_BAR * self.share):-<{_BAR}}] {self.line(now)}"


def is_watched() -> bool:
    """Whether the output ends on a terminal. A launcher stands between, and may pose as one or hide one."""
    process = Path("/proc", str(os.getppid()))
    with suppress(OSError, ValueError):
        for _ in range(2):  # MPICH has a proxy below its launcher
            if (process / "comm").read_text().startswith(_LAUNCHERS):
                return os.readlink(process / "fd" / "1").startswith(("/dev/pts/", "/dev/tty"))
            process = Path("/proc", (process / "stat").read_text().rpartition(")")[2].split()[1])
    return sys.stdout.isatty() and "OMPI_COMM_WORLD_SIZE" not in os.environ
