"""Solving at many k-points in a fixed potential, a few at a time, with checkpoints in between."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from pardft.arrays import Array
from pardft.errors import InputError
from pardft.runs.bases.base import AnySpectrum
from pardft.runs.job import Job
from pardft.runs.plan import Plan
from pardft.spaces.orbitals import Channel
from pardft.states.spectrum import Spectrum, with_spare_bands
from pardft.storage.records import Progress
from pardft.timing import timed

_ROUGH_LEVELS = 1e-6  # hartree
# Given the spin, the orbitals and their levels, it returns a row of numbers for each band. Collective over the pool.
Measure = Callable[[int, Any, Array], Array]


@dataclass
class SweepProgress(Progress):
    kpoints: Array | None = None
    table: Array | None = None  # (spins, k-points, bands, width)
    done: int = 0  # channels, of both spins at each k-point


S = TypeVar("S", bound=SweepProgress)


@timed("levels at more k-points")
def sweep(
    job: Job[S],
    spectrum: AnySpectrum,
    points: Array,
    bands: int,
    measure: Measure,
    width: int,
    progress: SweepProgress | None = None,
) -> Array:
    """The measured rows (spins, k-points, bands, width). A pool holds the orbitals of one k-point at a time.

    `progress` is the part of the job's that is this sweep's, if the task has several.
    """
    spins, log, progress = spectrum.spins, job.log, progress or job.progress
    pools, shape = spectrum.pools, (spins, len(points), bands, width)
    channels = [Channel(spin, k) for k in range(len(points)) for spin in range(spins)]
    table, known = progress.table, progress.kpoints
    if table is None or known is None or table.shape != shape or not np.array_equal(known, points):
        progress.table = table = np.zeros(shape)
        progress.kpoints, progress.done = points, 0
    log.heading(f"{bands} bands at {len(points)} k-points")
    for first in range(progress.done, len(channels), pools.size):
        turn = channels[first : first + pools.size]
        solved = spectrum.at(points, turn[pools.rank : pools.rank + 1], bands)
        for part in pools.gather({channel: measure(channel.spin, *found) for channel, found in solved.items()}):
            for channel, rows in part.items():
                table[channel] = rows
        progress.done = done = first + len(turn)
        job.where = f"{100 * done / len(channels):.0f} % of {len(points)} k-points"
        log.progress("levels", done / len(channels))
        job.step_done()
    log(f"  done after {time.time() - job.start:.1f} s")
    return table


def swept_levels(job: Job[Any], points: Array, bands: int, progress: SweepProgress) -> Array:
    """(spins, k-points, bands), well enough to be drawn or compared."""
    spectrum = Spectrum(job.solution, _ROUGH_LEVELS)
    return sweep(job, spectrum, points, bands, lambda spin, orbitals, levels: levels[:, None], 1, progress)[..., 0]


def check_sweep(plan: Plan, points: Array, bands: int, key: str) -> None:
    """`key` is the one that sets the number of bands."""
    if plan.sampling.exchange and not plan.kpoints.grid:
        raise InputError(f"{plan.source.name}: with a hybrid, the task {plan.settings.task} needs a k-grid, not a list")
    plan.basis.refuse_too_many_bands(plan.model, points, bands, plan.source.where(key))


def sweep_bytes(plan: Plan, points: int, bands: int, width: int) -> float:
    """The eigensolver's; and the table, which every rank has and the checkpoint copies."""
    table = 16 * plan.model.spin.channels * points * with_spare_bands(bands) * width
    return plan.basis.sweep_bytes(plan.layout, bands) + table


def bands_to_show(plan: Plan, asked: int | None, computed: int = 0) -> int:
    """Unless a number is asked for: the filled bands and half as many again, but at least six more of each spin.

    `computed` are those of the ground state, if it has added some.
    """
    filled = round(max(plan.model.filled_bands))
    usual = min(filled + max(6 * plan.model.spin.components, filled // 2), plan.sampling.room)
    if plan.settings.occupations.bands and not asked:
        return plan.sampling.bands if plan.model.has_all_electrons else plan.settings.occupations.bands
    return asked or max(computed, plan.sampling.bands, usual)


def band_headings(levels: Array) -> list[str]:
    """For a table of levels (spins, k-points, bands) with a row for each k-point."""
    spins = [" up", " down"] if len(levels) == 2 else [""]
    return [f"{band + 1}{spin} (eV)" for spin in spins for band in range(levels.shape[2])]
