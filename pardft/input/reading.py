"""From the user's files to one self-contained input."""

import json
import os
import re
import tomllib
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from pardft.arrays import Table
from pardft.crystal.elements import SYMBOLS, element_of
from pardft.errors import InputError
from pardft.input.pwx.path import is_path_input, read_path
from pardft.input.pwx.physics import apply_exchange_keywords
from pardft.input.pwx.reader import is_pwx_input, read_pwx
from pardft.input.schema import ORBITALS, Settings
from pardft.input.source import Source, stored_source
from pardft.input.standardize import standardize
from pardft.input.structures import read_structure
from pardft.pseudo.library import LIBRARY_PREFIX, LOCAL, NORM_CONSERVING, VERSIONS, Request, library_file, usual_kind
from pardft.pseudo.read import SUFFIXES, parse_pseudopotential
from pardft.registry import TASKS, task_named
from pardft.storage.checkpoint import is_checkpoint, stored_geometry
from pardft.text import decode, read_bytes, read_text
from pardft.timing import timed
from pardft.units import ANGSTROM

_DECIDING_ON_MAGNETISM = ("structure.moments", "spin.total_moment", "spin.polarization")


def _parse(path: Path) -> Source:
    if is_checkpoint(path):
        return stored_source(path)
    text = decode(read_bytes(path))
    is_toml = path.name.lower().removesuffix(".txt").endswith(".toml")
    if is_path_input(text):
        return read_path(text, str(path))
    if is_pwx_input(text):
        return read_pwx(text, str(path))
    if is_toml or re.search(r"^\s*(\[\s*structure\s*\]|structure\.\w+\s*=)", text, re.MULTILINE):
        try:
            return Source(str(path), tomllib.loads(text))
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path}: not valid TOML: {error}; correct that line (text needs plain quotes)") from None
    return Source(str(path), {"structure": {"file": str(path)}})


def _candidates(name: str, folder: Path) -> list[Path]:
    """A relative path is tried from the working directory, then from the input's folder."""
    path = Path(os.path.expanduser(name))
    return list(dict.fromkeys([path, folder / path]))


def _first_file(candidates: list[Path], what: str, remedy: str) -> Path:
    for candidate in candidates:
        if os.path.exists(candidate) and not os.path.isdir(candidate):
            return candidate
    raise InputError(f"{what} was not found (tried {', '.join(map(str, candidates))}); {remedy}")


def _file_of_element(species: str, folders: list[Path]) -> Path | None:
    """The one file that is named after the element, such as Si.upf or Si_ONCV_PBE-1.2.upf."""
    pattern = re.compile(rf"{element_of(species)}([._-].*)?({'|'.join(map(re.escape, SUFFIXES))})(\.gz)?", re.I)
    for folder in filter(os.path.isdir, folders):
        found = sorted(name for name in os.listdir(folder) if pattern.fullmatch(name))
        if len(found) > 1:
            raise InputError(
                f"{folder} has several files for {species} ({', '.join(found)}); name one in "
                f"pseudopotentials.files.{species}"
            )
        if found:
            return folder / found[0]
    return None


def _library_request(settings: Settings, species: str) -> Request:
    keys, xc = settings.pseudopotentials, settings.xc or "pbe"
    version, task = keys.library or VERSIONS[-1], task_named(settings.task)
    usual = NORM_CONSERVING if task.conserves_norms(settings) else usual_kind(version, xc)
    return Request(
        element_of(species) or species,
        version,
        keys.kind or (LOCAL if settings.kinetic != "orbitals" else usual),
        xc,
        settings.alpha,
        keys.relativistic,
        bool(settings.spin.orbit) or task.turns_on_spin_orbit,
    )


def _is_outdated(source: Source, settings: Settings, species: str) -> bool:
    """Whether a checkpoint's potential is from the library, but for other settings than those now given."""
    name = source.pseudo_files[species][0]
    return name.startswith(LIBRARY_PREFIX) and name != _library_request(settings, species).name


