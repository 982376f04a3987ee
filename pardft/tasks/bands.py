"""`task = "bands"`: the levels along a path, and the gaps."""

import numpy as np

from pardft.arrays import Array
from pardft.crystal.paths import KPath, names_of, through_corners, through_points
from pardft.errors import InputError
from pardft.io.results import describe_path
from pardft.io.schema import Table
from pardft.scf.gaps import band_edges, filled_counts
from pardft.scf.spectrum import Spectrum
from pardft.tasks.forecast import Forecast, forecast_of
from pardft.tasks.job import Job
from pardft.tasks.plan import Plan
from pardft.tasks.scf import ground_state
from pardft.tasks.sweep import band_headings, bands_to_show, check_sweep, sweep, sweep_bytes
from pardft.units import ANGSTROM, EV


def path_of(plan: Plan) -> KPath:
    keys, structure = plan.settings.bands, plan.model.structure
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


def forecast(plan: Plan) -> Forecast:
    path, count = path_of(plan), bands_to_show(plan, plan.settings.bands.count)
    check_sweep(plan, path.points, count, "bands.count")
    items = {"Path": describe_corners(path), "Levels": f"{count} bands at {len(path.points)} k-points"}
    needed = sweep_bytes(plan, len(path.points), count, 1)
    return forecast_of(plan, items, afterwards=needed, libraries=["ase", "matplotlib"])


def _gaps(job: Job, points: Array, levels: Array, counts: Array) -> Table:
    """Over the path and the k-points of the ground state, as far as those have empty bands."""
    problem, mesh = job.solution.problem, job.solution.state.levels
    assert mesh is not None
    if (common := min(mesh.shape[2], levels.shape[2])) > counts.max():
        points = np.vstack([points, problem.kpoints.points])
        levels = np.concatenate([levels[..., :common], mesh[..., :common]], axis=1)
    if not (edges := band_edges(levels, counts)):
        return {}
    names, (spin, k, band) = names_of(problem.model.structure, points), edges.direct

    def place(state: tuple[int, ...]) -> Table:
        return {"kpoint": points[state[1]], "label": names.get(state[1]), "spin": state[0]}

    return {
        "gap": (levels[edges.conduction] - levels[edges.valence]) / EV,
        "valence_maximum": {"energy": levels[edges.valence] / EV, **place(edges.valence)},
        "conduction_minimum": {"energy": levels[edges.conduction] / EV, **place(edges.conduction)},
        "direct_gap": {"energy": (levels[spin, k, band + 1] - levels[spin, k, band]) / EV, **place(edges.direct)},
    }


def _where(edge: Table) -> str:
    return f"{(edge['label'] or '').replace('G', 'Γ')} ({', '.join(f'{x + 0.0:.4g}' for x in edge['kpoint'])})".strip()


def run(job: Job) -> None:
    keys, path, log = job.plan.settings.bands, path_of(job.plan), job.log
    found, filling = ground_state(job), job.solution.state.filling
    assert filling is not None
    count = bands_to_show(job.plan, keys.count, job.solution.state.bands)
    levels = sweep(job, Spectrum(job.solution), path.points, count, lambda spin, _, levels: levels[:, None], 1)[
        ..., 0
    ].copy()

    counts = filled_counts(filling.fractions)
    gaps = {} if found.band_gap == 0 else _gaps(job, path.points, levels, counts)
    log.heading("Band structure")
    log.item("Path", describe_corners(path))
    if gaps:
        levels += keys.scissor * (np.arange(count) >= counts[:, None, None])
        gaps["gap"] += keys.scissor / EV
        for edge in ("conduction_minimum", "direct_gap"):
            gaps[edge]["energy"] += keys.scissor / EV
        kind = "direct" if gaps["direct_gap"]["energy"] < gaps["gap"] + 1e-4 else "indirect"
        ends = f"from {_where(gaps['valence_maximum'])} to {_where(gaps['conduction_minimum'])}"
        log.item("Gap", f"{gaps['gap']:.4f} eV, {kind}, {ends}" + ", with the scissor shift" * bool(keys.scissor))
        log.item("Least direct gap", f"{gaps['direct_gap']['energy']:.4f} eV at {_where(gaps['direct_gap'])}")
        job.results["band_gap"] = gaps["gap"]
    elif count > counts.max() or found.band_gap == 0:
        log.item("Gap", "none")
        job.results["band_gap"] = 0.0
        if not job.plan.model.free_occupations:
            log.warn("filled and empty bands overlap on the path, so fixed occupations are wrong; use smearing")
    if keys.scissor and not gaps:
        log.warn("there is no gap to widen, so the scissor shift was not applied")

    zero = gaps["valence_maximum"]["energy"] if gaps else filling.fermi_level / EV
    job.results["bands"] = describe_path(path) | gaps | {"zero": zero, "scissor": keys.scissor / EV * bool(gaps)}
    job.results |= {"kpoints": path.points, "kpoint_weights": np.zeros(len(path.points)), "eigenvalues": levels / EV}
    del job.results["occupations"]
    headings = ["distance (1/Å)", "k1", "k2", "k3", *band_headings(levels)]
    columns = [path.distances * ANGSTROM, path.points, *levels / EV]
    job.write_table("bands.dat", headings, columns)
