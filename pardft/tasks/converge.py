"""`task = "converge"`: how the free energy depends on the cutoff and the k-grid, and which are enough."""

from collections.abc import Iterable, Iterator
from itertools import count, islice

import numpy as np

from pardft.errors import InputError
from pardft.io.schema import Table
from pardft.tasks.build import PRECISIONS, grid_for_spacing
from pardft.tasks.job import Halt, Job
from pardft.tasks.plan import Plan
from pardft.units import ANGSTROM, EV, GPA

_MOST_POINTS = 12  # of a scan that the input does not list
_GROWTH = 1.2


def check(plan: Plan) -> None:
    if plan.kpoints.grid is None:
        raise InputError(f"{plan.source.where('kpoints.points')}: the task converge needs a grid, not a list")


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
            ratio = plan.discretization.density_cutoff / plan.discretization.cutoff
            changes = {
                "basis": {"cutoff": cutoff / EV, "density_cutoff": ratio * cutoff / EV},
                "kpoints.grid": list(grid),
                "exchange.grid": None,
                "exchange.cutoff": None,
            }
            job.begin(plan.changed(job.world, changes), stage)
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

    # The error of the basis hardly depends on the k-points, so a coarse grid serves for its scan.
    assert plan.kpoints.grid is not None
    coarse = np.minimum(plan.kpoints.grid, grid_for_spacing(plan.model.structure, 1.5 * PRECISIONS["fast"].k_spacing))
    basis = scan("cutoff", ((cutoff, tuple(coarse.tolist())) for cutoff in _cutoffs(plan)), bool(keys.cutoffs))
    cutoff = basis["cutoff"] * EV if basis else plan.discretization.cutoff
    sampling: Table | None = {"grid": (1, 1, 1)}
    if any(plan.model.structure.periodic):
        grids = keys.grids or islice(_grids(plan), _MOST_POINTS)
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
