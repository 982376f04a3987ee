"""The order of the work."""

from collections.abc import Callable
from functools import partial

import numpy as np

from pardft.arrays import Array
from pardft.crystal.kpoints import KPoints, irreducible, labels_of, rotated_copies, with_time_reversal
from pardft.crystal.modes import normal_modes
from pardft.crystal.symmetry import Symmetry
from pardft.io.schema import Table
from pardft.parallel.comm import Comm
from pardft.response.ground import Ground, obstacle_to_response
from pardft.response.patterns import KEPT_BYTES, image_of_matrix, operations_between
from pardft.scf.memory import response_bytes
from pardft.tasks.bands import describe_corners, path_of
from pardft.tasks.build import masses_of, refuse_other_constraints
from pardft.tasks.forecast import Forecast, forecast_of
from pardft.tasks.job import Job
from pardft.tasks.phonons import displaced, perturbed
from pardft.tasks.phonons.choices import choose
from pardft.tasks.phonons.dispersion import interpolate, interpolation_bytes
from pardft.tasks.phonons.gamma import describe_charges, describe_field, describe_gamma
from pardft.tasks.plan import Plan
from pardft.tasks.scf import ground_state
from pardft.units import ANGSTROM, EV, WAVENUMBER

_RELAXED = 0.03 * EV / ANGSTROM
_UNSTABLE = -10.0  # cm⁻¹


def _distinct(symmetry: Symmetry, points: Array) -> Array:
    """The wave vectors that are computed, which always include Gamma."""
    every = np.vstack([np.zeros(3), points])
    return irreducible(KPoints(every, np.ones(len(every))), with_time_reversal(symmetry.rotations)).points


def _response_bytes(plan: Plan, points: Array, perturbations: int) -> float:
    """At the wave vector with the least symmetry, which has the most k-points."""
    symmetry, rotations = plan.discretization.symmetry, with_time_reversal(plan.discretization.symmetry.rotations)
    q = min(points, key=lambda q: np.count_nonzero(labels_of(q @ rotations) == labels_of(q[None])))
    zone = rotated_copies(plan.discretization.kpoints, rotations)
    kpoints = irreducible(zone, rotations[labels_of(q @ rotations) == labels_of(q[None])])
    operations = np.count_nonzero(labels_of(q @ rotations) == labels_of(q[None])) * len(symmetry.centrings)
    movers = min(80 * operations * plan.workload.density_vectors / plan.layout.ranks, KEPT_BYTES)
    return response_bytes(plan.workload, plan.layout, len(kpoints), perturbations) + movers


def forecast(plan: Plan) -> Forecast:
    choices, keys, symmetry = choose(plan), plan.settings.phonons, plan.discretization.symmetry
    if keys.atoms == "free":
        refuse_other_constraints(plan.source, plan.settings)
    if plan.freedom.fixes_atoms:
        plan.source.warnings.append(
            f"fixed atoms do not vibrate, which leaves {plan.freedom.counts.sum()} modes; for those of all atoms, set "
            'phonons.atoms = "all"'
        )
    points, atoms = _distinct(symmetry, np.vstack([choices.listed, choices.on_grid])), len(plan.freedom.counts)
    items = {"Method": "perturbation theory" if choices.perturbs else "displacements"}
    items["Wave vectors"] = f"{len(points)} irreducible" + (
        f", of a grid of {list(choices.grid)}" if choices.grid else ""
    )
    stages, needed, libraries = [], [0.0], ["matplotlib"]
    scans = {
        "Displacements": None if choices.perturbs else choices.supercell,
        "For Raman": (1, 1, 1) if keys.raman else None,
    }
    for label, sizes in scans.items():
        if sizes:
            differences = displaced.differences_of(plan, sizes)
            supercell, moves = differences.structure, differences.displacements
            items[label] = f"{len(moves)}, in a cell of {len(supercell.species)} atoms"
            stages += [displaced.displaced_plan(plan, Comm(), supercell, move) for move in (moves[0], moves[-1])]
    if choices.perturbs:
        needed.append(_response_bytes(plan, points, min(perturbed.batch_size(plan), 3 * atoms)))
    if (
        not obstacle_to_response(plan.model)
        and keys.dielectric is not False
        and (keys.dielectric or any(plan.model.structure.periodic))
    ):
        needed.append(_response_bytes(plan, np.zeros((1, 3)), 4))
    if keys.raman:
        needed.append(_response_bytes(stages[-1], np.zeros((1, 3)), 4))
    beside = 0.0
    if choices.grid:
        items["Path"] = describe_corners(path_of(plan))
        libraries += ["ase", "phonopy"]
        beside = interpolation_bytes(plan, choices.grid)
    return forecast_of(plan, items, stages, beside=beside, afterwards=max(needed), libraries=libraries)


def _completed(matrices: Array, moving: Array, by_rows: bool) -> Array:
    """Of C only the rows, or only the columns, of the moving atoms are known. It is Hermitian."""
    fixed = np.repeat(~moving, 3)
    return np.where(fixed[:, None] if by_rows else fixed, matrices.conj().swapaxes(1, 2), matrices)


def _at_all(job: Job, points: Array, constants_at: Callable[[Array], Array]) -> Array:
    """C at each wave vector; by symmetry from an earlier one where possible."""
    structure, symmetry = job.plan.model.structure, job.plan.discretization.symmetry
    computed: list[tuple[Array, Array]] = []
    matrices = []
    for q in points:
        ways = ((operation, p, matrix) for p, matrix in computed for operation in operations_between(symmetry, p, q))
        if way := next(ways, None):
            matrices.append(image_of_matrix(structure, way[0], way[1], q, way[2]))
        else:
            matrices.append(constants_at(q))
            computed.append((q, matrices[-1]))
    return np.array(matrices)


