"""From a ground state to its Wannier functions. Checkpoints keep the Bloch states and the gauge."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pardft.analysis.wannier.hoppings import Hoppings
from pardft.analysis.wannier.localization import Localized, Spread
from pardft.analysis.wannier.selection import Selection, Wishes, entangled, has_a_gap_below, isolated
from pardft.analysis.wannier.trials import TrialShell
from pardft.arrays import Array
from pardft.errors import InputError
from pardft.linalg.vectors import SINGLE
from pardft.methods.grid.system import System
from pardft.parallel.comm import Comm
from pardft.parallel.layout import Layout, ProcessGrid
from pardft.runs.job import Halt, Job
from pardft.spaces.orbitals import Channel, Orbitals
from pardft.states.grid import GridStates, Overlaps
from pardft.states.spectrum import Spectrum
from pardft.storage.records import Progress
from pardft.tasks.sweep import SweepProgress
from pardft.tasks.wannier import choices
from pardft.tasks.wannier.choices import WannierKeys
from pardft.timing import timed
from pardft.units import EV

_NO_GAP = 0.01 * EV


@dataclass
class Gauge(Progress):
    """The fields of `Localized`."""

    gauge: Array
    centres: Array
    spreads: Array
    invariant: float
    is_settled: bool
    is_smooth: bool


@dataclass
class FunctionsProgress(Progress):
    points: Array | None = None  # irreducible
    coefficients: list[Array] = field(default_factory=list)  # of both spins at each point in turn
    levels: list[Array] = field(default_factory=list)
    is_gapless: bool = False  # on this grid, whatever the ground state's says
    is_extended: bool = False  # whether the atoms' own shells were too few
    keys: str = ""  # for which the gauges were found
    gauges: list[Gauge] = field(default_factory=list)  # of each spin
    check: SweepProgress = field(default_factory=SweepProgress)


class Edges(NamedTuple):
    """The top of the filled levels and the bottom of the empty ones; in a metal, both are the Fermi level."""

    top: float
    bottom: float


class Functions(NamedTuple):
    """Of one spin."""

    states: GridStates
    selection: Selection
    localized: Localized
    hoppings: Hoppings
    edges: Edges

    def at(self, k: int) -> Orbitals:
        """Their Bloch sums at a point of the grid."""
        return self.states.at(k, self.selection.bands).combine(self.localized.gauge[k])


def _whole(orbitals: Orbitals) -> Array:
    """The coefficients from all ranks of the pool."""
    parts = orbitals.basis.comm.gather((orbitals.basis.local.start, orbitals.scalars.coefficients.astype(SINGLE)))
    return np.hstack([rows for _, rows in sorted(parts, key=lambda part: part[0])]).reshape(len(orbitals), -1)


@timed("levels at more k-points")
def _solve(job: Job[Any], progress: FunctionsProgress, points: Array, bands: int) -> None:
    spectrum = Spectrum(job.solution)
    known, pools = progress.points, spectrum.pools
    if known is None or not np.array_equal(known, points) or any(len(row) != bands for row in progress.levels):
        progress.points, progress.coefficients, progress.levels, progress.gauges = points, [], [], []
    job.log.heading(f"{bands} bands at {len(points)} k-points, for Wannier functions")
    channels = [Channel(spin, k) for k in range(len(points)) for spin in range(spectrum.spins)]
    for first in range(len(progress.levels), len(channels), pools.size):
        solved = spectrum.at(points, channels[first : first + pools.size][pools.rank :][:1], bands)
        for part in pools.gather([(_whole(orbitals), levels) for orbitals, levels in solved.values()]):
            progress.coefficients += [rows for rows, _ in part]
            progress.levels += [levels for _, levels in part]
        job.where = f"{len(progress.levels)} of {len(channels)} k-points for Wannier functions"
        job.log.progress("levels", len(progress.levels) / len(channels))
        job.step_done()


def _states(job: Job[Any], progress: FunctionsProgress, grid: tuple[int, ...], bands: int) -> list[GridStates]:
    points, system = choices.irreducible_points(job.plan, grid), job.solution.problem.system
    _solve(job, progress, points, bands)
    alone = System.of(system.model, system.discretization, ProcessGrid.of(Comm(), Layout()))
    spins = system.model.spin.channels
    return [
        GridStates(alone, grid, points, progress.coefficients[spin::spins], np.array(progress.levels[spin::spins]))
        for spin in range(spins)
    ]


def _edges(job: Job[Any], every: list[GridStates], is_metal: bool) -> Edges:
    filling = job.solution.filling
    pairs = list(zip(every, filling.filled_counts.tolist(), strict=True))
    top = max(states.levels[:, :count].max(initial=-np.inf) for states, count in pairs)
    bottom = min(states.levels[:, count:].min(initial=np.inf) for states, count in pairs)
    return Edges(filling.fermi_level, filling.fermi_level) if is_metal else Edges(float(top), float(bottom))


def _select(job: Job[Any], states: GridStates, shells: list[TrialShell], filled: int | None, edges: Edges) -> Selection:
    """`filled` are the bands of an insulator, unless its empty ones are wanted too."""
    plan, keys, count = job.plan, job.plan.settings.of(WannierKeys), choices.asked_count(job.plan)
    frozen, window = (ends and tuple(edges.top + end for end in ends) for ends in (keys.frozen, keys.window))
    points = np.zeros((0, 3)) if keys.centres is None else keys.centres @ states.structure.cell
    wishes = Wishes(count, shells, points, keys.has_a_start, frozen, window)
    if filled and (count or filled) <= filled and has_a_gap_below(states.levels, filled - (count or filled)):
        return isolated(states, slice(filled - (count or filled), filled), wishes)
    try:
        return entangled(states, wishes, *edges)
    except InputError as error:
        raise InputError(f"{plan.source.name}: {error}; change wannier.count, .bands or the windows") from None


def all_overlaps(job: Job[Any], states: GridStates, selection: Selection) -> tuple[Callable[[int], Array], Array]:
    """M (steps, bands, bands) for any k-point, and A for this rank's. Collective."""
    overlaps, world = Overlaps(states, selection.bands), job.world
    own, bands = states.own_points(world), selection.bands.stop - selection.bands.start
    half = np.empty((len(own), overlaps.half, bands, bands), np.complex64)
    projections = np.empty((len(own), bands, len(selection.trials.centres)), complex)
    for place in range(-(-len(states) // world.size)):
        for k in own[place : place + 1]:
            half[place] = overlaps.at(k)
            projections[place] = selection.trials.project(
                overlaps.with_projections(k)[0], states.levels[k, selection.bands]
            )
            job.log.progress("overlaps", (place + 1) / len(own))
        job.pause()
    half = world.concatenate(half, np.array(world.gather(len(own))))

    def at(k: int) -> Array:
        return np.vstack([half[k], half[states.neighbours[k, overlaps.half :], np.arange(overlaps.half)].conj().mT])

    return at, projections


def _localize(job: Job[Any], states: GridStates, selection: Selection) -> Localized:
    (at, projections), own = all_overlaps(job, states, selection), states.own_points(job.world)
    overlaps = np.empty((len(own), len(states.steps.weights), *projections.shape[1:2] * 2), complex)
    for place, k in enumerate(own):
        overlaps[place] = at(k)
    spread = Spread(job.world, states.steps, overlaps, states.neighbours[own], job.pause)
    frozen, allowed = (selection.within(states.levels[own], ends) for ends in (selection.frozen, selection.window))
    most = job.plan.settings.of(WannierKeys).max_iterations
    return spread.least(projections, selection.trials.centres, frozen, allowed, most)


def wannier_functions(
    job: Job[Any], progress: FunctionsProgress, grid: tuple[int, ...], is_metal: bool, conduction: bool
) -> list[Functions]:
    """Of each spin, after the ground state. Halt if the spread does not settle."""
    plan, keys, counts = job.plan, job.plan.settings.of(WannierKeys), job.solution.filling.filled_counts.tolist()
    is_metal, asked = is_metal or progress.is_gapless, choices.asked_count(plan)
    is_valence = not (is_metal or conduction or keys.frozen or keys.window) and (asked or 0) <= min(counts)
    if is_valence and not min(counts):
        raise InputError(f"{plan.source.name}: one spin has no filled bands; set wannier.conduction = true")
    is_extended = progress.is_extended and not asked
    bands = max(counts) + 1 if is_valence and not asked else choices.entangled_bands(plan, is_extended)
    every = _states(job, progress, grid, bands)
    edges, found = _edges(job, every, is_metal), []
    if not is_metal and edges.bottom < edges.top + _NO_GAP:
        job.log.warn("filled and empty bands meet on this grid, so the ground state's k-points may be too few")
        progress.is_gapless = True
        return wannier_functions(job, progress, grid, is_metal, conduction)
    shells = choices.shells_of(plan, is_extended)
    selections = [
        _select(job, each, shells, n if is_valence else None, edges) for each, n in zip(every, counts, strict=True)
    ]
    if any(each.is_cramped for each in selections) and not (
        is_extended or asked or keys.frozen or keys.window or keys.bands
    ):
        job.log.note("the atoms' shells leave no room for the bands above the Fermi level, so each gets one more")
        progress.is_extended = True
        return wannier_functions(job, progress, grid, is_metal, conduction)
    if keys.window and edges.top + keys.window[1] > min(states.levels[:, -1].min() for states in every):
        job.log.warn(f"wannier.window reaches above the {bands} bands that were computed; see wannier.bands")
    deciding = repr([keys.count, conduction, keys.projections, keys.centres, keys.frozen, keys.window])
    if progress.keys != deciding:
        progress.keys, progress.gauges = deciding, []
    for spin, (states, selection) in enumerate(zip(every, selections, strict=True)):
        job.where = "the localisation"
        if spin == len(progress.gauges):
            localized = _localize(job, states, selection)
            if not localized.is_settled:
                job.log.warn(f"the spread did not settle in {keys.max_iterations} iterations")
                raise Halt(False, "Raise wannier.max_iterations, or give other projections or windows, and restart.")
            progress.gauges.append(Gauge(*localized))
            job.step_done()
        localized = Localized(**vars(progress.gauges[spin]))
        if not localized.is_smooth:
            job.log.warn(
                "the localisation has failed: a function's phase has a vortex. Give other projections, more functions "
                "or a finer wannier.grid; the bands of a topological insulator have no localised functions"
            )
        exact = selection.within(states.levels, selection.frozen)
        hoppings = job.world.decide(partial(Hoppings.of, states, localized, states.levels[:, selection.bands], exact))
        found.append(Functions(states, selection, localized, hoppings, edges))
    return found
