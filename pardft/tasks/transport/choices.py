"""The keys of the electrons' transport, and the grids that follow from them."""

from dataclasses import dataclass
from math import prod
from typing import NamedTuple

import numpy as np

from pardft.analysis.wannier.trials import function_count
from pardft.arrays import Table
from pardft.crystal.kpoints import grid_for_spacing, multiple_of
from pardft.errors import InputError, refuse
from pardft.input import values as v
from pardft.input.schema import TaskKeys, key
from pardft.runs.forecast import Forecast, forecast_of
from pardft.runs.plan import Plan
from pardft.tasks.phonons import choices as phonons
from pardft.tasks.phonons.forecast import forecast as phonon_forecast
from pardft.tasks.wannier import choices as wannier
from pardft.units import ANGSTROM

# In 1/Å with 2π: of the fine grid of a metal and of an insulator, and of the k-points of the matrix elements.
_SPACINGS = {"fast": (0.14, 0.06, 0.7), "normal": (0.09, 0.035, 0.5), "precise": (0.06, 0.025, 0.35)}
_FINER_IN_A_SHEET = 0.4
_MOST_POINTS = 3_000_000


@dataclass(frozen=True)
class CouplingKeys(TaskKeys):
    section = "electron-phonon"

    grid: tuple[int, ...] | None = key(v.GRID, None, "The fine one of k-points; else set by `precision`.")
    qgrid: tuple[int, ...] | None = key(v.GRID, None, "The fine one of q, which must divide that; else the same.")
    coarse_grid: tuple[int, ...] | None = key(
        v.GRID, None, "Of k-points for the matrix elements: a multiple of `phonons.grid` that divides `wannier.grid`."
    )
    width: float | None = key(v.ENERGY, None, "Of the Gaussians; else each follows the spacing of the levels.")
    mu_star: float = key(v.FRACTION, 0.1, "The Coulomb repulsion μ* in the critical temperature.")
    temperatures: tuple[float, ...] = key(v.TEMPERATURES, [300], "In K, of the electrons' lifetimes.")


@dataclass(frozen=True)
class TransportKeys(TaskKeys):
    section = "transport"

    temperatures: tuple[float, ...] = key(v.TEMPERATURES, [100, 200, 300, 400, 500], "In K.")
    doping: tuple[float, ...] | None = key(
        v.list_of(v.NUMBER),
        None,
        "Electrons a cm³, or a cm² of a sheet, and negative for holes; else a few, or 0 in a metal.",
    )
    scattering: str = key(
        v.choice(["constant", "phonons"]), "constant", "`phonons` takes the lifetimes, with `[electron-phonon]`."
    )
    relaxation_time: float = key(v.ATOMIC_TIME, "10 fs", "The constant one.")
    grid: tuple[int, ...] | None = key(v.GRID, None, "The fine one of k-points; else set by `precision`.")
    scissor: float = key(v.SIGNED_ENERGY, 0, "Added to the empty bands of an insulator.")


class Grids(NamedTuple):
    """Each is a multiple of the one before."""

    phonons: tuple[int, ...]
    coarse: tuple[int, ...]
    wannier: tuple[int, ...]


def _spaced(plan: Plan, spacing: float) -> tuple[int, ...]:
    return tuple(
        np.where(plan.model.is_cut_off, 1, grid_for_spacing(plan.model.structure, spacing / ANGSTROM)).tolist()
    )


def grids_of(plan: Plan) -> Grids:
    q_grid, given, where = phonons.choose(plan).grid, plan.settings.of(CouplingKeys).coarse_grid, plan.source.where
    if q_grid is None:
        raise InputError(f"{where('phonons.qpoints')}: the coupling needs a grid of them; give phonons.grid")
    coarse = given or multiple_of(q_grid, _spaced(plan, _SPACINGS[plan.settings.precision][2]))
    fine = plan.settings.of(wannier.WannierKeys).grid
    if fine and not given and np.mod(fine, coarse).any():
        coarse = fine
    fine = fine or multiple_of(coarse, wannier.spaced_grid(plan), slack=0.3)
    if np.mod(coarse, q_grid).any() or np.mod(fine, coarse).any():
        raise InputError(
            f"{plan.source.name}: phonons.grid {list(q_grid)} must divide electron-phonon.coarse_grid {list(coarse)}, "
            f"and that wannier.grid {list(fine)}; change one"
        )
    return Grids(q_grid, coarse, fine)


