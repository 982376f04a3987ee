"""`task = "converge"`: how the free energy depends on the cutoff and the k-grid, and which are enough."""

from collections.abc import Iterable, Iterator
from itertools import count, islice
from math import prod

import numpy as np

from pardft.errors import InputError
from pardft.io.schema import Table
from pardft.parallel.comm import Comm
from pardft.tasks.build import PRECISIONS, grid_for_spacing
from pardft.tasks.forecast import Forecast, forecast_of
from pardft.tasks.job import Halt, Job
from pardft.tasks.plan import Plan
from pardft.units import ANGSTROM, EV, GPA

_MOST_POINTS = 12  # of a scan that the input does not list
_GROWTH = 1.2


def _point(plan: Plan, world: Comm, cutoff: float, grid: tuple[int, ...]) -> Plan:
    """The grids and cutoffs of the density and of exact exchange keep their proportion to those that are scanned."""
    scale, exchange = cutoff / plan.discretization.cutoff, plan.settings.exchange
    changes = {
        "basis": {"cutoff": cutoff / EV, "density_cutoff": scale * plan.discretization.density_cutoff / EV},
        "kpoints.grid": list(grid),
        "exchange.grid": None,
        "exchange.cutoff": exchange.cutoff and scale * exchange.cutoff / EV,
    }
    return plan.changed(world, changes)


def _coarse_grid(plan: Plan) -> tuple[int, ...]:
    """The error of the basis hardly depends on the k-points, so few serve for its scan."""
    assert plan.kpoints.grid is not None
    spaced = grid_for_spacing(plan.model.structure, 1.5 * PRECISIONS["fast"].k_spacing)
    return tuple(np.minimum(plan.kpoints.grid, spaced).tolist())


def forecast(plan: Plan) -> Forecast:
    """A scan that ends by itself is taken to go a little beyond the input's own values."""
    keys = plan.settings.converge
    if plan.kpoints.grid is None:
        raise InputError(f"{plan.source.where('kpoints.points')}: the task converge needs a grid, not a list")
    for key in ("basis.fft_grid", "exchange.grid"):
        if plan.source.has(key) and (key == "basis.fft_grid" or plan.discretization.exchange):
            plan.source.warnings.append(f"{key} has no effect in the task converge, where it goes with the scan")
    cutoffs = sorted(keys.cutoffs or (0.6 * plan.discretization.cutoff, _GROWTH**3 * plan.discretization.cutoff))
    finer = tuple(n if n == 1 else round(_GROWTH**2 * n) for n in plan.kpoints.grid)
    grids = (keys.grids or [finer]) if any(plan.model.structure.periodic) else []
    stages = [_point(plan, Comm(), cutoff, _coarse_grid(plan)) for cutoff in (cutoffs[0], cutoffs[-1])]
    stages += [
        _point(plan, Comm(), cutoffs[-1] if keys.cutoffs else plan.discretization.cutoff, grid) for grid in grids
    ]
    items = {"Cutoffs": f"{cutoffs[0] / EV:.0f} to {'about ' * (not keys.cutoffs)}{cutoffs[-1] / EV:.0f} eV"}
    if grids:
        items["k-grids"] = f"up to {'about ' * (not keys.grids)}{list(max(grids, key=prod))}"
    return forecast_of(plan, items, stages, libraries=["matplotlib"])


def _cutoffs(plan: Plan) -> Iterable[float]:
    listed, first = plan.settings.converge.cutoffs, 0.6 * plan.discretization.cutoff
    return sorted(listed) if listed else (round(first * _GROWTH**n, 1) for n in range(_MOST_POINTS))


def _grids(plan: Plan) -> Iterator[tuple[int, ...]]:
    """Even counts, since odd and even grids approach the limit from different sides."""
    structure, last = plan.model.structure, None
    for n in count():
        counts = grid_for_spacing(structure, 0.5 / ANGSTROM / _GROWTH**n)
        if (grid := tuple(size + size % 2 * (size > 1) for size in counts)) != last:
            yield (last := grid)


