"""`task = "anisotropy"`: how a magnet's energy depends on the direction of its moments, by the force theorem.

The collinear density is turned rigidly, and the levels with spin-orbit coupling are found once in its potential.
Daalderop, Kelly and Schuurmans, Phys. Rev. B 41, 11919 (1990).
"""

from dataclasses import dataclass, field, replace
from typing import Annotated

import numpy as np

from pardft.arrays import Array, Table
from pardft.errors import InputError, refuse
from pardft.fields.density import Density
from pardft.fields.field import Field
from pardft.input import values as v
from pardft.input.schema import TaskKeys, key
from pardft.linalg.dense import ritz_pairs
from pardft.linalg.vectors import DOUBLE
from pardft.methods.grid.hamiltonian import Hamiltonian
from pardft.model.spin import as_numbers
from pardft.parallel.comm import Comm
from pardft.pseudo.spin_orbit import needs_spin_orbit
from pardft.runs.forecast import Forecast, forecast_of
from pardft.runs.job import Job
from pardft.runs.memory import INTERPRETER, resident_bytes
from pardft.runs.plan import Plan
from pardft.runs.task import Needs, Task
from pardft.scf.occupations import fill
from pardft.scf.state import State
from pardft.spaces.orbitals import Orbitals
from pardft.states.spectrum import Spectrum
from pardft.storage.records import Result
from pardft.tasks.scf import ground_state
from pardft.tasks.sweep import SweepProgress, sweep, sweep_bytes
from pardft.tasks.zone import twice_as_fine
from pardft.units import EV

_USUAL_DIRECTIONS = np.array([[0, 0, 1], [1, 0, 0], [0, 1, 0], np.full(3, 3**-0.5)])
_ACCURACY = 1e-9  # hartree, of each level


@dataclass(frozen=True)
class AnisotropyKeys(TaskKeys):
    section = "anisotropy"

    directions: tuple[Array, ...] | None = key(
        v.list_of(v.DIRECTION), None, "Cartesian; else those of z, x, y and [1, 1, 1] that symmetry tells apart."
    )
    grid: tuple[int, ...] | None = key(v.GRID, None, "Of k-points; else twice as fine as the ground state's.")


@dataclass
class AnisotropyProgress(SweepProgress):
    energies: list[float] = field(default_factory=list)  # of the directions so far


@dataclass
class Anisotropy(Result):
    directions: Array
    energies: Annotated[Array, EV]  # of the cell, above the lowest
    easiest_direction: Array
    grid: tuple[int, ...] | None


def adjust(plan: Plan) -> Table:
    """The ground state is collinear, unless its data cannot do without spin-orbit coupling."""
    model = plan.model
    if model.moments is None or not model.moments.any():
        raise InputError(f"{plan.source.name}: the task anisotropy needs starting moments; see structure.moments")
    refused = {
        "moments without a common axis": model.spinors and model.magnetic_axis is None,
        "spin.hold_directions": model.held_moments,
        "given occupations": model.occupations is not None,
        "a fixed total moment in a metal": model.total_moment is not None and model.free_occupations,
    }
    refuse(f"{plan.source.name}: the task anisotropy", refused)
    if not model.spinors or any(map(needs_spin_orbit, model.pseudos.values())):
        return {}
    return {"spin.orbit": None, "spin.noncollinear": None, "spin.axis": None}


def directions_of(plan: Plan) -> Array:
    if (given := plan.settings.of(AnisotropyKeys).directions) is not None:
        return np.array(given)
    structure, kept = plan.model.structure, list[Array]()
    turns = np.array([op.cartesian(structure) for op in plan.discretization.symmetry.spatial_operations(centred=False)])
    for direction in _USUAL_DIRECTIONS:
        if all(np.abs(turns @ other @ direction).max() < 1 - 1e-6 for other in kept):
            kept.append(direction)
    return np.array(kept)


def _grid(plan: Plan) -> tuple[int, ...] | None:
    return plan.settings.of(AnisotropyKeys).grid or twice_as_fine(plan)


def _turned(plan: Plan, world: Comm, direction: Array, bands: int) -> Plan:
    """With spinors on the same grid and ranks. `bands` are those of the ground state."""
    model, basis, grid = plan.model, plan.discretization, _grid(plan)
    assert model.moments is not None
    keys: Table = {
        "spin": {"orbit": True},
        "structure.moments": np.outer(as_numbers(model.moments), direction).tolist(),
        "occupations.bands": bands * model.spin.channels if model.free_occupations else None,
        **plan.basis.same_cutoffs,
        "basis.fft_grid": list(basis.shape),
    }
    return plan.changed(world, keys | ({"kpoints.grid": list(grid)} if grid else {}), plan.layout)


