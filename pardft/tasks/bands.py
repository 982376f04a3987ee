"""`task = "bands"`: the band structure along a path, and the gaps."""

from dataclasses import dataclass, field, replace
from typing import Annotated, Any

import numpy as np

from pardft.analysis.gaps import BandEdge, Gaps, gaps_of
from pardft.analysis.projections import KINDS
from pardft.arrays import Array
from pardft.crystal.paths import KPath, PathAxis, through_corners, through_points
from pardft.crystal.symmetry import find_symmetry
from pardft.errors import InputError
from pardft.input import values as v
from pardft.input.schema import TaskKeys, key
from pardft.methods.solution import AnySolution
from pardft.output.log import Log
from pardft.runs.forecast import Forecast, forecast_of
from pardft.runs.job import Job
from pardft.runs.kpoints import is_across_a_vacuum
from pardft.runs.plan import Plan
from pardft.runs.task import EVERY_BASIS, Task
from pardft.states.spins import spin_expectations
from pardft.storage.records import INLINE, Result
from pardft.tasks.dos import DOS, add_dos
from pardft.tasks.scf import ground_state
from pardft.tasks.sweep import SweepProgress, band_headings, bands_to_show, check_sweep, sweep, sweep_bytes
from pardft.units import ANGSTROM, EV

_NEARLY = 0.002 * ANGSTROM  # as coordinates are rounded in files
_SAME_GAP = 1e-4 * EV
_ACCURACY = 1e-8  # hartree, of a level


@dataclass(frozen=True)
class BandKeys(TaskKeys):
    section = "bands"

    path: str | None = key(v.TEXT, None, 'Such as `"GXWKGL,UX"`, with a jump at the comma; else the standard one.')
    labels: dict[str, tuple[float, ...]] | None = key(
        v.by_species(v.list_of(v.NUMBER, 3), "name"), None, "More points for the path, as in `{ Q = [0.1, 0, 0] }`."
    )
    spacing: float = key(v.POSITIVE, 0.04, "Between the points of the path, in 1/Å with 2π.")
    points: Array | None = key(v.POINTS, None, "A list in reciprocal lattice vectors, instead of a path.")
    count: int | None = key(v.COUNT, None, "How many bands; else the filled ones and half as many again.")
    scissor: float = key(v.SIGNED_ENERGY, 0, "Added to the empty bands of an insulator.")
    projections: str = key(v.choice(["none", *KINDS]), "none", "For fat bands; `orbitals` are the shells' values of m.")
    dos: bool = key(v.FLAG, False, "Also the density of states, with the keys of `[dos]`, to be drawn beside them.")


@dataclass
class BandsProgress(SweepProgress):
    of_the_dos: SweepProgress = field(default_factory=SweepProgress)


@dataclass
class Bands(Result):
    path: Annotated[PathAxis, INLINE]
    zero: Annotated[float, EV]  # of the plot
    scissor: Annotated[float, EV]
    gaps: Annotated[Gaps | None, INLINE] = None
    spins: Array | None = None  # ⟨σ⟩ (k-points, bands, 3) of spinors
    projections: dict[str, Array] | None = None  # the shares (spins, k-points, bands), by what they lie in


@dataclass
class LevelsOnThePath(Result):
    """These replace the ground state's."""

    kpoints: Array
    kpoint_weights: Array
    eigenvalues: Annotated[Array, EV]
    band_gap: Annotated[float | None, EV] = None


def path_of(plan: Plan) -> KPath:
    keys, structure = plan.settings.of(BandKeys), plan.model.structure
    if keys.points is not None:
        if keys.path or np.abs(keys.points).max() > 100:
            raise InputError(f"{plan.source.where('bands.points')}: give either a path, or points within 100 zones")
        return through_points(structure, keys.points)
    extends = np.logical_and(structure.periodic, ~is_across_a_vacuum(structure))
    if extends.any() and not (keys.path or keys.labels):  # a sheet from a CIF is periodic in name only
        structure = replace(structure, periodic=tuple(extends.tolist()))
    try:
        named = {name: np.array(point, float) for name, point in (keys.labels or {}).items()}
        return through_corners(structure, keys.path, named, keys.spacing / ANGSTROM)
    except InputError as error:
        raise InputError(f"{plan.source.where('bands.path')}: {error}") from None


def describe_corners(path: KPath) -> str:
    return " ".join(path.labels.values()).replace("G", "Γ") or "as listed"


def warn_of_folding(plan: Plan, what: str) -> None:
    """If the cell holds several primitive ones. `what` says which curves are folded, and what that does."""
    model = plan.model
    moments = np.zeros(len(model.structure.species)) if model.moments is None else model.moments
    symmetry = find_symmetry(model.structure, moments, _NEARLY)
    if symmetry and (cells := len(symmetry.centrings)) > 1:
        plan.source.warnings.append(
            f"this cell holds {cells} primitive ones, so the {what}; for the usual picture, add "
            "--set structure.standardize=primitive"
        )


def forecast(plan: Plan) -> Forecast:
    keys = plan.settings.of(BandKeys)
    path, count = path_of(plan), bands_to_show(plan, keys.count)
    check_sweep(plan, path.points, count, "bands.count")
    items = {"Path": describe_corners(path), "Levels": f"{count} bands at {len(path.points)} k-points"}
    warn_of_folding(plan, "bands are folded into a smaller zone, where an indirect gap may seem direct")
    width = (
        1
        + 3 * plan.model.spinors
        + (0 if keys.projections == "none" else plan.basis.column_count(plan.model, keys.projections))
    )
    own = forecast_of(
        plan, items, afterwards=sweep_bytes(plan, len(path.points), count, width), libraries=["ase", "matplotlib"]
    )
    if not keys.dos:
        return own
    if keys.scissor:
        raise InputError(f"{plan.source.where('bands.dos')}: it is not supported with bands.scissor; leave one out")
    other = DOS.forecast(plan)
    items["Density of states"] = ", ".join(other.items.values())
    return own._replace(items=items, peak_bytes=max(own.peak_bytes, other.peak_bytes))


