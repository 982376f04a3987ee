"""A state from a checkpoint: to continue its run, or to start another calculation of the same atoms."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pardft.arrays import Array
from pardft.io import store
from pardft.io.checkpoint import open_checkpoint, stored_json
from pardft.planewave.basis import Basis
from pardft.planewave.field import Field
from pardft.planewave.orbitals import Channel, Orbitals
from pardft.planewave.sphere import miller_keys
from pardft.scf.guess import atomic_density, has_lost_its_moments, rebonded
from pardft.scf.mixing import Mixer
from pardft.scf.occupations import fill
from pardft.scf.problem import KohnSham
from pardft.scf.state import State
from pardft.timing import timed

_SAME_PLACE = 1e-4  # bohr


def _gather(group: Any, data: Any, rows: range, columns: range, wanted: Array) -> Array:
    """Rows of `data` at the wanted Miller indices (3, n), with zeros where the file has none. Read piece by piece."""
    result, keys = np.zeros((len(rows), wanted.shape[1]), data.dtype), miller_keys(wanted)
    step = max(1, store.PIECE_BYTES // (max(len(rows), 3) * data.dtype.itemsize))
    for first in range(columns.start, columns.stop if len(keys) else 0, step):
        stored = miller_keys(group["miller"][:, first : min(first + step, columns.stop)])
        places = np.minimum(np.searchsorted(stored, keys), len(stored) - 1)
        found = stored[places] == keys
        if found.any():
            low, high = places[found].min(), places[found].max() + 1
            result[:, found] = data[rows.start : rows.stop, first + low : first + high][:, places[found] - low]
    return result


def _on_sphere(file: Any, name: str, problem: KohnSham, rows: range | None = None) -> Array:
    data = file[name]
    return _gather(file["density"], data, rows or range(len(data)), range(data.shape[1]), problem.grid.miller)


def _orbitals(file: Any, problem: KohnSham, bands: int) -> dict[Channel, Orbitals]:
    """Those of this pool that the file has: at the same k-point, and real or complex alike."""
    group, summary = file["orbitals"], stored_json(file, "summary")
    points, offsets, counts = file["kpoints"][()], group["offsets"][()], group["counts"][()]

    def read(basis: Basis, spin: int) -> Orbitals | None:
        k = np.abs(points - basis.k).max(axis=1).argmin()
        if np.abs(points[k] - basis.k).max() > 1e-9 or not counts[spin, k] or summary["real_orbitals"] != basis.real:
            return None
        rows = range(spin * summary["bands"], spin * summary["bands"] + min(counts[spin, k], bands))
        return Orbitals(basis, _gather(group, group["coefficients"], rows, range(*offsets[k : k + 2]), basis.miller))

    found = {channel: read(basis, min(channel.spin, len(counts) - 1)) for channel, basis in problem.bases.items()}
    return {channel: orbitals for channel, orbitals in found.items() if orbitals is not None}


def _density(file: Any, problem: KohnSham) -> Field:
    group = file["density"]
    coefficients, kinetic = (
        _on_sphere(file, f"density/{name}", problem) if name in group else None for name in ("coefficients", "kinetic")
    )
    assert coefficients is not None
    return Field(problem.grid, coefficients, kinetic, group["matrices"][()] if "matrices" in group else None)


def _restore_history(file: Any, problem: KohnSham, mixer: Mixer) -> None:
    rows = 2 * len(mixer.metric)

    def packed(name: str, index: int | None) -> Array:
        first = rows * (index or 0)
        on_sphere = _on_sphere(file, name, problem, range(first, first + rows)).reshape(2, rows // 2, len(problem.grid))
        if f"{name}_matrices" not in file:
            return on_sphere
        return np.concatenate([on_sphere, file[f"{name}_matrices"][() if index is None else index]], axis=2)

    if "mixer/previous" in file:
        mixer.previous = packed("mixer/previous", None)
    for index in range(len(file.get("mixer/steps", ())) // rows):
        mixer.remember(packed("mixer/steps", index))


@timed("checkpoints")
def resume(path: Path, problem: KohnSham, mixer: Mixer) -> State:
    """The state at which the checkpoint was written, on any layout. The mixer gets its history back."""
    model, bands = problem.model, problem.discretization.bands
    with open_checkpoint(path) as file:
        summary = stored_json(file, "summary")
        bands = max(bands, summary["bands"]) if model.free_occupations else bands
        density = _density(file, problem)
        state = State(
            replace(density, coefficients=problem.symmetric(density.coefficients)),
            bands,
            _orbitals(file, problem, bands),
            summary["iteration"],
            np.inf if summary["error"] is None else summary["error"],
        )
        if summary["symmetry_operations"] != len(problem.discretization.symmetry):
            return state
        if "levels" in file and file["levels"].shape == (model.spins, len(problem.kpoints), bands):
            levels = file["levels"][()]
            filling = fill(model, levels, problem.kpoints.weights, problem.discretization.tetrahedra)
            state = replace(state, levels=levels, filling=filling)
        _restore_history(file, problem, mixer)
    return state


@timed("checkpoints")
def seed(path: Path, problem: KohnSham, same_start: bool = True, follow: bool = False) -> State:
    """A start for another cutoff, k-grid, functional or geometry: atoms at their new places, plus the old bonds.

    The stored magnetisation and Hubbard shells are kept if they came from the `same_start` at the same geometry, or if
    the state is to `follow` the atoms.
    """
    model, bands = problem.model, problem.discretization.bands
    with open_checkpoint(path) as file:
        old = replace(model.structure, cell=file["cell"][()], positions=file["positions"][()])
        if not old.resembles(model.structure):  # as when a task was at one of its free atoms or supercells
            return State(atomic_density(model, problem.atoms), bands)
        stored = _density(file, problem)
        same_state = follow or (same_start and old.is_like(model.structure, _SAME_PLACE))
        if not follow and model.spins == 2:
            same_state = same_state and not has_lost_its_moments(problem, stored)
        orbitals = _orbitals(file, problem, bands) if same_state or not model.has_many_states else {}
        return State(rebonded(problem, old, stored, same_state), bands, orbitals)


def stored_fields(path: Path, problem: KohnSham) -> dict[str, Field]:
    """Those of a task's progress."""
    with open_checkpoint(path) as file:
        return {
            name: Field(problem.grid, _on_sphere(file, f"fields/{name}", problem)) for name in file.get("fields", ())
        }
