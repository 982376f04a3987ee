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
from typing import Any, NamedTuple

from pardft import __version__
from pardft.atom.configuration import parse_configuration
from pardft.errors import InputError
from pardft.pseudo.recipe import Channel, Recipe
from pardft.pseudo.write import format_upf
from pardft.timing import timed
from pardft.xc.catalogue import depends_on_orbitals, for_its_potentials, functional, parent_of

LIBRARY_PREFIX = "library "  # of the name that stands in for a file's
NORM_CONSERVING, PAW, LOCAL = "norm-conserving", "paw", "local"
VERSIONS = (1, 2, 3)  # a released table is never changed or removed; each has only what differs from the one before
_FIRST_VERSIONS = {NORM_CONSERVING: 1, PAW: 3}


@cache
def _table(version: int, kind: str) -> dict[str, Any]:
    name = f"recipes-{version}{'-paw' * (kind == PAW)}.toml"
    own = tomllib.loads(files("pardft.pseudo").joinpath(name).read_text())
    before = {} if version == _FIRST_VERSIONS[kind] else _table(version - 1, kind)
    return {element: before.get(element, {}) | own.get(element, {}) for element in before | own}


def _entry(element: str, version: int, kind: str) -> dict[str, Any]:
    if version not in VERSIONS:
        raise InputError(f"there is no version {version} of the library; this pardft has {list(VERSIONS)}")
    if version < _FIRST_VERSIONS[kind]:
        raise InputError(
            f"version {version} of the library has no PAW data; leave out pseudopotentials.kind or .library"
        )
    if element not in _table(version, kind):
        has = "the library has H to Pu" if version > 2 else f"version {version} of the library has H to Ba and Hf to Bi"
        raise InputError(
            f"{has}, but no pseudopotential for {element}; give a file with --pseudo-dir or pseudopotentials.files"
        )
    return _table(version, kind)[element]


def library_recipe(
    element: str, version: int = VERSIONS[-1], relativistic: bool = True, kind: str = NORM_CONSERVING
) -> Recipe:
    entry = _entry(element, version, kind)
    return Recipe(
        element,
        parse_configuration(entry["valence"]),
        tuple(Channel(radius, tuple(energies), *rest) for radius, energies, *rest in entry["channels"]),
        local_radius=entry["local_radius"],
        core_radius=entry["core_radius"],
        scheme=PAW if kind == PAW else "oncv",
        relativistic=relativistic,
        hund_core=entry.get("hund_core", False),
        local_energy=entry.get("local_energy"),
    )


def library_cutoff(element: str, version: int, kind: str, precision: str) -> float:
    """In hartree."""
    return float(_entry(element, version, kind)["cutoffs"][precision])


def usual_kind(version: int, xc: str) -> str:
    """PAW, where the version has it and the functional can use it: hybrids and meta-GGAs cannot."""
    return PAW if version >= _FIRST_VERSIONS[PAW] and not depends_on_orbitals(xc) else NORM_CONSERVING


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


class Request(NamedTuple):
    """All that decides one of the library's potentials."""

    element: str
    version: int
    kind: str
    xc: str
    alpha: float = 0.7
    relativistic: bool = True
    spin_orbit: bool = False

    @property
    def recipe(self) -> Recipe:
        """A meta-GGA may have a partial core of its own, and exact exchange has none."""
        recipe, own = library_recipe(self.element, self.version, self.relativistic, self.kind), functional(self.xc)
        if own.exact and own.local:
            return replace(recipe, core_radius=0.0, hund_core=False)
        is_meta = own.uses_kinetic and not own.exact
        return replace(recipe, core_functional=self.xc if recipe.hund_core and is_meta else None)

    @property
    def name(self) -> str:
        """What stands in for the name of a file."""
        if self.kind == LOCAL:
            return f"{LIBRARY_PREFIX}{self.version}: {self.element}, evanescent core, {parent_of(self.xc)}"
        details = [
            self.element,
            *["PAW"] * (self.kind == PAW),
            for_its_potentials(self.xc) + f" {self.alpha:g}" * (self.xc == "xalpha"),
        ]
        details += ["not relativistic"] * (not self.relativistic)
        details += [f"core for {self.xc}"] * bool(self.recipe.core_functional)
        details += ["spin-orbit"] * self.spin_orbit
        return f"{LIBRARY_PREFIX}{self.version}: {', '.join(details)}"


@timed("making pseudopotentials")
def library_file(request: Request) -> str:
    """The text of a UPF file."""
    if request.kind == LOCAL:
        from pardft.pseudo.generator.models import USUAL_DECAY, model_potential
        from pardft.pseudo.generator.stabilized import stable_radius

        radius = stable_radius(request.element, USUAL_DECAY)
        pseudo, _ = model_potential(
            request.element, "evanescent", functional(parent_of(request.xc), request.alpha), radius, USUAL_DECAY
        )
        return format_upf(pseudo, f"pardft {__version__}: {request.name}", False, 0)
    recipe, xc = request.recipe, for_its_potentials(request.xc)
    cutoff = library_cutoff(request.element, request.version, request.kind, "normal")
    if request.spin_orbit and not request.relativistic:
        raise InputError("spin-orbit coupling needs relativistic potentials; leave out pseudopotentials.relativistic")
    digest = _digest(repr((recipe, cutoff, request.alpha, __version__)))[:12]
    path = _cache_folder() / f"{request.element}-{xc}-{digest}{'-so' * request.spin_orbit}.upf"
    with suppress(OSError, ValueError):
        text, _, signature = path.read_text().rpartition("<!-- ")
        if signature.startswith(_digest(text)):
            return text

    from pardft.pseudo.generator.checks import without_ghosts
    from pardft.pseudo.generator.spin_orbit import spin_orbit_coupling

    made = without_ghosts(recipe, functional(xc, request.alpha))
    pseudo = replace(made.pseudo, spin_orbit=spin_orbit_coupling(made)) if request.spin_orbit else made.pseudo
    description = f"pardft {__version__}, library {request.version}: {made.recipe}"
    text = format_upf(pseudo, description, request.relativistic, cutoff)
    with suppress(OSError):
        _store(path, text)
    return text
