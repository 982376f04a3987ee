"""From settings to k-points."""

from math import prod

import numpy as np

from pardft.arrays import Array
from pardft.crystal.kpoints import KPoints, grid_for_spacing, monkhorst_pack
from pardft.crystal.structure import Structure
from pardft.crystal.tetrahedra import METHODS, QUADRATIC
from pardft.errors import InputError
from pardft.input.schema import Settings
from pardft.input.source import Source
from pardft.runs.precision import PRECISIONS
from pardft.units import ANGSTROM

MOST_KPOINTS = 1_000_000
_DECOUPLED = 9.99 * ANGSTROM  # of vacuum, across which k-points change a sheet of aluminium by 1.5 meV an atom


def usual_kgrid(settings: Settings, structure: Structure) -> tuple[int, ...]:
    """By its spacing alone."""
    grid = grid_for_spacing(structure, PRECISIONS[settings.precision].k_spacing)
    return tuple(n + n % 2 * (n > 1) for n in grid) if settings.occupations.smearing == QUADRATIC else grid


def is_across_a_vacuum(structure: Structure) -> Array:
    """For each vector, whether the electrons do not feel their images along it."""
    return np.array([structure.vacuum(axis)[1] > _DECOUPLED for axis in range(3)])


def _with_one_across_a_vacuum(structure: Structure, grid: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(np.where(is_across_a_vacuum(structure), 1, grid).tolist())


def spaced_kgrid(structure: Structure, spacing: float) -> tuple[int, ...]:
    return _with_one_across_a_vacuum(structure, grid_for_spacing(structure, spacing))


def build_kpoints(source: Source, settings: Settings, structure: Structure) -> KPoints:
    """All points, before symmetry."""
    keys = settings.kpoints
    if keys.points is not None:
        weights = np.ones(len(keys.points)) if keys.weights is None else keys.weights
        if keys.grid or any(keys.shift):
            raise InputError(f"{source.where('kpoints.points')}: give a list or a grid, not both")
        if len(weights) != len(keys.points) or weights.min() < 0 or weights.sum() <= 0:
            raise InputError(f"{source.where('kpoints.weights')}: give one for each point, none negative, not all 0")
        if np.abs(keys.points).max() > 100:
            raise InputError(f"{source.where('kpoints.points')}: a point is over 100 zones away; check the units")
        return KPoints(keys.points, weights / weights.sum())
    grid = keys.grid
    if grid is None:
        spaced = usual_kgrid(settings, structure)
        grid = _with_one_across_a_vacuum(structure, spaced)
        if max(grid) == 1 and settings.occupations.smearing in METHODS:
            grid = spaced
        across = ", with one point across the vacuum" * (grid != spaced)
        source.notes.append(f"chose the k-grid {list(grid)} for precision = {settings.precision}{across}")
    if prod(grid) > MOST_KPOINTS:
        raise InputError(
            f"{source.where('kpoints.grid')}: {prod(grid):.3g} k-points would need at least {prod(grid) / 1e6:.3g} GB "
            f"of memory, and the limit is {MOST_KPOINTS} points; use a coarser grid"
        )
    return monkhorst_pack(grid, keys.shift)