def _from_library(source: Source, settings: Settings, species: str) -> None:
    request = _library_request(settings, species)
    source.pseudo_files[species] = request.name, library_file(request)
    source.set("pseudopotentials.library", request.version)
    source.set("xc", request.xc)
    user = f"this kind of {settings.task}" if task_named(settings.task).conserves_norms(settings) else request.xc
    note = f"{user} cannot use PAW data, so the library's norm-conserving potentials serve"
    if (
        request.kind not in (usual_kind(request.version, "pbe"), LOCAL)
        and not settings.pseudopotentials.kind
        and note not in source.notes
    ):
        source.notes.append(note)


def _include_pseudopotentials(source: Source, folder: Path, pseudo_dir: Path | None) -> None:
    settings = source.settings()
    keys, labels = settings.pseudopotentials, dict.fromkeys(settings.structure.species or ())
    in_input = [] if keys.directory is None else _candidates(keys.directory, folder)
    folders = [pseudo_dir] if pseudo_dir else in_input
    files = keys.files or {}
    for unused in files.keys() - labels.keys() - set(map(element_of, labels)):
        source.warnings.append(f"pseudopotentials.files names {unused}, which is not in the structure")
    remedy = "say where it is with --pseudo-dir"
    if settings.basis.kind == ORBITALS:  # a checkpoint's own from the library say nothing that the input does not
        source.pseudo_files = {
            s: file for s, file in source.pseudo_files.items() if not file[0].startswith(LIBRARY_PREFIX)
        }
    for species in labels:
        if name := files.get(species) or files.get(element_of(species) or ""):
            defaults = [Path(), folder, *(Path(d) for d in [os.environ.get("ESPRESSO_PSEUDO")] if d)]
            candidates = [place / os.path.expanduser(name) for place in folders or defaults]
            path: Path | None = _first_file(candidates, f"{source.name}: the pseudopotential {name}", remedy)
        elif species in source.pseudo_files and not (folders or _is_outdated(source, settings, species)):
            continue
        elif not folders:
            if settings.basis.kind != ORBITALS:
                _from_library(source, settings, species)
            continue
        elif not (path := _file_of_element(species, folders)):
            looked = f" in {' or '.join(map(str, folders))}"
            raise InputError(
                f"{source.name}: no pseudopotential for {species}{looked}; give a folder with --pseudo-dir, or set "
                f"pseudopotentials.files.{species}"
            )
        assert path is not None
        source.pseudo_files[species] = str(path), read_text(path)
    if (
        keys.kind
        and settings.basis.kind != ORBITALS
        and not any(name.startswith(LIBRARY_PREFIX) for name, _ in source.pseudo_files.values())
    ):
        source.warnings.append("pseudopotentials.kind has no effect, since no potential is from the library")
    for key in ("directory", "files"):
        source.table.get("pseudopotentials", {}).pop(key, None)


def fill_in(source: Source, keys: Table, origin: str) -> None:
    """Take what a structure says, by dotted keys, as far as the input does not say otherwise."""
    given = source.settings()
    overruled = {
        "structure.moments": given.spin.polarization is not None,
        "structure.fixed_directions": source.has("structure.fixed_axes"),
        "spin.total_moment": given.spin.polarized is False or given.occupations.values is not None,
        "spin.polarized": any(map(source.has, _DECIDING_ON_MAGNETISM)),
    }
    for key, value in keys.items():
        section = key.partition(".")[0]
        is_for_another_task = section in TASKS and section != given.task
        if not (source.has(key) or overruled.get(key) or is_for_another_task):
            source.set(key, value)
            if not key.startswith("structure.") and value is not True:
                shown = "" if isinstance(value, list) else f" = {json.dumps(value)}"
                source.notes.append(f"{key}{shown} comes from {origin}")


def _include_structure(source: Source, folder: Path) -> None:
    keys = source.settings().structure
    if keys.file is None:
        return
    if any(part is not None for part in (keys.cell, keys.species, keys.positions, keys.fractional_positions)):
        raise InputError(f"{source.where('structure.file')}: give a file, or cell, species and positions; not both")
    path = _first_file(_candidates(keys.file, folder), f"{source.name}: the structure file", "correct structure.file")
    del source.table["structure"]["file"]
    source.libraries |= {"ase"}
    vacuum = task_named(source.task_name).vacuum
    fill_in(source, read_structure(path, source.notes, source.warnings, vacuum), str(path))