def _gaps(solution: AnySolution[Any], points: Array, levels: Array, scissor: float) -> Gaps | None:
    """Over the path and the k-points of the ground state, as far as those have empty bands."""
    counts, common = solution.filling.filled_counts, min(solution.levels.shape[2], levels.shape[2])
    if common > counts.max():
        points = np.vstack([points, solution.sampling.kpoints.points])
        levels = np.concatenate([levels[..., :common], solution.levels[..., :common]], axis=1)
    return gaps_of(solution.model.structure, points, levels, counts, scissor)


def _where(edge: BandEdge) -> str:
    return f"{(edge.label or '').replace('G', 'Γ')} ({', '.join(f'{x + 0.0:.4g}' for x in edge.kpoint)})".strip()


def _report_gaps(log: Log, gaps: Gaps, scissor: float) -> None:
    kind = "direct" if gaps.direct_gap.energy < gaps.gap + _SAME_GAP else "indirect"
    ends = f"from {_where(gaps.valence_maximum)} to {_where(gaps.conduction_minimum)}"
    log.item("Gap", f"{gaps.gap / EV:.4f} eV, {kind}, {ends}{', with the scissor shift' if scissor else ''}")
    log.item("Least direct gap", f"{gaps.direct_gap.energy / EV:.4f} eV at {_where(gaps.direct_gap)}")


def _along(job: Job[BandsProgress], path: KPath, count: int) -> tuple[Array, Array | None, dict[str, Array] | None]:
    """The levels, the spins of spinors, and any projections."""
    basis, spinors, kind = job.plan.basis, job.current.model.spinors, job.plan.settings.of(BandKeys).projections
    projections, first = None if kind == "none" else basis.projections(job.current, kind), 1 + 3 * spinors

    def measure(spin: int, orbitals: Any, levels: Array) -> Array:
        spins = [spin_expectations(job.solution.problem.system, orbitals, levels)] if spinors else []
        shares = [projections.shares(orbitals) @ projections.grouping] if projections else []
        return np.column_stack([levels, *spins, *shares])

    names = projections.groups if projections else []
    table = sweep(job, basis.spectrum(job.current, _ACCURACY), path.points, count, measure, first + len(names))
    by_name = {name: table[..., first + place].round(5) for place, name in enumerate(names)}
    return table[..., 0], table[0, ..., 1:first].round(6) + 0.0 if first > 1 else None, by_name or None


def _write_shares(job: Job[BandsProgress], path: KPath, levels: Array, shares: dict[str, Array]) -> None:
    """A row for each level, band after band."""
    spin, band, k = np.indices(levels.mT.shape).reshape(3, -1)
    columns = [spin + 1, band + 1, path.distances[k] * ANGSTROM, levels[spin, k, band] / EV]
    headings = ["spin", "band", "distance (1/Å)", "level (eV)", *(name.replace(" ", ":") for name in shares)]
    job.write_table("bands-projected.dat", headings, [*columns, *(values[spin, k, band] for values in shares.values())])


def run(job: Job[BandsProgress]) -> None:
    keys, path, log = job.plan.settings.of(BandKeys), path_of(job.plan), job.log
    is_metal = ground_state(job).band_gap == 0
    solution, counts = job.current, job.current.filling.filled_counts
    count = bands_to_show(job.plan, keys.count, solution.state.bands)
    levels, spins, shares = _along(job, path, count)

    gaps = None if is_metal else _gaps(solution, path.points, levels, keys.scissor)
    on_path = LevelsOnThePath(path.points, np.zeros(len(path.points)), levels)
    log.heading("Band structure")
    log.item("Path", describe_corners(path))
    if gaps:
        _report_gaps(log, gaps, keys.scissor)
        on_path.eigenvalues = levels + keys.scissor * (np.arange(count) >= counts[:, None, None])
        on_path.band_gap = gaps.gap
    elif is_metal or count > counts.max():
        log.item("Gap", "none")
        on_path.band_gap = 0.0
        if not job.plan.model.free_occupations:
            log.warn("filled and empty bands overlap on the path, so fixed occupations are wrong; use smearing")
    if keys.scissor and not gaps:
        log.warn("there is no gap to widen, so the scissor shift was not applied")

    zero = gaps.valence_maximum.energy if gaps else solution.filling.fermi_level
    job.results.add(Bands(PathAxis.of(path), zero, keys.scissor if gaps else 0.0, gaps, spins, shares), "bands")
    job.results.add(on_path)
    job.results.drop("occupations")
    headings = ["distance (1/Å)", "k1", "k2", "k3", *band_headings(levels)]
    job.write_table("bands.dat", headings, [path.distances * ANGSTROM, path.points, *on_path.eigenvalues / EV])
    if spins is not None:
        headings = ["distance (1/Å)", *(f"{band + 1} σ_{axis}" for band in range(count) for axis in "xyz")]
        job.write_table("bands-spin.dat", headings, [path.distances * ANGSTROM, spins.reshape(len(spins), -1)])
    if shares:
        _write_shares(job, path, on_path.eigenvalues, shares)
    if keys.dos:
        job.results.add(replace(add_dos(job, is_metal, job.progress.of_the_dos), zero=zero), "dos")


BANDS = Task(run=run, forecast=forecast, keys=BandKeys, progress=BandsProgress, is_spectrum=True, bases=EVERY_BASIS)
