"""`task = "polarization"`: the dipole of a cell of an insulator, by the Berry phase."""

from dataclasses import dataclass, field
from typing import Annotated, NamedTuple

import numpy as np

from pardft.analysis.polarization import String, images_of_axes, mean_phase, nearest_zero, strings_along
from pardft.arrays import Array
from pardft.errors import InputError, refuse
from pardft.input import values as v
from pardft.input.schema import TaskKeys, key
from pardft.methods.grid.observables import Observables
from pardft.output.tables import format_table
from pardft.runs.forecast import Forecast, forecast_of
from pardft.runs.job import Job
from pardft.runs.kpoints import MOST_KPOINTS
from pardft.runs.plan import Plan
from pardft.runs.report import report_matrix
from pardft.runs.task import Task
from pardft.spaces.orbitals import Channel
from pardft.states.spectrum import Spectrum
from pardft.storage.records import Progress, Result
from pardft.tasks.scf import ground_state
from pardft.tasks.sweep import check_sweep, sweep_bytes
from pardft.timing import timed
from pardft.units import ANGSTROM, COULOMB_PER_SQUARE_METRE

_TOLERANCE = 1e-10  # hartree; a phase is linear in the error of the density and the orbitals, which is the root of this
_WIDEST_SPREAD = 2.5  # radians about the mean, beyond which the strings' phases may lie on different branches
_LEAST_POINTS = 6
_TOUCHING = 1e-4  # hartree


@dataclass(frozen=True)
class PolarizationKeys(TaskKeys):
    section = "polarization"

    axes: tuple[int, ...] | None = key(
        v.list_of(v.AXIS), None, "The reciprocal vectors to follow; else all periodic ones."
    )
    grid: tuple[int, ...] | None = key(
        v.GRID, None, "Of k-points, through which the strings run; else the ground state's."
    )
    shift: tuple[float, ...] = key(v.list_of(v.SHIFT, 3), [0, 0, 0], "That grid's distance from Gamma.")
    points: int | None = key(v.COUNT, None, "On a string; else twice the grid's, and the phase is extrapolated.")


@dataclass
class PolarizationProgress(Progress):
    phases: list[list[float]] = field(default_factory=list)  # of each string so far, and of every other point of it


@dataclass
class Polarization(Result):
    """`reduced` is the dipole along each of the `axes` over that vector. Along a periodic one it is modulo 1."""

    axes: list[int]
    reduced: Array
    of_ions: Array  # what point charges at the atoms have of that
    extrapolation: Array  # and what the extrapolation has added
    dipole: Annotated[Array | None, ANGSTROM] = None  # Cartesian, if all axes are known
    polarization: Annotated[Array | None, COULOMB_PER_SQUARE_METRE] = None
    quanta: Annotated[Array | None, COULOMB_PER_SQUARE_METRE] = None  # rows, by whole multiples of which it is open


class _Track(NamedTuple):
    """A string for one spin."""

    axis: int
    spin: int
    points: Array
    weight: float


def _axes(plan: Plan) -> dict[int, tuple[int, int]]:
    asked = plan.settings.of(PolarizationKeys).axes
    axes = sorted({axis - 1 for axis in asked}) if asked else np.flatnonzero(~plan.model.is_cut_off).tolist()
    if plan.model.is_cut_off[axes].any():
        raise InputError(
            f"{plan.source.where('polarization.axes')}: across a vacuum there are no strings; leave it out"
        )
    return images_of_axes(axes, plan.discretization.symmetry)


