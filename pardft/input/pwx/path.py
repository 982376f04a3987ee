"""An input of neb.x: a namelist for the path, and a pw.x input with the positions of several images."""

import re
from itertools import pairwise

from pardft.errors import InputError, suggestion
from pardft.input.pwx.keywords import convert
from pardft.input.pwx.reader import read_pwx
from pardft.input.pwx.syntax import Entries, Fault, read_namelist
from pardft.input.source import Source

_MARK = re.compile(
    r"^[ \t]*(BEGIN\w*|END(?:_\w+)?|(?:FIRST|INTERMEDIATE|LAST)_IMAGE|CLIMBING_IMAGES)[ \t]*(?:[!#].*)?$", re.I | re.M
)
SUPPORTED = "string_method restart_mode nstep_path num_of_images ci_scheme first_last_opt minimum_image path_thr"
IGNORED = "opt_scheme ds k_max k_min use_freezing temp_req"  # they steer neb.x's own optimisers and springs
REFUSED = "use_masses lfcp lfcpopt"  # unless they are false


def is_path_input(text: str) -> bool:
    return bool(re.search(r"^[ \t]*BEGIN_PATH_INPUT\b", text, re.I | re.M))


def _pieces(text: str) -> list[tuple[str, str]]:
    """Each mark, with the text up to the next."""
    marks = list(_MARK.finditer(text))
    ends = pairwise([0, *(mark.start() for mark in marks), len(text)])
    names = ["", *(mark[1].upper() for mark in marks)]
    return [(name, _MARK.sub("", text[start:end])) for name, (start, end) in zip(names, ends, strict=True)]


def _only(pieces: list[tuple[str, str]], kept: list[int]) -> str:
    """With the other pieces as blank lines, so that messages have the file's line numbers."""
    return "".join(piece if place in kept else "\n" * piece.count("\n") for place, (_, piece) in enumerate(pieces))


def _path_keywords(text: str, notes: list[str]) -> Entries:
    entries: Entries = {}
    if not (opening := re.search(r"^[ \t]*[&$]path\b", text, re.I | re.M)):
        raise Fault(0, "&PATH is missing; add it after BEGIN_PATH_INPUT")
    read_namelist(text, opening.end(), "path", 1 + text.count("\n", 0, opening.end()), entries)
    known = f"{SUPPORTED} {IGNORED} {REFUSED}".split()
    for (name, index), entry in entries.items():
        if name not in known:
            raise Fault(entry.line, f"unknown keyword {name}; {suggestion(name, known)}")
        if index > 1:
            raise Fault(entry.line, f"{name} takes one value, but '{entry.value}' follows (is an = missing?)")
        if name in REFUSED.split() and convert(name, entry, bool):
            raise Fault(entry.line, f"{name} is not supported; remove it, or use neb.x")
    if ignored := [name for name, _ in entries if name in IGNORED.split()]:
        notes.append(f"ignored, as they only steer neb.x: {', '.join(ignored)}")
    return entries


def _translate(source: Source, entries: Entries) -> None:
    def get(name: str, default: object) -> object:
        return convert(name, entries[name, 1], type(default)) if (name, 1) in entries else default

    def choose(name: str, meanings: dict[str, bool]) -> bool:
        if (word := str(get(name, next(iter(meanings)))).lower()) not in meanings:
            raise Fault(entries[name, 1].line, f"{name} = '{word}' is not supported; choose from {', '.join(meanings)}")
        return meanings[word]

    choose("string_method", {"neb": True})
    source.directives.restart = choose("restart_mode", {"from_scratch": False, "restart": True})
    source.set("task", "neb")
    source.set("neb.interpolation", "linear")
    source.set("neb.climb", choose("ci_scheme", {"no-ci": False, "auto": True}))
    keys = {"images": ("num_of_images", 0), "steps": ("nstep_path", 1), "force": ("path_thr", 0.05)}
    keys |= {"relax_ends": ("first_last_opt", False), "nearest": ("minimum_image", False)}
    for key, (name, default) in keys.items():
        source.set(f"neb.{key}", get(name, default), f"{source.name}, {name}")


def read_path(text: str, name: str) -> Source:
    pieces = _pieces(text)
    engine, images, path = (
        [place for place, (mark, _) in enumerate(pieces) if re.fullmatch(kind, mark)]
        for kind in ("BEGIN_ENGINE_INPUT|END_POSITIONS", r"\w+_IMAGE", "BEGIN_PATH_INPUT")
    )
    marks = [pieces[place][0] for place in images]
    if marks != ["FIRST_IMAGE", *["INTERMEDIATE_IMAGE"] * (len(marks) - 2), "LAST_IMAGE"]:
        raise InputError(f"{name}: the positions need one FIRST_IMAGE, then any INTERMEDIATE_IMAGE, and one LAST_IMAGE")
    source, *others = (read_pwx(_only(pieces, [*engine, image]), name) for image in images)
    try:
        _translate(source, _path_keywords(_only(pieces, path), source.notes))
    except Fault as fault:
        raise InputError(fault.located(name)) from None
    if any(mark == "CLIMBING_IMAGES" for mark, _ in pieces):
        source.warnings.append("the card CLIMBING_IMAGES has no effect without CI_scheme = 'manual'")
    first, *structures = (each.table["structure"] for each in (source, *others))
    if any(each["species"] != first["species"] for each in structures):
        raise InputError(f"{name}: the images differ in their atoms; give the same ones in the same order")
    if any(each.get("fixed_axes", first.get("fixed_axes")) != first.get("fixed_axes") for each in structures):
        source.warnings.append("as in neb.x, the first image alone says which atoms are fixed")
    source.set("neb.through_positions", [each["positions"] for each in structures[:-1]] or None)
    source.set("neb.final_positions", structures[-1]["positions"])
    return source
