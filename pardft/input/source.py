"""A user's input of any kind, as a table of the schema's keys."""

import math
import re
import tomllib
from collections.abc import Iterable
from copy import deepcopy
from dataclasses import dataclass, field
from pathlib import Path

from pardft.arrays import Table
from pardft.errors import InputError
from pardft.input.schema import Settings, kind_of, validate
from pardft.registry import GROUND_STATE
from pardft.storage.checkpoint import stored_input

_OF_THE_ATOMS = ("periodic", "moments", "masses", "fixed_axes", "fixed_directions", "other_constraints")
# Setting the first of these from the command line replaces the others, which say the same thing in another way.
_RIVALS = {
    "structure.file": ["cell", "species", "positions", "fractional_positions", *_OF_THE_ATOMS],
    "structure.positions": ["fractional_positions"],
    "structure.fractional_positions": ["positions"],
    "kpoints.grid": ["points", "weights"],
    "kpoints.points": ["grid", "shift", "weights"],
    "bands.path": ["points"],
    "bands.points": ["path"],
}


@dataclass
class Directives:
    """What a pw.x input says that is no key: of other runs, of its time, and of a functional that is not yet known."""

    prefix: Path | None = None  # outdir/prefix, which the inputs of one calculation share
    follows_a_run: bool = False  # it does not say how the ground state is sampled, as bands and nscf do not
    restart: bool = False
    positions_from: str | None = None  # "input" or "file", if it says so
    max_seconds: float = math.inf
    exact_fraction: float | None = None
    screening: float | None = None
    fault_of_a_hybrid: str | None = None


@dataclass
class Source:
    name: str  # of the file, for messages
    table: Table
    origins: dict[str, str] = field(default_factory=dict)  # by dotted key: what the user wrote, if not that key
    pseudo_files: dict[str, tuple[str, str]] = field(default_factory=dict)  # by species: file name and text
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    overrides: Table = field(default_factory=dict)  # by dotted key, what the user set on top of the file
    libraries: frozenset[str] = frozenset()  # the large ones that reading it has loaded
    directives: Directives = field(default_factory=Directives)
    is_standardized: bool = False  # whether its atoms may so be others than those of the file
    surveyed: Table = field(default_factory=dict)  # the dotted keys in the table that a survey for a gap has set

    def where(self, key: str) -> str:
        return self.origins.get(key, f"{self.name}, key {key}")

    def settings(self) -> Settings:
        return validate(self.table, self.where)

    @property
    def task_name(self) -> str:
        return validate({"task": self.table.get("task", GROUND_STATE)}, self.where).task

    def has(self, key: str) -> bool:
        """Whether a dotted key or a section is given."""
        section, _, name = key.rpartition(".")
        table = self.table.get(section) if section else self.table
        return isinstance(table, dict) and name in table

    def warn_of_idle(self, keys: Iterable[str], when: str) -> None:
        """For each of the dotted keys that is given, once. `when` ends the sentence."""
        for key in filter(self.has, keys):
            if (warning := f"{key} has no effect {when}") not in self.warnings:
                self.warnings.append(warning)

    def set(self, key: str, value: object, origin: str | None = None) -> None:
        *sections, name = key.split(".")
        table = self.table
        for part in sections:
            table = table.setdefault(part, {})
            if not isinstance(table, dict):
                raise InputError(f"{origin or self.where(key)}: '{part}' is a value, not a section")
        table[name] = value
        if value is None:
            del table[name]
        for rival in _RIVALS.get(key, []):
            table.pop(rival, None)
        if origin:
            self.origins[key] = origin

    def changed(self, changes: Table) -> "Source":
        """A copy with other values of dotted keys or whole sections. None removes a key."""
        source = Source(self.name, deepcopy(self.table), self.origins, self.pseudo_files)
        for key, value in changes.items():
            source.set(key, value)
        return source

    def as_given(self) -> "Source":
        """Without what a survey has set, which would not hold for another structure or functional."""
        return self.changed(dict.fromkeys(self.surveyed)) if self.surveyed else self

    def override(self, assignment: str) -> None:
        """Apply `--set KEY=VALUE`. A value that is not valid TOML is a string."""
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not (key and equals):
            raise InputError(f"--set {assignment}: write it as KEY=VALUE, like basis.cutoff=20Ha")
        value, kind = _toml_value(text), kind_of(key)
        if isinstance(value, str) and kind and kind.description.startswith("a list"):  # as in 4,4,4 or 4x4x4
            value = [_toml_value(word) for word in re.split(r"\s*,\s*|(?<=\d)[\s×x]+(?=[-.\d])", text.strip("[]()"))]
        self.replace(key, text if key == "title" and not isinstance(value, str) else value, f"--set {key}")

    def replace(self, key: str, value: object, origin: str) -> None:
        """Set a key as the user asks, and say if other things that the user gave go with the old value."""
        if key == "structure.file" and (lost := [name for name in _OF_THE_ATOMS if self.has(f"structure.{name}")]):
            self.warnings.append(f"with {origin}, the input's {', '.join(lost)} give way to those of that file")
        self.set(key, value, origin)
        self.overrides[key] = value


def stored_source(path: Path) -> Source:
    """The input that a checkpoint was made from."""
    table, files = stored_input(path)
    return Source(str(path), table, pseudo_files=files)


def _toml_value(text: str) -> object:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text