def forecast(plan: Plan) -> Forecast:
    plans = [_turned(plan, Comm(), direction, plan.discretization.bands) for direction in directions_of(plan)]
    if not any(pseudo.has_spin_orbit for pseudo in plans[0].model.pseudos.values()):
        raise InputError(f"{plan.source.name}: the task anisotropy needs fully relativistic files, or the library")
    plan.source.warnings += [text for text in plans[0].source.warnings if text not in plan.source.warnings]
    counts = [len(each.discretization.kpoints) for each in plans]
    largest = plans[np.argmax(counts)]
    needed = sweep_bytes(largest, max(counts), largest.discretization.bands, 1)
    needed += resident_bytes(replace(largest.workload, kpoints=1), plan.layout) - INTERPRETER
    items = {"Directions": str(len(plans)), "Levels": f"{largest.discretization.bands} bands at {sum(counts)} k-points"}
    return forecast_of(plan, items, afterwards=needed)


def _energy(job: Job[AnisotropyProgress], collinear: Density, direction: Array) -> float:
    """The Harris-Foulkes energy of the turned density. Its differences are those of the band energy."""
    plan = _turned(job.plan, job.world, direction, job.solution.state.bands)
    solution, basis = plan.solution(job.world), plan.discretization
    problem = solution.problem
    density = problem.turned(collinear.with_field(Field(problem.space.grid, collinear.field.coefficients)), direction)
    solution.start_from(State(problem.symmetric(density), basis.bands), solution.orbitals)
    density = solution.state.density
    hamiltonian = Hamiltonian(problem.space, problem.terms, density, DOUBLE)

    def measure(spin: int, orbitals: Orbitals, _: Array) -> Array:
        """The levels again in double precision, since the differences are of microhartrees or less."""
        orbitals, at_k = orbitals.astype(DOUBLE), hamiltonian.at(orbitals.basis, spin)
        return ritz_pairs(orbitals.inner(at_k.times(orbitals)), at_k.inner(orbitals, orbitals))[0][:, None]

    levels = sweep(job, Spectrum(solution, _ACCURACY), basis.kpoints.points, basis.bands, measure, 1)[..., 0]
    filling = fill(plan.model, levels, basis.kpoints.weights, basis.tetrahedra)
    if plan.model.free_occupations and filling.needs_more_bands:
        job.log.warn(
            "the top band is occupied with spin-orbit coupling, so these results are off; raise occupations.bands"
        )
    band_energy = np.sum(filling.weights * levels) + filling.smearing_energy
    return float(band_energy - hamiltonian.potential.dot(density) + hamiltonian.density_energy)


def _as_text(direction: Array) -> str:
    return str((direction.round(4) + 0.0).tolist())


def run(job: Job[AnisotropyProgress]) -> None:
    ground_state(job)
    problem, density, log, progress = job.solution.problem, job.solution.state.density, job.log, job.progress
    axis, directions = problem.model.magnetic_axis, directions_of(job.plan)
    collinear = density if axis is None else problem.along(density, axis)
    for direction in directions[len(progress.energies) :]:
        log.progress("directions", len(progress.energies) / len(directions))
        log.heading(f"The moments along {_as_text(direction)}")
        progress.energies.append(job.world.broadcast(_energy(job, collinear, direction)))
        progress.table = None
    log.progress("directions", 1)

    energies = np.subtract(progress.energies, min(progress.energies))
    job.results.add(Anisotropy(directions, energies, directions[energies.argmin()], _grid(job.plan)), "anisotropy")
    log.heading("Magnetic anisotropy of the cell, without that of its shape")
    for direction, energy in zip(directions, energies, strict=True):
        log(f"  {_as_text(direction):<28}{1000 * energy / EV:12.5f} meV")
    job.write_table("anisotropy.dat", ["x", "y", "z", "energy (eV)"], [directions, energies / EV])


ANISOTROPY = Task(
    run=run,
    forecast=forecast,
    keys=AnisotropyKeys,
    progress=AnisotropyProgress,
    needs=lambda source, settings: Needs(surveys=False),
    lasting=lambda settings: settings.of(AnisotropyKeys).listed(),
    adjust=adjust,
    turns_on_spin_orbit=True,
)