def _with_sum_rule(job: Job, masses: Array, matrices: Array, at_gamma: Array) -> tuple[Array, float]:
    """The real-space grid ties each atom to its place, at every q alike. Take that off, and return its frequency."""
    count = len(masses)
    springs = at_gamma.real.reshape(count, 3, count, 3).sum(axis=2)
    springs[job.plan.freedom.counts == 0] = 0  # their rows are not whole
    violation = np.sqrt((np.abs(springs).max(axis=(1, 2)) / masses).max()) / WAVENUMBER
    job.log.note(f"the acoustic sum rule was missed by up to {violation:.1f} 1/cm, and has been imposed at every q")
    return matrices - np.einsum("st,sab->satb", np.eye(count), springs).reshape(at_gamma.shape), violation


def _field(job: Job, ground: Ground) -> perturbed.FieldResponse:
    if "field" not in job.progress:
        job.progress["field"] = [part.tolist() for part in perturbed.field_response(job, ground)]
    return perturbed.FieldResponse(*map(np.array, job.progress["field"]))


def _describe_listed(job: Job, masses: Array, points: Array, matrices: Array) -> Table:
    structure, asked = job.plan.model.structure, job.plan.settings.phonons.qpoints
    modes = [
        normal_modes(structure, masses, matrix, not q.any(), job.plan.freedom)
        for q, matrix in zip(points, matrices, strict=True)
    ]
    frequencies = np.array([at_q.frequencies for at_q in modes]) / WAVENUMBER
    shown = points if asked is None else asked
    job.log.heading("Frequencies (1/cm)")
    for q, row in list(zip(shown, frequencies, strict=True))[: 1 if asked is None else None]:
        job.log.item(f"({', '.join(f'{x + 0.0:.4g}' for x in q)})", " ".join(f"{value:8.2f}" for value in row))
    headings = ["q1", "q2", "q3", *(f"{mode + 1} (1/cm)" for mode in range(frequencies.shape[1]))]
    job.write_table("phonons.dat", headings, [shown, frequencies])
    return {"qpoints": shown, "frequencies": frequencies}


def run(job: Job) -> None:
    """Displaced structures come first, so that the checkpoint is left with the structure itself."""
    plan, log, keys = job.plan, job.log, job.plan.settings.phonons
    choices, masses = choose(plan), masses_of(plan.settings, plan.model)
    points = np.vstack([choices.listed, choices.on_grid])
    if choices.grid and not keys.grid:
        log.note(f"chose the q-grid {list(choices.grid)} for precision = {plan.settings.precision}; see phonons.grid")
    born, frozen = None, None
    if not choices.perturbs:
        frozen, born = displaced.frozen_phonons(job, choices.supercell)
    raman = displaced.polarizability_derivatives(job) if keys.raman else None
    found = ground_state(job, min(plan.tolerance, displaced.TOLERANCE), follow=raman is not None or frozen is not None)
    if np.abs(plan.freedom.project(found.forces)).max() > _RELAXED:
        log.warn("there are forces on the atoms, so these are not the phonons of a minimum; relax the structure first")

    at_gamma = np.flatnonzero(~points.any(axis=1))
    wants_field = bool(len(at_gamma)) and born is None if keys.dielectric is None else keys.dielectric
    ground = (
        Ground(job.solution) if not obstacle_to_response(plan.model) and (choices.perturbs or wants_field) else None
    )
    if ground:
        perturbed.heading(job)
    field = _field(job, ground) if ground and ground.insulating and wants_field else None
    if not field and (keys.dielectric or (wants_field and found.band_gap != 0 and all(plan.model.structure.periodic))):
        cause = obstacle_to_response(plan.model) or "partly occupied levels; in an insulator, use less smearing"
        log.warn(f"there is no response to a field, and so no LO-TO splitting, with {cause}")
    constants_at = frozen or partial(perturbed.force_constants, job, ground)  # type: ignore[arg-type]
    matrices = _at_all(job, np.vstack([np.zeros(3), points]), constants_at)
    matrices = _completed(matrices, plan.freedom.counts > 0, by_rows=frozen is not None)
    matrices, violation = _with_sum_rule(job, masses, matrices[1:], matrices[0])

    results: Table = {
        "method": "perturbation" if choices.perturbs else "displacements",
        "sum_rule_violation": violation,
    }
    if field:
        results |= describe_field(job, field)
    born = field.born if field else born
    if born is not None and (field or plan.freedom.counts.all()):  # else those of the fixed atoms are not known
        results |= describe_charges(job, born)
        born = results["born_charges"]
    count = len(choices.listed) or len(points)
    results |= _describe_listed(job, masses, points[:count], matrices[:count])
    if len(at_gamma):
        results |= describe_gamma(job, masses, matrices[at_gamma[0]], born, results.get("dielectric_tensor"), raman)
    lowest = results["frequencies"].min()
    if grid := choices.grid:
        polar = (results["dielectric_tensor"], results["born_charges"]) if "dielectric_tensor" in results else None
        on_grid = points[len(choices.listed) :], matrices[len(choices.listed) :]
        results |= job.world.decide(lambda: interpolate(plan, masses, grid, *on_grid, polar, job.output.path))
        lowest = min(lowest, results["dispersion"]["frequencies"].min())
    if "zero_point_energy" in results:
        log()
        log.item("Zero-point energy", f"{results['zero_point_energy']:.5f} eV")
    if lowest < _UNSTABLE:
        log.warn(
            f"there are imaginary frequencies, up to {-lowest:.0f}i 1/cm, given as negative; sums over modes "
            "leave them out"
        )
    job.results["phonons"] = results
