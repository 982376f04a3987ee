"""The checkpoint file. `docs/formats.md` describes it; data is stored by Miller index and k-point, never by rank."""

import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from pardft import __version__
from pardft.arrays import Array
from pardft.errors import InputError
from pardft.io.output import refuse_unless_shared
from pardft.io.schema import Table
from pardft.io.source import Source
from pardft.io.store import Block, Distributed, find_damage, is_whole, open_to_read, write_file
from pardft.parallel.comm import Comm
from pardft.planewave.field import Field
from pardft.planewave.orbitals import DOUBLE, SINGLE
from pardft.scf.mixing import Mixer
from pardft.scf.problem import KohnSham
from pardft.scf.state import State
from pardft.timing import timed

FORMAT, VERSION = "pardft checkpoint", 1
_INDEX = np.dtype(np.int32)
_DAMAGE_REMEDY = "use another copy, or start afresh without --restart"


def _as_text(value: Any) -> Array:
    """JSON as bytes of fixed length, which the MPI driver can handle."""
    return np.array(json.dumps(value).encode())


def _density_datasets(problem: KohnSham, state: State, mixer: Mixer, fields: dict[str, Field]) -> Table:
    grid = problem.grid

    def on_sphere(values: Array, dtype: np.dtype) -> Distributed:
        rows = values.reshape(math.prod(values.shape[:-1]), len(grid))
        return Distributed((len(rows), grid.sphere.size), dtype, [Block(0, grid.local.start, rows)])

    datasets: Table = {
        "density/miller": on_sphere(grid.miller, _INDEX),
        "density/coefficients": on_sphere(state.density.coefficients, DOUBLE),
    }
    datasets |= {f"fields/{name}": on_sphere(field.coefficients, DOUBLE) for name, field in fields.items()}
    if state.density.kinetic is not None:
        datasets["density/kinetic"] = on_sphere(state.density.kinetic, DOUBLE)
    if state.density.matrices is not None:
        datasets["density/matrices"] = state.density.matrices
    if mixer.previous is not None and not state.converged:
        for name, packed, dtype in (("previous", mixer.previous, DOUBLE), ("steps", mixer.steps, SINGLE)):
            if len(packed):
                datasets[f"mixer/{name}"] = on_sphere(packed[..., : len(grid)], dtype)
            if len(packed) and packed.shape[-1] > len(grid):
                datasets[f"mixer/{name}_matrices"] = np.ascontiguousarray(packed[..., len(grid) :].real, float)
    return datasets


def _orbital_datasets(problem: KohnSham, state: State, bands: int) -> Table:
    sizes = {
        channel: np.array([basis.sphere.size, len(state.orbitals.get(channel, ()))])
        for channel, basis in problem.bases.items()
    }
    plane_waves, counts = problem.collect(sizes, 2).astype(np.int64).transpose(2, 0, 1)
    offsets = np.concatenate([[0], np.cumsum(plane_waves[0])])
    double = problem.ranks.world.max(int(any(block.precision == DOUBLE for block in state.orbitals.values())))
    miller = Distributed((3, offsets[-1]), _INDEX, [])
    coefficients = Distributed((problem.model.spins * bands, offsets[-1]), DOUBLE if double else SINGLE, [])
    for channel, basis in problem.bases.items():
        column = int(offsets[channel.k]) + basis.local.start
        if channel.spin == 0:
            miller.blocks.append(Block(0, column, basis.miller))
        if channel in state.orbitals:
            coefficients.blocks.append(Block(channel.spin * bands, column, state.orbitals[channel].coefficients))
    return {
        "orbitals/offsets": offsets,
        "orbitals/counts": counts,
        "orbitals/miller": miller,
        "orbitals/coefficients": coefficients,
    }


