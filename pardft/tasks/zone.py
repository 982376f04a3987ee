"""The dense grid of k-points of a spectrum, from its keys."""

from dataclasses import dataclass

import numpy as np

from pardft.analysis.zone import Zone
from pardft.crystal.kpoints import irreducible, monkhorst_pack, stars
from pardft.crystal.tetrahedra import CORRECTED, LINEAR, METHODS, Tetrahedra
from pardft.errors import InputError
from pardft.input import values as v
from pardft.input.schema import TaskKeys, key
from pardft.model.smearing import SMEARINGS
from pardft.runs.kpoints import MOST_KPOINTS
from pardft.runs.plan import Plan, completes_kpoints

_MOST_ENERGIES = 100_000  # beyond which the step is surely a slip


@dataclass(frozen=True)
class ZoneKeys(TaskKeys):
    method: str | None = key(v.choice([*METHODS, *SMEARINGS]), None, "Else `tetrahedra`, or `gaussian` at one k-point.")
    width: float = key(v.ENERGY, 0.1, "Of a smearing.")
    step: float = key(v.ENERGY, 0.02, "Between the energies; each value is the mean over one step.")
    grid: tuple[int, ...] | None = key(v.GRID, None, "Of k-points; else twice as fine as the ground state's.")
    shift: tuple[float, ...] = key(v.list_of(v.SHIFT, 3), [0, 0, 0], "That grid's distance from Gamma.")


def energy_count(plan: Plan, keys: ZoneKeys, span: float) -> float:
    """Roughly, for energies over this range."""
    count = (span + 10 * keys.width) / keys.step
    if count > _MOST_ENERGIES:
        where = plan.source.where(f"{keys.section}.step")
        raise InputError(f"{where}: that makes over {_MOST_ENERGIES} energies; use a larger step")
    return count


def twice_as_fine(plan: Plan) -> tuple[int, ...] | None:
    """As the ground state's k-grid, if it has one."""
    return plan.kpoints.grid and tuple(n if n == 1 else 2 * n for n in plan.kpoints.grid)


def zone_of(plan: Plan, keys: ZoneKeys) -> Zone:
    grid = keys.grid or twice_as_fine(plan)
    if grid and np.prod(grid, dtype=float) > MOST_KPOINTS:
        where = plan.source.where(f"{keys.section}.grid")
        raise InputError(f"{where}: over {MOST_KPOINTS} k-points; use a coarser grid")
    kpoints = monkhorst_pack(grid, keys.shift) if grid else plan.kpoints
    if not grid and completes_kpoints(plan.settings):  # a list stands for its rotated copies too
        kpoints = plan.sampling.kpoints
    rotations, tetrahedra = plan.sampling.symmetry.on_k, None
    method = keys.method or (CORRECTED if grid and max(grid) > 1 else "gaussian")
    if method in METHODS:
        # Blöchl's correction is for sums up to the Fermi level; a spectrum has no use for it.
        kind = LINEAR if method == CORRECTED else method
        try:
            tetrahedra = Tetrahedra(kind, plan.model.structure.reciprocal, grid, stars(kpoints, rotations))
        except InputError as error:
            raise InputError(f"{plan.source.where(f'{keys.section}.method')}: {error}") from None
    return Zone(irreducible(kpoints, rotations), grid, method, tetrahedra, keys.width, keys.step)


def describe_zone(zone: Zone, bands: int) -> dict[str, str]:
    """For the log."""
    grid = f" on a grid of {list(zone.grid)}" if zone.grid else ""
    return {"Method": zone.method + grid, "Levels": f"{bands} bands at {len(zone.kpoints)} k-points"}
