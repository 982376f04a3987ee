"""Typed records that save themselves: results, and the progress of tasks. Subclasses are dataclasses."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import reduce
from types import UnionType
from typing import Annotated, Any, Self, Union, get_args, get_origin, get_type_hints

import numpy as np

from pardft.arrays import Table

INLINE = object()  # marks a field whose own keys are saved beside the others


@dataclass
class Result:
    """Values are in atomic units. A field of the type `Annotated[float, EV]` is saved in that unit.

    A field that has the default None is left out while it is None.
    """

    def saved(self) -> Table:
        """As in `results.json`."""
        table: Table = {}
        hints = get_type_hints(type(self), include_extras=True)
        for entry in fields(self):
            value, hint = getattr(self, entry.name), hints[entry.name]
            mark = get_args(hint)[1] if get_origin(hint) is Annotated else None
            if value is None and entry.default is None:
                continue
            table |= _saved(value, None) if mark is INLINE else {entry.name: _saved(value, mark)}
        return table


def _saved(value: Any, unit: float | None) -> Any:
    if isinstance(value, Result):
        return value.saved()
    if isinstance(value, Mapping):
        return {name: _saved(item, unit) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_saved(item, unit) for item in value]
    return value if unit is None or value is None else value / unit


@dataclass
class Progress:
    """What a task needs to go on after a restart. Fields may be lists of further such records."""

    def split(self) -> tuple[Table, Table]:
        """What JSON can hold, with None in place of the rest; and that rest, such as arrays, by its path."""
        bulk: Table = {}

        def plain(value: Any, path: str) -> Any:
            if isinstance(value, Progress):
                return {
                    entry.name: plain(getattr(value, entry.name), f"{path}/{entry.name}") for entry in fields(value)
                }
            if isinstance(value, list | tuple):
                return [plain(item, f"{path}/{index}") for index, item in enumerate(value)]
            if value is None or isinstance(value, str | int | float):
                return value
            bulk[path.removeprefix("/")] = value
            return None

        return plain(self, ""), bulk

    @classmethod
    def joined(cls, plain: Table, bulk: Table) -> Self:
        """The reverse of `split`."""
        for path, value in bulk.items():
            *parents, last = (int(part) if part.isdecimal() else part for part in path.split("/"))
            reduce(lambda node, part: node[part], parents, plain)[last] = value  # type: ignore[index]
        record: Self = _restored(cls, plain)
        return record

    def take_missing(self, other: Self) -> None:
        """Fill what is None here, or in a record that is a field of this one, from the other."""
        for entry in fields(self):
            mine, theirs = getattr(self, entry.name), getattr(other, entry.name)
            if mine is None:
                setattr(self, entry.name, theirs)
            elif isinstance(mine, Progress) and theirs is not None:
                mine.take_missing(theirs)

    @classmethod
    def from_format_1(cls, progress: Table) -> Table:
        """That format had one table of keys, with `current` for the job's stage. Return it with today's keys."""
        return progress


def _restored(hint: Any, value: Any) -> Any:
    if value is None:
        return None
    if get_origin(hint) in (Union, UnionType):
        return _restored(get_args(hint)[0], value)
    if get_origin(hint) is list:
        return [_restored(get_args(hint)[0], item) for item in value]
    if get_origin(hint) is np.ndarray:
        return np.asarray(value)
    if isinstance(hint, type) and issubclass(hint, Progress):
        hints = get_type_hints(hint)
        return hint(**{name: _restored(hints[name], item) for name, item in value.items()})
    if isinstance(hint, type) and issubclass(hint, tuple):  # a named one
        return hint(*value)
    return value
