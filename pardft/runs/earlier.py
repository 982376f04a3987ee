"""The earlier run that a pw.x input refers to by its prefix, and what the input takes from that."""

import os
from contextlib import suppress
from pathlib import Path

import numpy as np

from pardft.errors import InputError
from pardft.input.reading import take_geometry
from pardft.input.source import Source, stored_source
from pardft.output.folder import OutputFolder
from pardft.registry import task_named
from pardft.storage.checkpoint import is_checkpoint, stored_summary
from pardft.units import ANGSTROM

_OF_THE_GROUND_STATE = ("kpoints", "occupations", "spin", "symmetry", "exchange")
_PLACES = ("cell", "positions", "fractional_positions")


def as_seen_from(folder: Path, prefix: Path) -> str:
    """For a checkpoint in that folder. A relative prefix stays relative, so that the whole tree may be moved."""
    return str(prefix) if prefix.is_absolute() else os.path.relpath(prefix.resolve(), folder.resolve())


def _has_the_atoms(path: Path, source: Source) -> bool:
    return bool(stored_summary(path)["identity"]["species"] == source.table["structure"]["species"])


def _with_the_prefix(source: Source, near: list[Path]) -> Path | None:
    """The newest checkpoint of these atoms under the input's prefix, among the output folders in or beside `near`."""
    assert source.directives.prefix is not None
    wanted, found = source.directives.prefix.resolve(), dict[Path, float]()
    for folder in {folder.resolve() for folder in near}:
        for pattern in ("*/checkpoint.h5", "../*.pardft/checkpoint.h5", "../*/*.pardft/checkpoint.h5"):
            with suppress(OSError):
                found |= {path.resolve(): path.stat().st_mtime for path in folder.glob(pattern)}
    for path in sorted(found, key=found.__getitem__, reverse=True):
        with suppress(InputError):  # other people's files, or damaged ones
            prefix = stored_summary(path).get("prefix")
            if prefix and (path.parent / prefix).resolve() == wanted and _has_the_atoms(path, source):
                return Path(os.path.relpath(path))
    return None


def find_earlier_run(source: Source, input_path: Path, output: OutputFolder) -> Path | None:
    """The output folder's own checkpoint comes first, unless that only followed a ground state itself."""
    own = output.checkpoint if is_checkpoint(output.checkpoint) and _has_the_atoms(output.checkpoint, source) else None
    if own and not task_named(stored_source(own).task_name).is_spectrum:
        return own
    return _with_the_prefix(source, [Path(), input_path.parent, output.path.resolve().parent]) or own


def has_moved_its_atoms(path: Path) -> bool:
    return task_named(stored_source(path).task_name).moves_atoms


def _geometry(source: Source) -> np.ndarray:
    keys = source.settings().structure
    assert keys.cell is not None
    fractional = keys.fractional_positions
    return np.vstack([keys.cell, keys.positions if fractional is None else fractional @ keys.cell])  # type: ignore[list-item]


def take_structure(source: Source, path: Path, last: bool = True) -> Source:
    """Give the source the cell and positions with which a run ended, or else those with which it began."""
    earlier = stored_source(path)
    if last and has_moved_its_atoms(path):
        take_geometry(earlier, path)
    mine, theirs = _geometry(source), _geometry(earlier)
    distance = np.abs(mine - theirs).max() / ANGSTROM
    if any(f"structure.{name}" in source.overrides for name in ("file", *_PLACES)):
        return source
    if np.abs(np.linalg.solve(mine[:3], theirs[:3]) - np.eye(3)).max() > 0.25:  # its k-points would mean other things
        source.warnings.append(f"the structure is this input's, since {path} has quite another cell")
        return source
    for name in _PLACES:
        if name in earlier.table["structure"]:
            source.set(f"structure.{name}", earlier.table["structure"][name])
    if distance > 1e-4:
        said = source.notes if source.directives.positions_from == "file" else source.warnings
        said.append(f"as in pw.x, the structure is that of {path}, which is up to {distance:.3g} Å from this input's")
    return source


def take_ground_state(source: Source, path: Path) -> None:
    """The keys that a `bands` or `nscf` input leaves to the run before it."""
    earlier = stored_source(path).table
    own, own_moments = source.table.get("spin", {}), source.table["structure"].get("moments")
    for name in _OF_THE_GROUND_STATE:
        source.set(name, earlier.get(name, source.table.get(name, {}) if name in ("spin", "exchange") else {}))
    source.set("structure.moments", earlier["structure"].get("moments"))
    kinds = [[bool(keys.get(name)) for name in ("orbit", "noncollinear")] for keys in (own, source.table["spin"])]
    if own.get("noncollinear") and kinds[0] != kinds[1]:
        has_moments = own.get("polarized") or not source.table["spin"].get("polarized")
        source.set("spin", own if has_moments else source.table["spin"] | {"noncollinear": True, "orbit": own["orbit"]})
        source.set("structure.moments", own_moments if has_moments else earlier["structure"].get("moments"))
        source.set("occupations.bands", None)
        source.warnings.append(
            f"{path} has another kind of spin, so the ground state is solved again with this input's"
        )
    for key, value in source.overrides.items():
        if key.partition(".")[0] in _OF_THE_GROUND_STATE or key == "structure.moments":
            source.set(key, value)
    source.notes.append(f"the ground state has the k-points, occupations and spin of {path}")