def with_kpoints_for_every_q(plan: Plan) -> Table:
    """For `Task.adjust`. With k + q on the grid, no more orbitals have to be found."""
    q_grid, grid = phonons.choose(plan).grid, plan.kpoints.grid
    if plan.source.has("kpoints.grid") or not (grid and q_grid and np.mod(grid, q_grid).any()):
        return {}
    changed = list(multiple_of(q_grid, grid, slack=0.25))
    plan.source.notes.append(f"the k-grid was changed to {changed}, so that it has every k + q")
    return {"kpoints.grid": changed}


def fine_grid(plan: Plan, is_metal: bool) -> tuple[int, ...]:
    """Its counts are multiples of 6 or of the given q-grid, so that it has the points of high symmetry."""
    keys = plan.settings.of(CouplingKeys)
    if given := (plan.settings.task == TransportKeys.section and plan.settings.of(TransportKeys).grid) or keys.grid:
        return given
    spacing = _SPACINGS[plan.settings.precision][not is_metal] * (
        1 if all(plan.model.structure.periodic) else _FINER_IN_A_SHEET
    )
    least = _spaced(plan, spacing)
    return multiple_of(keys.qgrid or tuple(6 if count > 8 else 1 for count in least), least, slack=0.08)


def refuse_the_unsupported(plan: Plan) -> None:
    model, name, keys = plan.model, f"{plan.source.name}: the task {plan.settings.task}", plan.settings.of(CouplingKeys)
    if sum(model.structure.periodic) < 2:
        raise InputError(f"{name} is not supported for a molecule or a wire")
    has_gw = plan.settings.of(wannier.WannierKeys).gw
    refuse(name, {"wannier.gw": has_gw, "a fixed moment; leave out spin.total_moment": model.total_moment})
    grid = fine_grid(plan, is_metal=False)
    if not 8 < prod(grid) <= _MOST_POINTS or np.compress(model.is_cut_off, grid).max(initial=1) > 1:
        raise InputError(
            f"{name} needs a fine grid of 9 to {_MOST_POINTS} points, with one along a non-periodic direction"
        )
    if keys.qgrid and np.mod(grid, keys.qgrid).any():
        raise InputError(f"{plan.source.where('electron-phonon.qgrid')}: it must divide the fine grid {list(grid)}")


def band_forecast(plan: Plan, grid: tuple[int, ...], beside: float = 0.0) -> Forecast:
    refuse_the_unsupported(plan)
    items, needed = wannier.forecast_items(plan, grid, wannier.entangled_bands(plan))
    metal, insulator = fine_grid(plan, True), fine_grid(plan, False)
    items["Fine grid"] = f"{list(metal)}" + f", or in an insulator {list(insulator)}" * (metal != insulator)
    count = wannier.entangled_bands(plan)
    on_it = 1500 * prod(metal) + prod(insulator) * (100 + 30 * count**2 / len(plan.sampling.symmetry.on_k))
    return forecast_of(plan, items, afterwards=needed + on_it + beside, libraries=["ase", "matplotlib"])


def coupling_forecast(plan: Plan) -> Forecast:
    refuse_the_unsupported(plan)
    if obstacle := phonons.obstacle_to_perturbing(plan, moves_atoms=True):
        raise InputError(f"{plan.source.name}: electron-phonon coupling is not supported with {obstacle}")
    if plan.settings.of(phonons.PhononKeys).method == "displacements":
        raise InputError(f"{plan.source.where('phonons.method')}: the coupling needs perturbation theory")
    grids, of_phonons, work = grids_of(plan), phonon_forecast(plan), plan.workload
    count = wannier.asked_count(plan) or function_count(plan.model, wannier.shells_of(plan))
    moves, points = 3 * len(plan.model.structure.species), prod(grids.coarse)
    needed = 8 * count * points * (1.3 * count * moves * prod(grids.phonons) + 3 * work.coefficients)
    needed += prod(fine_grid(plan, True)) * (8 * prod(grids.phonons) + 8 * moves**2 + 30 * moves * count)
    own = band_forecast(plan, grids.wannier, needed)
    items = of_phonons.items | own.items | {"Matrix elements": f"on a grid of {list(grids.coarse)}"}
    return of_phonons._replace(items=items, peak_bytes=max(own.peak_bytes, of_phonons.peak_bytes))