def _tracks(plan: Plan) -> list[_Track]:
    keys, tracks = plan.settings.of(PolarizationKeys), []
    grid = keys.grid or plan.kpoints.grid or ((1, 1, 1) if plan.kpoints.is_gamma else None)
    if grid is None:
        raise InputError(f"{plan.source.name}: strings need a k-grid, not a list; give polarization.grid")
    for axis in sorted({first for first, _ in _axes(plan).values()}):
        count = keys.points or max(2 * grid[axis], _LEAST_POINTS)
        if np.prod(grid, dtype=float) / grid[axis] * count > MOST_KPOINTS:
            raise InputError(f"{plan.source.name}: the strings have over {MOST_KPOINTS} k-points; see [polarization]")
        steps = np.outer((np.arange(count) - count // 2) / count, np.eye(3)[axis])
        strings = strings_along(axis, grid, keys.shift, plan.discretization.symmetry)
        for point, weight in zip(strings.points, strings.weights, strict=True):
            tracks += [_Track(axis, spin, point + steps, weight) for spin in range(plan.model.spin.channels)]
    return tracks


def forecast(plan: Plan) -> Forecast:
    model = plan.model
    refused = {
        "a charged cell, whose dipole depends on the origin": model.charge,
        "given occupations": model.occupations is not None,
        "a molecule; task = scf gives its dipole": model.is_cut_off.all(),
        "an odd number of electrons without spin, which makes a metal": model.electrons % model.spin.degeneracy,
    }
    refuse(f"{plan.source.name}: the task polarization", refused)
    tracks, bands = _tracks(plan), round(max(model.filled_bands)) + 1
    check_sweep(plan, tracks[0].points, bands, "basis.cutoff")
    items = {"Strings": f"{len(tracks)}, with {sum(len(track.points) for track in tracks)} k-points"}
    return forecast_of(plan, items, afterwards=2 * sweep_bytes(plan, 1, bands, 1))


def _follow(job: Job[PolarizationProgress], spectrum: Spectrum, track: _Track | None, longest: int) -> list[float]:
    """The phases of this pool's string, if it has one. All pools step together. Collective."""
    system, counts = job.solution.problem.system, job.solution.filling.filled_counts
    strings: list[String] = []
    gap, ground = np.inf, job.solution.state.levels
    assert ground is not None
    for step in range(longest):
        channels = [Channel(track.spin, step)] if track and step < len(track.points) and counts[track.spin] else []
        found = spectrum.at(track.points if track else np.zeros((0, 3)), channels, int(counts.max()) + 1)
        for (spin, _), (orbitals, levels) in found.items():
            filled = system.orthonormalized(orbitals[: counts[spin]])
            highest = max(levels[counts[spin] - 1], *ground[spin, :, counts[spin] - 1])
            gap = min(gap, levels[counts[spin]] - highest)
            for string in strings[: 1 if step % 2 else 2]:
                string.extend(filled)
            strings = strings or [String(system, filled), String(system, filled)]
    if job.world.max(int(gap < _TOUCHING)):
        raise InputError(
            f"{job.plan.source.name}: filled and empty bands touch or overlap, so there is no polarisation"
        )
    return [string.closed(track.axis) for string in strings] if track and strings else [0.0, 0.0]


@timed("Berry phases")
def _phases(job: Job[PolarizationProgress], tracks: list[_Track]) -> Array:
    spectrum, pools, done = Spectrum(job.solution, _TOLERANCE), job.solution.problem.space.ranks.k, job.progress.phases
    job.log.heading(f"Berry phases of {len(tracks)} strings")
    while turn := tracks[len(done) : len(done) + pools.size]:
        job.where = f"string {len(done) + 1} of {len(tracks)}"
        job.log.progress("strings", len(done) / len(tracks))
        own = turn[pools.rank] if pools.rank < len(turn) else None
        done += pools.gather(_follow(job, spectrum, own, max(len(track.points) for track in turn)))[: len(turn)]
        job.step_done()
    job.log.progress("strings", 1)
    return np.array(job.world.broadcast(done))


def _polarization(
    job: Job[PolarizationProgress], found: Observables, tracks: list[_Track], phases: Array
) -> Polarization:
    model, structure = job.plan.model, job.plan.model.structure
    # The error of a phase goes as the square of the spacing.
    gains = (
        nearest_zero(phases[:, 0] - phases[:, 1], 2 * np.pi) / 3 * (not job.plan.settings.of(PolarizationKeys).points)
    )
    ions, electrons, added = model.ionic_charges @ structure.fractional, np.zeros(3), np.zeros(3)
    weights, scale = np.array([track.weight for track in tracks]), model.spin.band_capacity / (2 * np.pi)
    for axis, spin in dict.fromkeys((track.axis, track.spin) for track in tracks):
        own = [(track.axis, track.spin) == (axis, spin) for track in tracks]
        mean, spread = mean_phase((phases[:, 0] + gains)[own], weights[own])
        electrons[axis] += scale * mean
        added[axis] += scale * weights[own] @ gains[own]
        if spread > _WIDEST_SPREAD:
            job.log.warn(
                "the strings' phases lie all round the circle, so their mean is open; the gap may close between"
            )
    reduced, known = np.zeros(3), _axes(job.plan)
    for axis, (first, sign) in known.items():
        reduced[axis], added[axis] = nearest_zero(sign * (ions + electrons)[first], 1), sign * added[first]
    axes, ions = sorted(known), nearest_zero(ions, 1)
    if found.dipole is not None:
        across = np.flatnonzero(model.is_cut_off)
        reduced[across] = structure.reciprocal[across] @ found.dipole / (2 * np.pi)
        axes = sorted([*axes, *across.tolist()])
    result = Polarization([axis + 1 for axis in axes], reduced[axes], ions[axes], added[axes])
    if len(axes) == 3:
        result.dipole = reduced @ structure.cell
    if result.dipole is not None and not model.is_cut_off.any():
        result.polarization, result.quanta = result.dipole / structure.volume, structure.cell / structure.volume
    return result


def _report(job: Job[PolarizationProgress], found: Polarization) -> None:
    log, columns = job.log, [found.reduced, found.of_ions, found.extrapolation]
    headings = ["reduced dipole", "of the ions", "by extrapolation"]
    log.heading("Polarisation. Only its changes along a path can be measured")
    log(format_table(["vector", *headings], [found.axes, *(column.round(7) + 0.0 for column in columns)], 7))
    if found.dipole is not None:
        report_matrix(log, "Dipole (e Å)", [found.dipole / ANGSTROM])
    if found.polarization is not None and found.quanta is not None:
        report_matrix(log, "Polarisation (C/m²)", [found.polarization / COULOMB_PER_SQUARE_METRE])
        report_matrix(log, "  modulo each of", found.quanta / COULOMB_PER_SQUARE_METRE)
    job.write_table("polarization.dat", ["vector", *headings], [found.axes, *columns])


def run(job: Job[PolarizationProgress]) -> None:
    found = ground_state(job, min(job.plan.tolerance, _TOLERANCE))
    if found.band_gap == 0:
        raise InputError(
            f"{job.plan.source.name}: this is a metal, which has no polarisation; if not, use less smearing"
        )
    tracks = _tracks(job.plan)
    result = _polarization(job, found, tracks, _phases(job, tracks))
    _report(job, result)
    job.results.add(result, "polarization")


POLARIZATION = Task(
    run=run,
    forecast=forecast,
    keys=PolarizationKeys,
    progress=PolarizationProgress,
    lasting=lambda settings: [*settings.of(PolarizationKeys).listed(), *vars(settings.symmetry).values()],
    is_spectrum=True,
)
