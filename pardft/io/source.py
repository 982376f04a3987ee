"""A user's input of any kind, as a table of the schema's keys."""

import tomllib
from copy import deepcopy
from dataclasses import dataclass, field

from pardft.errors import InputError
from pardft.io.schema import Settings, Table, validate

# Setting the first of these from the command line replaces the others, which say the same thing in another way.
_RIVALS = {
    "structure.file": [
        "cell",
        "species",
        "positions",
        "fractional_positions",
        "periodic",
        "moments",
        "masses",
        "fixed_axes",
    ],
    "structure.positions": ["fractional_positions"],
    "structure.fractional_positions": ["positions"],
    "kpoints.grid": ["points", "weights"],
    "kpoints.points": ["grid", "shift", "weights"],
    "bands.path": ["points"],
    "bands.points": ["path"],
}


@dataclass
class Source:
    name: str  # of the file, for messages
    table: Table
    origins: dict[str, str] = field(default_factory=dict)  # by dotted key: what the user wrote, if not that key
    pseudo_files: dict[str, tuple[str, str]] = field(default_factory=dict)  # by species: file name and text
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    follows_a_run: bool = False  # it does not say how the ground state is sampled, as pw.x's bands and nscf do not

    def where(self, key: str) -> str:
        return self.origins.get(key, f"{self.name}, key {key}")

    def settings(self) -> Settings:
        return validate(self.table, self.where)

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

    def override(self, assignment: str) -> None:
        """Apply `--set KEY=VALUE`. A value that is not valid TOML is a string."""
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not (key and equals):
            raise InputError(f"--set {assignment}: write it as KEY=VALUE, like basis.cutoff=20Ha")
        try:
            value = tomllib.loads(f"value = {text}")["value"]
        except (ValueError, RecursionError):
            value = text
        self.set(key, text if key == "title" and not isinstance(value, str) else value, f"--set {key}")
