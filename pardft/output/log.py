"""The log: on the screen and in a file, from the root, flushed line by line."""

import os
import sys
import textwrap
import time
from contextlib import suppress
from pathlib import Path


class Log:
    def __init__(self, active: bool, on_screen: bool = True) -> None:
        self.active, self.on_screen, self.last_line = active, on_screen, time.time()
        self.warnings: list[str] = []
        self._topics: set[str] = set()
        self._path: Path | None = None
        self._unsaved: list[str] = []

    def save_to(self, path: Path) -> None:
        """Append everything, earlier lines included, to a file."""
        self._path = path

    def __call__(self, line: str = "") -> None:
        """Neither a closed pipe nor a full disk may end the calculation."""
        if not self.active:
            return
        self.last_line = time.time()
        try:
            if self.on_screen:
                print(line, flush=True)
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        self._unsaved.append(line + "\n")
        if self._path:
            with suppress(OSError), self._path.open("a", encoding="utf-8", errors="replace") as file:
                file.writelines(self._unsaved)
                self._unsaved.clear()

    def heading(self, title: str) -> None:
        self(f"\n{title}")

    def item(self, label: str, value: object) -> None:
        self(f"  {label:<24}{value}")

    def note(self, text: str, label: str = "Note") -> None:
        self(textwrap.indent(f"{label}: {text}", "  "))

    def warn(self, text: str, topic: str = "") -> None:
        """Once for each text, or once for all texts on a topic."""
        if (topic or text) not in self._topics:
            self._topics.add(topic or text)
            self.warnings.append(text)
            self.note(text, "WARNING")
