"""The items of a CIF, under one spelling of their tags."""

import re
from collections.abc import Iterator

import gemmi
import numpy as np

from pardft.arrays import Array

_UNQUOTED_PHRASE = re.compile(r"""(\s*_\S+\s+)([^\s'"#_][^#'"]*?\s[^\s#_'"][^#'"]*?)\s*""")
_BARE_OPERATION = re.compile(r"(\s*(?:\d+\s+)?)([-+/.\dxyz]+(?:\s*,\s*[-+/.\dxyz]+){2,3})\s*", re.IGNORECASE)


class CifError(Exception):
    """What is wrong with the file, and the remedy."""


class Block:
    """Tags are in lower case, with underscores for the dots of newer dictionaries. An unknown value is None."""

    def __init__(self, block: gemmi.cif.Block) -> None:
        self.name = block.name
        self.items: dict[str, list[str | None]] = {}
        for item in block:
            if item.pair:
                tag, value = item.pair  # type: ignore[misc]
                self._add(tag, [value])  # type: ignore[has-type]
            elif item.loop:
                values, width = item.loop.values, item.loop.width()
                for column, tag in enumerate(item.loop.tags):
                    self._add(tag, values[column::width])

    def _add(self, tag: str, raw: list[str]) -> None:
        values = [None if gemmi.cif.is_null(value) else gemmi.cif.as_string(value).strip() or None for value in raw]
        name = tag.lower().replace(".", "_")
        if self.items.setdefault(name, values) != values and name.startswith(("_cell", "_atom_site", "_space", "_sym")):
            raise CifError(f"{tag} comes twice with different values; keep one")

    def column(self, *tags: str) -> list[str | None]:
        """The values of the first of these tags that has any; else none."""
        return next((self.items[tag] for tag in tags if any(self.items.get(tag, ()))), [])

    def text(self, *tags: str) -> str | None:
        return next(iter(self.column(*tags)), None)

    def numbers(self, tag: str, unknown: float | None = None) -> Array:
        """Without their uncertainties. `unknown` stands in for `?` and `.`, which are otherwise refused."""
        values = []
        for text in self.items.get(tag, ()):
            value = unknown if text is None else _number(text)
            if value is None or not np.isfinite(value):
                raise CifError(f"{tag} has the value '{text or '?'}', which is not a number; correct it")
            values.append(value)
        return np.array(values)

    def number(self, tag: str) -> float | None:
        return float(self.numbers(tag, 0.0)[0]) if self.column(tag) else None


def _number(text: str) -> float:
    if fraction := re.fullmatch(r"([-+]?\d{1,3})/([1-9]\d?)", text):
        return int(fraction[1]) / int(fraction[2])
    return gemmi.cif.as_number(text)


def _with_quotes(text: str) -> Iterator[str]:
    """The lines, with quotes around the phrases and operations that people leave bare."""
    in_text_field = False
    for line in text.split("\n"):
        in_text_field ^= line.startswith(";")
        bare = None if in_text_field else _UNQUOTED_PHRASE.fullmatch(line) or _BARE_OPERATION.fullmatch(line)
        yield f"{bare[1]}'{bare[2]}'" if bare else line


def blocks_of(text: str) -> list[Block]:
    # gemmi takes only ASCII outside quotes, and nothing else bears on a structure.
    plain = "\n".join(_with_quotes(text)).encode("ascii", "replace").decode()
    start = re.search(r"^\s*data_", plain, re.IGNORECASE | re.MULTILINE)
    plain = "\n" * plain.count("\n", 0, start.start()) + plain[start.start() :] if start else "data_ " + plain
    try:
        return [Block(block) for block in gemmi.cif.read_string(plain + "\n", check_level=0)]
    except (ValueError, RuntimeError) as error:
        reason = re.sub(r"^\w+:(\d+):\S*", r"line \1:", " ".join(str(error).split()))
        raise CifError(f"not a valid CIF ({reason[:150]}); correct it") from None
