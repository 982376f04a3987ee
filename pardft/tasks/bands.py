"""`task = "bands"`: the band structure along a path, and the gaps."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from pardft.analysis.gaps import BandEdge, Gaps, gaps_of
from pardft.arrays import Array
from pardft.crystal.paths import KPath, PathAxis, through_corners, through_points
from pardft.errors import InputError
from pardft.input import values as v
from pardft.input.schema import TaskKeys, key
from pardft.methods.grid.solution import Solution
from pardft.output.log import Log
from pardft.runs.forecast import Forecast, forecast_of
from pardft.runs.job import Job
from pardft.runs.plan import Plan
from pardft.runs.task import Task
from pardft.spaces.planewave.orbitals import Orbitals
from pardft.states.spectrum import Spectrum
from pardft.states.spins import spin_expectations
from pardft.storage.records import INLINE, Result
from pardft.tasks.scf import ground_state
from pardft.tasks.sweep import SweepProgress, band_headings, bands_to_show, check_sweep, sweep, sweep_bytes
from pardft.units import ANGSTROM, EV

_SAME_GAP = 1e-4 * EV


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


@dataclass
class Bands(Result):
    path: Annotated[PathAxis, INLINE]
    zero: Annotated[float, EV]  # of the plot
    scissor: Annotated[float, EV]
    gaps: Annotated[Gaps | None, INLINE] = None
    spins: Array | None = None  # ⟨σ⟩ (k-points, bands, 3) of spinors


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
    try:
        named = {name: np.array(point, float) for name, point in (keys.labels or {}).items()}
        return through_corners(structure, keys.path, named, keys.spacing / ANGSTROM)
    except InputError as error:
        raise InputError(f"{plan.source.where('bands.path')}: {error}") from None


def describe_corners(path: KPath) -> str:
    return " ".join(path.labels.values()).replace("G", "Γ") or "as listed"


def _width(plan: Plan) -> int:
    """Of a band's row: its level, and a spinor's spin."""
    return 4 if plan.model.spinors else 1


def forecast(plan: Plan) -> Forecast:
    path, count = path_of(plan), bands_to_show(plan, plan.settings.of(BandKeys).count)
    check_sweep(plan, path.points, count, "bands.count")
    items = {"Path": describe_corners(path), "Levels": f"{count} bands at {len(path.points)} k-points"}
    needed = sweep_bytes(plan, len(path.points), count, _width(plan))
    return forecast_of(plan, items, afterwards=needed, libraries=["ase", "matplotlib"])


def _gaps(solution: Solution, points: Array, levels: Array, scissor: float) -> Gaps | None:
    """Over the path and the k-points of the ground state, as far as those have empty bands."""
    counts, common = solution.filling.filled_counts, min(solution.levels.shape[2], levels.shape[2])
    if common > counts.max():
        points = np.vstack([points, solution.problem.space.kpoints.points])
        levels = np.concatenate([levels[..., :common], solution.levels[..., :common]], axis=1)
    return gaps_of(solution.problem.model.structure, points, levels, counts, scissor)


def _where(edge: BandEdge) -> str:
    return f"{(edge.label or '').replace('G', 'Γ')} ({', '.join(f'{x + 0.0:.4g}' for x in edge.kpoint)})".strip()


def _report_gaps(log: Log, gaps: Gaps, scissor: float) -> None:
    kind = "direct" if gaps.direct_gap.energy < gaps.gap + _SAME_GAP else "indirect"
    ends = f"from {_where(gaps.valence_maximum)} to {_where(gaps.conduction_minimum)}"
    log.item("Gap", f"{gaps.gap / EV:.4f} eV, {kind}, {ends}{', with the scissor shift' if scissor else ''}")
    log.item("Least direct gap", f"{gaps.direct_gap.energy / EV:.4f} eV at {_where(gaps.direct_gap)}")


def run(job: Job[SweepProgress]) -> None:
    keys, path, log = job.plan.settings.of(BandKeys), path_of(job.plan), job.log
    is_metal = ground_state(job).band_gap == 0
    solution, counts = job.solution, job.solution.filling.filled_counts
    count = bands_to_show(job.plan, keys.count, solution.state.bands)
    system, width = solution.problem.system, _width(job.plan)

    def measure(spin: int, orbitals: Orbitals, levels: Array) -> Array:
        return np.column_stack([levels, *([spin_expectations(system, orbitals, levels)] if width > 1 else [])])

    table = sweep(job, Spectrum(solution), path.points, count, measure, width)
    levels, spins = table[..., 0], table[0, ..., 1:].round(6) + 0.0 if width > 1 else None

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
    job.results.add(Bands(PathAxis.of(path), zero, keys.scissor if gaps else 0.0, gaps, spins), "bands")
    job.results.add(on_path)
    job.results.drop("occupations")
    headings = ["distance (1/Å)", "k1", "k2", "k3", *band_headings(levels)]
    job.write_table("bands.dat", headings, [path.distances * ANGSTROM, path.points, *on_path.eigenvalues / EV])
    if spins is not None:
        headings = ["distance (1/Å)", *(f"{band + 1} σ_{axis}" for band in range(count) for axis in "xyz")]
        job.write_table("bands-spin.dat", headings, [path.distances * ANGSTROM, spins.reshape(len(spins), -1)])


BANDS = Task(run=run, forecast=forecast, keys=BandKeys, progress=SweepProgress, is_spectrum=True)