def _enough(energies: list[float], accuracy: float) -> int | None:
    """The first point from which on all are within the accuracy of the last, if the last has itself settled."""
    errors = np.abs(np.array(energies) - energies[-1])
    if len(errors) < 3 or errors[-2] > accuracy / 2 or errors[-3] > 2 * accuracy:
        return None
    return next(first for first in range(len(errors)) if (errors[first:] <= accuracy).all())


def run(job: Job) -> None:
    plan, keys, log = job.plan, job.plan.settings.converge, job.log
    atoms, stages = len(plan.model.structure.species), count()
    job.progress["points"] = points = job.progress.get("points", [])[: job.progress.get("current", 0)]
    results: Table = job.results.setdefault("converge", {"accuracy": keys.accuracy / EV})

    def measure(cutoff: float, grid: tuple[int, ...]) -> list[float]:
        if (stage := next(stages)) == len(points):
            job.begin(_point(plan, job.world, cutoff, grid), stage, where=f"{cutoff / EV:.0f} eV on {list(grid)}")
            job.converge(min(plan.tolerance, keys.accuracy * atoms / 1000), quiet=True)
            found = job.observe()
            force = np.linalg.norm(found.forces, axis=1).max() * ANGSTROM / EV
            points.append([found.free_energy / atoms / EV, force, found.pressure / GPA])
        log(f"{cutoff / EV:14.1f}{list(grid)!s:>16}" + "{:24.6f}{:23.5f}{:17.4f}".format(*points[stage]))
        return points[stage]

    def scan(name: str, settings: Iterable[tuple[float, tuple[int, ...]]], listed: bool) -> Table | None:
        headings = ["free energy (eV/atom)", "largest force (eV/Å)", "pressure (GPa)"]
        log.heading(f"Scan of the {name}\n   cutoff (eV)          k-grid   " + "   ".join(headings))
        rows: list[Table] = []
        for cutoff, grid in settings:
            values = dict(
                zip(("free_energy_per_atom", "largest_force", "pressure"), measure(cutoff, grid), strict=True)
            )
            rows.append({"cutoff": cutoff / EV, "grid": grid, **values})
            best = _enough([row["free_energy_per_atom"] for row in rows], keys.accuracy / EV)
            if best is not None and not listed:
                break
        results[f"{name}_scan"] = rows
        table = [[row["cutoff"], *row["grid"], *list(row.values())[2:]] for row in rows]
        job.write_table(f"converge-{name}.dat", ["cutoff (eV)", "k1", "k2", "k3", *headings], [table])
        if best is None:
            log.warn(
                f"the energy has not settled to {1000 * keys.accuracy / EV:g} meV an atom in the scan of the {name}"
            )
        return None if best is None else rows[best]

    basis = scan("cutoff", ((cutoff, _coarse_grid(plan)) for cutoff in _cutoffs(plan)), bool(keys.cutoffs))
    cutoff = basis["cutoff"] * EV if basis else plan.discretization.cutoff
    sampling: Table | None = {"grid": (1, 1, 1)}
    if any(plan.model.structure.periodic):
        grids = sorted(keys.grids, key=prod) if keys.grids else islice(_grids(plan), _MOST_POINTS)
        sampling = scan("grid", ((cutoff, grid) for grid in grids), bool(keys.grids))
    log.heading(f"For {1000 * keys.accuracy / EV:g} meV an atom from each")
    if basis:
        results["cutoff"] = basis["cutoff"]
        log.item("basis.cutoff", f'"{cutoff:g} Ha", which is {cutoff / EV:.0f} eV')
    if sampling:
        results["grid"] = sampling["grid"]
        log.item("kpoints.grid", list(sampling["grid"]))
    if not (basis and sampling):
        raise Halt(False, "List higher values in converge.cutoffs or converge.grids, or ask for less.")