@timed("checkpoints")
def write_checkpoint(path: Path, source: Source, facts: Table, problem: KohnSham, state: State, mixer: Mixer) -> None:
    """`facts` go into the summary, except for arrays and fields in their `progress`, which are datasets.

    Collective.
    """
    progress = facts.get("progress", {})
    arrays = {name: value for name, value in progress.items() if isinstance(value, np.ndarray)}
    fields = {name: value for name, value in progress.items() if isinstance(value, Field)}
    structure = problem.model.structure
    # An iteration that was interrupted may have added bands.
    bands = int(problem.ranks.world.max(max([state.bands, *map(len, state.orbitals.values())])))
    summary = {
        "pardft_version": __version__,
        **facts,
        "progress": {name: value for name, value in progress.items() if name not in arrays | fields},
        "iteration": state.iteration,
        "converged": state.converged,
        "error": state.error if math.isfinite(state.error) else None,
        "free_energy": state.free_energy if math.isfinite(state.free_energy) else None,
        "bands": bands,
        "real_orbitals": problem.kpoints.is_gamma,
        "symmetry_operations": len(problem.discretization.symmetry),
    }
    datasets: Table = {
        "input": _as_text(source.table),
        "pseudopotentials": _as_text(
            {species: {"name": Path(name).name, "text": text} for species, (name, text) in source.pseudo_files.items()}
        ),
        "summary": _as_text(summary),
        "cell": structure.cell,
        "positions": structure.positions,
        "kpoints": problem.kpoints.points,
        "kpoint_weights": problem.kpoints.weights,
    }
    if state.levels is not None and state.filling is not None:
        datasets |= {"levels": state.levels, "occupations": state.filling.fractions}
    datasets |= _density_datasets(problem, state, mixer, fields) | _orbital_datasets(problem, state, bands)
    datasets |= {f"progress/{name}": value for name, value in arrays.items()}
    write_file(path, problem.ranks.world, {"format": np.bytes_(FORMAT), "format_version": VERSION}, datasets)


def is_checkpoint(path: Path) -> bool:
    """Whether a file is meant to be one, damaged or not."""
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            return file.read(4) == b"\x89HDF" or path.suffix == ".h5"
    except OSError:
        return False


@contextmanager
def open_checkpoint(path: Path) -> Iterator[Any]:
    """The open file, if it is a checkpoint of a known version."""
    try:
        with open_to_read(path) as file:
            if file.attrs.get("format") != FORMAT.encode():
                raise InputError(f"{path} is not a pardft checkpoint; check the path")
            if (version := file.attrs["format_version"]) > VERSION:
                raise InputError(
                    f"{path} has the newer format version {version} (this is {VERSION}); upgrade pardft to read it"
                )
            yield file
    except (OSError, RuntimeError, KeyError, ValueError) as error:
        reason = " ".join(str(error).split())
        raise InputError(f"the checkpoint {path} is damaged or unreadable ({reason}); {_DAMAGE_REMEDY}") from None


def stored_json(file: Any, name: str) -> Any:
    return json.loads(file[name][()])


def stored_summary(path: Path) -> Table:
    with open_checkpoint(path) as file:
        summary: Table = stored_json(file, "summary")
    return summary


@timed("checkpoints")
def verified_summary(path: Path, comm: Comm) -> Table:
    """The summary of a checkpoint in which every checksum is right. Collective."""
    summary = comm.decide(lambda: stored_summary(path))
    refuse_unless_shared(path, f"the checkpoint {path}", comm)
    if damage := find_damage(path, comm):
        raise InputError(f"the checkpoint {path} is damaged ({damage}); {_DAMAGE_REMEDY}")
    return summary


def stored_progress(path: Path) -> tuple[Table, int]:
    """How far the task had come, and how many steps of any kind that took."""
    with open_checkpoint(path) as file:
        summary = stored_json(file, "summary")
        arrays = {name: data[...] for name, data in file.get("progress", {}).items()}
        return summary.get("progress", {}) | arrays, summary.get("steps", summary["iteration"])


def stored_geometry(path: Path) -> tuple[Array, Array]:
    """The cell and the positions of the stored state."""
    with open_checkpoint(path) as file:
        return file["cell"][()], file["positions"][()]


def stored_source(path: Path) -> Source:
    """The input that a checkpoint was made from."""
    with open_checkpoint(path) as file:
        for name in ("input", "pseudopotentials"):
            if not is_whole(file[name]):
                raise ValueError(f"the checksum of {name} is wrong")
        files = {species: (f["name"], f["text"]) for species, f in stored_json(file, "pseudopotentials").items()}
        return Source(str(path), stored_json(file, "input"), pseudo_files=files)
