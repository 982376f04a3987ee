"""The tags of a UPF file. Many such files are not valid XML, so they are matched directly."""

import re
from functools import cached_property

from pardft.arrays import Array
from pardft.text import fortran_floats

_TAG = re.compile(r"""<(/?)\s*(PP_[\w.]+)((?:[^<>"']|"[^"]*"|'[^']*')*+)>""", re.IGNORECASE)
_ATTRIBUTE = re.compile(r"""\b([\w.]+)\s*=\s*(?:"([^"]*)"|'([^']*)')""")
SPIN_ORBIT_TAG = "PP_DIJ_BY_J"  # pardft's own, which other programs pass over

Block = tuple[dict[str, str], str]  # attributes and content


class Blocks:
    """The elements of a file by their names in upper case, in order."""

    def __init__(self, text: str) -> None:
        text = re.sub(r"<PP_INFO\b.*?</PP_INFO\s*>", "", text, count=1, flags=re.DOTALL | re.IGNORECASE)
        text = re.sub(r"<!--.*?(?:-->|\Z)", "", text, flags=re.DOTALL)
        self.all: dict[str, list[Block]] = {}
        opened: dict[str, tuple[dict[str, str], int]] = {}
        for tag in _TAG.finditer(text):
            name = tag[2].upper()
            attributes = {key.lower(): (a or b).strip() for key, a, b in _ATTRIBUTE.findall(tag[3])}
            if tag[1] and name in opened:
                attributes, start = opened.pop(name)
                self.all.setdefault(name, []).append((attributes, text[start : tag.start()]))
            elif tag[3].endswith("/"):
                self.all.setdefault(name, []).append((attributes, ""))
            elif not tag[1]:
                opened[name] = attributes, tag.end()
        if opened:
            raise ValueError(f"<{list(opened)[-1]}> is never closed")
        if re.search(r"<UPF\b", text, re.IGNORECASE) and not re.search(r"</UPF\s*>", text, re.IGNORECASE):
            raise ValueError("<UPF> is never closed")

    def one(self, name: str) -> Block:
        if name not in self.all:
            raise ValueError(f"<{name}> is missing")
        return self.all[name][0]

    def radial(self, name: str) -> Array:
        """A function on the mesh. It may end early if it says so, or else a line that was lost would shift the rest."""
        values, attributes = self.numbers(name), self.one(name)[0]
        announced = [attributes.get(key, "") for key in ("size", "cutoff_radius_index")]
        if len(values) != self.mesh_size and str(len(values)) not in announced:
            raise ValueError(f"<{name}> has {len(values)} values on a mesh of {self.mesh_size}")
        return values

    @cached_property
    def mesh_size(self) -> int:
        return len(self.numbers("PP_R"))

    def numbers(self, name: str) -> Array:
        try:
            return fortran_floats(self.one(name)[1])
        except ValueError as error:
            raise ValueError(f"{error} in <{name}>" if name in self.all else str(error)) from None


def is_true(word: str) -> bool:
    return word.lower().lstrip(".").startswith("t")


def lines_of(text: str) -> list[str]:
    return [line for line in text.split("\n") if line.strip()]
