"""pardft's own pseudopotentials: made from a table of recipes at first use, for the functional in use, and cached."""

import hashlib
import os
import tempfile
import tomllib
from contextlib import suppress
from dataclasses import replace
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

from pardft import __version__
from pardft.atom.configuration import parse_configuration
from pardft.errors import InputError
from pardft.pseudo.recipe import Channel, Recipe
from pardft.pseudo.write import format_upf
from pardft.xc.catalogue import functional, parent_of

LIBRARY_PREFIX = "library "  # of the name that stands in for a file's
VERSIONS = (1, 2)  # a released table is never changed or removed; each has only what differs from the one before


@cache
def _table(version: int) -> dict[str, Any]:
    own = tomllib.loads(files("pardft.pseudo").joinpath(f"recipes-{version}.toml").read_text())
    return own if version == 1 else {name: entry | own.get(name, {}) for name, entry in _table(version - 1).items()}


def _entry(element: str, version: int) -> dict[str, Any]:
    if version not in VERSIONS:
        raise InputError(f"there is no version {version} of the library; this pardft has {list(VERSIONS)}")
    if element not in _table(version):
        raise InputError(
            f"the library has H to Ba and Hf to Bi, but no pseudopotential for {element}; give a file with "
            "--pseudo-dir or pseudopotentials.files"
        )
    return _table(version)[element]


def library_elements() -> list[str]:
    return list(_table(VERSIONS[-1]))


def library_recipe(element: str, version: int = VERSIONS[-1], relativistic: bool = True) -> Recipe:
    entry = _entry(element, version)
    return Recipe(
        element,
        parse_configuration(entry["valence"]),
        tuple(Channel(radius, tuple(energies), q, terms) for radius, energies, q, terms in entry["channels"]),
        local_radius=entry["local_radius"],
        core_radius=entry["core_radius"],
        relativistic=relativistic,
        hund_core=entry.get("hund_core", False),
    )


def library_cutoff(element: str, version: int, precision: str) -> float:
    """In hartree."""
    return float(_entry(element, version)["cutoffs"][precision])


def _cache_folder() -> Path:
    default = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("PARDFT_CACHE") or Path(default, "pardft"), "pseudopotentials")


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _store(path: Path, text: str) -> None:
    """Under a name of its own first, so that jobs which start together never see part of a file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        Path(folder, path.name).write_text(f"{text}<!-- {_digest(text)} -->\n")
        Path(folder, path.name).replace(path)


def _for_functional(element: str, version: int, xc: str, relativistic: bool) -> tuple[Recipe, str]:
    """The recipe, and the LDA or GGA that it is made with. A meta-GGA may have a partial core of its own."""
    recipe, own = library_recipe(element, version, relativistic), functional(xc)
    is_meta = own.uses_kinetic and not own.exact
    return replace(recipe, core_functional=xc if recipe.hund_core and is_meta else None), parent_of(xc)


def library_name(element: str, version: int, xc: str, alpha: float, relativistic: bool) -> str:
    """What stands in for the name of a file."""
    recipe, parent = _for_functional(element, version, xc, relativistic)
    details = [parent + f" {alpha:g}" * (xc == "xalpha")] + ["not relativistic"] * (not relativistic)
    return f"{LIBRARY_PREFIX}{version}: " + ", ".join(
        [element, *details, *[f"core for {xc}"] * bool(recipe.core_functional)]
    )


def library_file(element: str, version: int, xc: str, alpha: float, relativistic: bool) -> str:
    """The text of a UPF file."""
    recipe, xc = _for_functional(element, version, xc, relativistic)
    path = _cache_folder() / f"{element}-{xc}-{_digest(repr((recipe, alpha, __version__)))[:12]}.upf"
    with suppress(OSError, ValueError):
        text, _, signature = path.read_text().rpartition("<!-- ")
        if signature.startswith(_digest(text)):
            return text

    from pardft.pseudo.generator.checks import without_ghosts

    made = without_ghosts(recipe, functional(xc, alpha))
    description = f"pardft {__version__}, library {version}: {made.recipe}"
    text = format_upf(made.pseudo, description, relativistic, library_cutoff(element, version, "normal"))
    with suppress(OSError):
        _store(path, text)
    return text