def take_geometry(source: Source, path: Path) -> None:
    """Put the atoms where a checkpoint has them. Directions along which they are fixed follow the cell."""
    keys, (cell, positions) = source.settings().structure, stored_geometry(path)
    if keys.fixed_directions is not None and keys.cell is not None:
        atoms, directions = keys.fixed_directions[:, :1], keys.fixed_directions[:, 1:]
        turned = directions @ np.linalg.solve(cell, keys.cell).T
        source.set("structure.fixed_directions", np.hstack([atoms, turned]).tolist())
    source.set("structure.cell", (cell / ANGSTROM).tolist())
    source.set("structure.positions", (positions / ANGSTROM).tolist())


def _go_on_from_moved_atoms(source: Source, path: Path) -> None:
    """Another task on the checkpoint of a relaxation or of dynamics is meant for the atoms as they were left."""
    earlier = stored_source(path)
    stored, name, task = earlier.table, earlier.task_name, task_named(earlier.task_name)
    places = ("cell", "positions", "fractional_positions")
    untouched = all(source.table["structure"].get(key) == stored["structure"].get(key) for key in places)
    if task.moves_atoms and source.task_name != name and untouched:
        take_geometry(source, path)
        for key in filter(source.has, task.not_handed_on):
            source.set(key, None)
        source.notes.append(f"the structure is the last one of the task {name} in {path}")


def complete(source: Source, folder: Path, pseudo_dir: Path | None = None) -> Source:
    """With the structure and the pseudopotentials inside it, so that it needs no other file."""

    def read(name: str, key: str) -> Table:
        path = _first_file(_candidates(name, folder), f"{source.name}: the structure file {name}", f"correct {key}")
        return read_structure(path, [], source.warnings)

    _include_structure(source, folder)
    standardize(source)
    task_named(source.task_name).include(source, read)
    settings = source.settings()
    # Diffraction needs only the elements, but a label such as Cup or X1 leaves its element to the file.
    needs_the_elements = settings.pseudopotentials.files and not _labels_are_plain(settings)
    if task_named(settings.task).has_electrons or needs_the_elements:
        _include_pseudopotentials(source, folder, pseudo_dir)
    if source.directives.prefix:
        _complete_as_pwx(source)
    return source


def _complete_as_pwx(source: Source) -> None:
    """What a pw.x input means once its files are known."""
    pseudos = [parse_pseudopotential(text, name) for name, text in source.pseudo_files.values()]
    settings = source.settings()
    apply_exchange_keywords(source, settings.xc or next(filter(None, (pseudo.functional for pseudo in pseudos)), "pbe"))
    if settings.basis.kind == ORBITALS:
        return
    if not settings.basis.cutoff and not any(pseudo.suggested_cutoffs[0] for pseudo in pseudos) and pseudos:
        raise InputError(f"{source.name}: ecutwfc is missing, and the pseudopotential files suggest none; add it")
    if settings.basis.cutoff and not settings.basis.density_cutoff and any(p.augmentation is not None for p in pseudos):
        source.set("basis.density_cutoff", f"{4 * settings.basis.cutoff!r} Ha")


def _labels_are_plain(settings: Settings) -> bool:
    return all(re.match("[A-Za-z]*", label)[0] in SYMBOLS[1:] for label in settings.structure.species or ())  # type: ignore[index]


@timed("reading the input")
def read_input(
    path: Path, overrides: Iterable[str | tuple[str, object]], pseudo_dir: Path | None, continued: Path | None = None
) -> Source:
    """An override is `KEY=VALUE`, or a dotted key with its value.

    If the checkpoint that is to be `continued` exists, its version of the library serves in place of the newest.
    """
    source = _parse(path)
    for override in overrides:
        if isinstance(override, str):
            source.override(override)
        else:
            source.replace(*override, f"the setting {override[0]}")
    if continued and is_checkpoint(continued) and source.settings().pseudopotentials.library is None:
        source.set(
            "pseudopotentials.library", stored_source(continued).table.get("pseudopotentials", {}).get("library")
        )
    if is_checkpoint(path):
        _go_on_from_moved_atoms(source, path)
    return complete(source, path.parent, pseudo_dir)
