"""The order of the work."""

from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from math import ceil

import numpy as np

from pardft.analysis.wannier.hoppings import Hoppings
from pardft.arrays import Array
from pardft.crystal.paths import PathAxis
from pardft.errors import InputError
from pardft.input.schema import Settings
from pardft.runs.forecast import Forecast, forecast_of
from pardft.runs.job import Job
from pardft.runs.plan import Plan
from pardft.runs.task import Needs, Task
from pardft.tasks.bands import path_of
from pardft.tasks.manybody.common import grid_of
from pardft.tasks.manybody.gw import GW, GwProgress
from pardft.tasks.scf import ground_state
from pardft.tasks.sweep import band_headings
from pardft.tasks.wannier import choices, results
from pardft.tasks.wannier.choices import WannierKeys
from pardft.tasks.wannier.functions import Functions, FunctionsProgress, wannier_functions
from pardft.units import ANGSTROM, EV

_LARGEST_ERROR = 0.01 * EV
_MOST_REFINEMENTS = {"fast": 0, "normal": 2, "precise": 2}


@dataclass
class WannierProgress(GwProgress):
    refinements: int = 0  # of the grid
    functions: FunctionsProgress = field(default_factory=FunctionsProgress)


def _has_gw(settings: Settings) -> bool:
    return settings.of(WannierKeys).gw


def _grid(plan: Plan, refinements: int = 0) -> tuple[int, ...]:
    if _has_gw(plan.settings):
        return grid_of(plan)
    return choices.given_grid(plan) or choices.spaced_grid(plan, refinements)


def forecast(plan: Plan) -> Forecast:
    keys = plan.settings.of(WannierKeys)
    if keys.gw and (keys.grid or any(plan.settings.kpoints.shift)):
        raise InputError(f"{plan.source.where('wannier.gw')}: the grid is then kpoints.grid, which may not be shifted")
    if any(plan.model.structure.periodic):
        path_of(plan)
    is_plain = not (any(plan.model.structure.periodic) or keys.conduction or keys.gw or choices.asked_count(plan))
    bands = ceil(max(plan.model.filled_bands)) + 1 if is_plain else choices.entangled_bands(plan)
    items, needed = choices.forecast_items(plan, _grid(plan), bands)
    own = forecast_of(plan, items, afterwards=needed, libraries=["ase", "matplotlib"])
    if not keys.gw:
        return own
    other = GW.forecast(plan)
    return own._replace(items=other.items | items, peak_bytes=max(own.peak_bytes, other.peak_bytes))


def _quasiparticle_levels(job: Job[WannierProgress], functions: Functions, spin: int) -> Array:
    """On the whole grid. Bands beyond those that GW has corrected follow the mean of the nearest."""
    gw, states, zone = job.results.table["gw"], functions.states, functions.states.space.whole_zone()
    shifts = np.subtract(gw["energies"], gw["kohn_sham"])[spin, zone.source[zone.find(states.points)]] * EV
    places = np.arange(states.levels.shape[1]) + 1 - gw["first_band"]
    nearest = shifts[:, np.clip(places, 0, shifts.shape[1] - 1)]
    is_corrected = (places >= 0) & (places < shifts.shape[1])
    return (states.levels + np.where(is_corrected, nearest, nearest.mean(axis=0)))[:, functions.selection.bands]


def _can_be_refined(job: Job[WannierProgress], every: list[Functions]) -> bool:
    plan, refinements, states = job.plan, job.progress.refinements, every[0].states
    if refinements == _MOST_REFINEMENTS[plan.settings.precision] or _grid(plan, refinements + 1) == states.grid:
        return False
    with suppress(InputError):
        needed = choices.forecast_items(plan, _grid(plan, refinements + 1), states.levels.shape[1])[1]
        return forecast_of(plan, afterwards=needed).peak_bytes < 0.8 * plan.machine.memory
    return False


def _fine_enough(job: Job[WannierProgress], is_metal: bool, points: Array) -> tuple[list[Functions], Array | None]:
    """The functions on a grid at which their bands are right, if that is pardft's to choose; and the true bands."""
    keys, progress = job.plan.settings.of(WannierKeys), job.progress
    while True:
        grid = _grid(job.plan, progress.refinements)
        every = wannier_functions(job, progress.functions, grid, is_metal, keys.conduction or keys.gw)
        if not len(points):
            return every, None
        true = results.true_levels(job, progress.functions.check, every, points)
        error = max(results.band_errors(job, own, points, true[spin]).max(initial=0) for spin, own in enumerate(every))
        if job.world.broadcast(error < _LARGEST_ERROR or not _can_be_refined(job, every)):
            return every, true
        job.log.note(f"on a grid of {list(grid)} the bands are off by {1000 * error / EV:.0f} meV, so it is refined")
        progress.refinements += 1


def run(job: Job[WannierProgress]) -> None:
    keys = job.plan.settings.of(WannierKeys)
    if keys.gw:
        GW.run(job)
    is_metal = "gap" not in job.results.table["gw"] if keys.gw else ground_state(job).band_gap == 0
    path = path_of(job.plan) if any(job.plan.model.structure.periodic) else None
    points = path.points if path else np.zeros((0, 3))
    (every, true), records = _fine_enough(job, is_metal, points), []
    for spin, (functions, end) in enumerate(zip(every, ["_up", "_down"] if len(every) == 2 else [""], strict=True)):
        records.append(results.record_of(job, functions, points, None if true is None else true[spin], _LARGEST_ERROR))
        states, selection, localized, hoppings, _ = functions
        levels = states.levels[:, selection.bands]
        if keys.gw:
            levels = _quasiparticle_levels(job, functions, spin)
            exact = selection.within(states.levels, selection.frozen)
            hoppings = job.world.decide(partial(Hoppings.of, states, localized, levels, exact))
        if path and true is not None:
            plain, shown = (each.levels(points, job.world) for each in (functions.hoppings, hoppings))
            met = true[spin][:, functions.selection.bands]
            records[-1].band_structure = results.InterpolatedBands(
                PathAxis.of(path), points, plain, met, shown if keys.gw else None
            )
            headings = ["distance (1/Å)", *band_headings(shown[None])]
            job.write_table(f"wannier{end}-bands.dat", headings, [path.distances * ANGSTROM, shown / EV])
        results.add_records(job, records)
        results.export(job, functions, hoppings, levels, f"wannier{end}")
        for number in keys.functions or ():
            if number > len(localized.centres):
                job.log.warn(
                    f"there are only {len(localized.centres)} functions, so not all of wannier.functions are written"
                )
            else:
                results.draw(job, functions, number - 1, f"wannier{end}")


WANNIER = Task(
    run=run,
    forecast=forecast,
    keys=WannierKeys,
    progress=WannierProgress,
    needs=lambda source, settings: GW.needs(source, settings) if _has_gw(settings) else Needs(),
    adjust=lambda plan: GW.adjust(plan) if _has_gw(plan.settings) else {},
    lasting=lambda settings: GW.lasting(settings) if _has_gw(settings) else settings.symmetry.choices,
    conserves_norms=_has_gw,
)
