"""The way down to the nearest minimum of the free energy or enthalpy, by ASE's optimisers.

The checkpoint has the answers of all steps. A restart gives them to a new optimiser, which so retraces its path.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Annotated, Any, NamedTuple

import numpy as np
from ase import Atoms, optimize
from ase.data import covalent_radii
from ase.filters import FrechetCellFilter, UnitCellFilter
from ase.parallel import DummyMPI

from pardft.arrays import Array, Table
from pardft.crystal.freedom import STRAINS
from pardft.crystal.structure import Structure
from pardft.input import values as v
from pardft.input.schema import Settings, TaskKeys, key
from pardft.methods.observables import Observables
from pardft.output.progress import share_of_the_way
from pardft.output.trajectory import Relay, as_atoms, in_ase_units, placed_like
from pardft.runs.job import Halt, Job
from pardft.runs.plan import Plan
from pardft.storage.records import Progress, Result
from pardft.units import ANGSTROM, EV, GPA

STRESS_LIMIT = 1 * GPA  # of the error from the cutoff, when the stress decides the cell
HEADINGS = ["enthalpy (eV)", "largest force (eV/Å)", "largest stress (GPa)", "volume (Å³)"]
_STRAIN_ON_ONE_BASIS = 0.01  # beyond which the same plane waves no longer fill a sphere well enough
_FORCE_SHARE = 0.2  # the error of the forces, which is about the root of the energy's, over their tolerance


@dataclass(frozen=True)
class RelaxKeys(TaskKeys):
    section = "relax"

    force: float = key(v.FORCE, 0.01, "It ends when the force on every atom is below this,")
    stress: float = key(v.STRESS, 0.05, "every component of the stress is this near to the pressure's,")
    energy: float | None = key(v.ENERGY, None, "and, if this is given, the last step changed the energy by less.")
    steps: int = key(v.NATURAL, 200, "The most steps, restarts included.")
    optimizer: str = key(v.choice(["bfgs", "lbfgs", "fire"]), "bfgs", "ASE's; `bfgs` starts from a model of springs.")
    pressure: float = key(v.PRESSURE, 0, "From outside, for `vc-relax`.")
    strain: str = key(
        v.choice(STRAINS),
        "all",
        "What `vc-relax` may change: letters are stretches, `plane` is all within xy, and a `shape` keeps its size.",
    )
    deformations: Array | None = key(
        v.MATRICES,
        None,
        "Matrices D, row by row, that restrict it further: each cell vector v stays (1 + Σ x D) v for some numbers x.",
    )

    @property
    def is_linear(self) -> bool:
        """Whether the cell's coordinates are the deformation itself. Its logarithm suits a fixed volume or area."""
        return self.deformations is not None and not self.strain.endswith("shape")


@dataclass
class RelaxProgress(Progress):
    frames: Array | None = None  # (steps, 2N + 7, 3), each as `Frame.packed`
    basis: Array | None = None  # the cell and the positions for which the plane waves were last chosen


@dataclass
class Relaxation(Result):
    steps: int
    # For each step, of what may move.
    enthalpies: Annotated[Array, EV]
    largest_forces: Annotated[Array, EV / ANGSTROM]
    largest_stresses: Annotated[Array, GPA]
    volumes: Annotated[Array, ANGSTROM**3]
    enthalpy: Annotated[float | None, EV] = None  # at the end, on a fresh basis if the cell has changed

    @staticmethod
    def of(rows: "list[_Row]") -> "Relaxation":
        enthalpies, forces, stresses, volumes = np.transpose(rows)
        return Relaxation(len(rows) - 1, enthalpies, forces, stresses, volumes)

    @property
    def columns(self) -> list[Array]:
        """In the units of the headings."""
        return list(self.saved().values())[1 : 1 + len(HEADINGS)]


class _Row(NamedTuple):
    enthalpy: float
    largest_force: float
    largest_stress: float
    volume: float


class Frame(NamedTuple):
    """The answer of one step."""

    structure: Structure
    forces: Array
    stress: Array
    free_energy: float
    is_rough: bool  # whether its self-consistent field was left unconverged

    @property
    def packed(self) -> Array:
        last_row = [self.free_energy, self.is_rough, 0]
        return np.vstack([self.structure.rows, self.forces, self.stress, last_row])

    @staticmethod
    def unpacked(rows: Array, like: Structure) -> "Frame":
        forces = rows[3 + len(like.species) : -4]
        return Frame(like.placed(rows), forces, rows[-4:-1], rows[-1, 0], bool(rows[-1, 1]))


def inner_keys(plan: Plan, **limits: float) -> RelaxKeys:
    """For a relaxation within another task: the limits and the optimiser of `[relax]`, or these where it is silent."""
    given = plan.settings.of(RelaxKeys)
    idle = "relax.pressure", "relax.strain", "relax.deformations"
    plan.source.warn_of_idle(idle, f"in the task {plan.settings.task}")
    usual = {name: limit for name, limit in limits.items() if not plan.source.has(f"relax.{name}")}
    return replace(given, pressure=0.0, strain="all", deformations=None, **usual)  # type: ignore[arg-type]


def lasting_of_a_descent(settings: Settings) -> list[object]:
    return [*settings.structure.constraints, settings.of(RelaxKeys).optimizer]


def tolerance_for(plan: Plan, force: float) -> float:
    """Of the self-consistent fields, if the forces are to fall below that."""
    return min(plan.tolerance, (_FORCE_SHARE * force) ** 2)


def descent_bytes(plan: Plan, keys: RelaxKeys) -> float:
    hessians = 48 * (3 * len(plan.model.structure.species) + 9) ** 2 if keys.optimizer == "bfgs" else 0
    return plan.basis.moving_bytes(plan.layout) + hessians


class Descent:
    """From the structure of a plan, within its freedom. `name` sets its stages apart, if a task has several."""

    def __init__(self, job: Job[Any], plan: Plan, keys: RelaxKeys, progress: RelaxProgress, name: str = "") -> None:
        self.job, self.plan, self.keys, self.progress, self.name = job, plan, keys, progress, name
        self.start, self.freedom = plan.model.structure, plan.freedom
        self.frames = [] if progress.frames is None else [Frame.unpacked(rows, self.start) for rows in progress.frames]
        if not name:
            del self.frames[job.stages_done :]
        self.basis = (
            plan if progress.basis is None else plan.for_structure(job.world, self.start.placed(progress.basis))
        )
        self.rows: list[_Row] = []  # of the steps that the optimiser has seen
        self.found: Observables | None = None

    @property
    def last(self) -> Frame:
        return self.frames[len(self.rows) - 1]

    def _go_to(self, structure: Structure, step: int, fresh_basis: bool) -> None:
        job, where = self.job, f"{self.name}, step {step}".removeprefix(", ")
        stage = where if self.name else step
        if fresh_basis:
            self.basis = self.plan.for_structure(job.world, structure)
        if fresh_basis or self.found is None:
            job.begin(self.basis, stage, structure, where=where, follow=step > 0 or not self.name)
        else:
            job.move(structure, stage)
        if fresh_basis:
            self.progress.basis = structure.rows

    def _solve(self, quiet: bool, final: bool) -> Observables:
        converge = self.job.converge if final else self.job.converge_step
        converge(tolerance_for(self.job.plan, self.keys.force), quiet)
        self.found = self.job.observe()
        return self.found

    def _compute(self, structure: Structure, step: int) -> None:
        # On one set of plane waves the energy is smooth, but as the cell changes that set stops being a sphere.
        self._go_to(structure, step, self.basis.model.structure.strain_to(structure) > _STRAIN_ON_ONE_BASIS)
        found = self._solve(quiet=step > 0, final=False)
        is_rough = not self.job.current.state.converged
        self.frames.append(Frame(structure, found.forces, found.stress, found.free_energy, is_rough))
        self.progress.frames = np.array([frame.packed for frame in self.frames])

    def _constrained(self, structure: Structure) -> Structure:
        """Over many steps, an optimiser can amplify rounding errors along fixed directions."""
        if not self.freedom.fixes_atoms:
            return structure
        moves = self.freedom.project((structure.fractional - self.start.fractional) @ self.start.cell)
        positions = (self.start.positions + moves) @ np.linalg.solve(self.start.cell, structure.cell)
        return replace(structure, positions=positions)

    def _step(self, atoms: Atoms) -> Table:
        """What the optimiser is to see: the enthalpy, the forces along which atoms may move, and the stress."""
        step, pressure = len(self.rows), self.keys.pressure
        if step >= len(self.frames):
            self._compute(self.job.world.broadcast(self._constrained(placed_like(self.start, atoms))), step)
        structure, forces, stress, energy, _ = self.frames[step]
        enthalpy = energy + pressure * structure.volume
        # The optimiser moves the atoms within the first cell, and deforms that. There the constraints are to hold.
        deformation = np.linalg.solve(self.start.cell, structure.cell).T
        forces = self.freedom.project(forces @ deformation) @ np.linalg.inv(deformation)
        strains = np.zeros((9, 9)) if self.freedom.strains is None else self.freedom.strains
        stress = stress + pressure * np.eye(3)
        slope = strains @ (stress @ np.linalg.inv(deformation).T if self.keys.is_linear else stress).ravel()
        self.rows.append(_Row(enthalpy, np.linalg.norm(forces, axis=1).max(), np.abs(slope).max(), structure.volume))
        self._report()
        return in_ase_units(enthalpy, forces, stress)

    def _report(self) -> None:
        log, step, shown = self.job.log, len(self.rows) - 1, 2 if self.freedom.strains is None else len(HEADINGS)
        if step == 0:
            log.heading("Relaxation")
            log("  step" + "".join(f"{heading:>22}" for heading in HEADINGS[:shown]))
        log(f"{step:6}" + "".join(f"{column[-1]:22.6f}" for column in Relaxation.of(self.rows).columns[:shown]))
        excess = [max(row.largest_force / self.keys.force, row.largest_stress / self.keys.stress) for row in self.rows]
        log.progress("relaxation", share_of_the_way(max(excess), min(excess), 1))

    @property
    def has_arrived(self) -> bool:
        keys, row = self.keys, self.rows[-1]
        settled = keys.energy is None or len(self.rows) == 1 or abs(row.enthalpy - self.rows[-2].enthalpy) < keys.energy
        return (
            row.largest_force < keys.force and row.largest_stress < keys.stress and settled and not self.last.is_rough
        )

    def run(self, after_each: Callable[[Frame], None] = lambda frame: None) -> None:
        """Until it has arrived, or the steps are used up."""
        atoms = as_atoms(self.start, self.plan.model.elements, calculator=Relay(self._step))
        for count, _ in enumerate(_optimizer(self.plan, self.keys, atoms).irun(fmax=0)):
            after_each(self.last)
            if len(self.rows) >= len(self.frames) and (self.has_arrived or count >= self.keys.steps):
                break
        self.job.log.progress("relaxation", 1)

    def halt_unless_arrived(self) -> None:
        if not self.has_arrived:
            raise Halt(False, "The steps are used up; raise relax.steps and run again with --restart.")

    def final(self) -> Observables:
        """Of the last structure, which is then the job's stage; on a fresh basis if the cell was free."""
        if self.freedom.strains is not None:
            self.job.log.heading("The final cell, on a fresh basis")
            self._go_to(self.last.structure, len(self.frames), fresh_basis=True)
        elif self.found is None:  # the restart had a later stage, or looser limits
            self._go_to(self.last.structure, len(self.frames) - 1, fresh_basis=False)
        else:
            return self.found
        return self._solve(quiet=False, final=True)


def _with_cell(atoms: Atoms, strains: Array, is_linear: bool, unit: float) -> UnitCellFilter:
    """The atoms and three rows more for the cell, on which forces act only along the allowed strains."""

    class Restricted(UnitCellFilter if is_linear else FrechetCellFilter):  # type: ignore[misc]
        def get_forces(self, **options: Any) -> Array:
            forces = super().get_forces(**options)
            forces[-3:] = (strains @ forces[-3:].ravel()).reshape(3, 3)
            return forces

    return Restricted(atoms, **{"cell_factor" if is_linear else "exp_cell_factor": unit})


def _optimizer(plan: Plan, keys: RelaxKeys, atoms: Atoms) -> Any:
    # The length that turns a strain into a coordinate about as stiff as an atom's.
    unit = (len(atoms) * plan.model.structure.volume ** (2 / 3) / ANGSTROM**2) ** 0.5 / len(atoms) ** (1 / 3)
    strains = plan.freedom.strains
    moving, name = atoms if strains is None else _with_cell(atoms, strains, keys.is_linear, unit), keys.optimizer
    optimizer = getattr(optimize, name.upper())(moving, logfile=None, comm=DummyMPI())
    if name == "bfgs":
        radii = covalent_radii[atoms.numbers] * ANGSTROM
        optimizer.H0 = plan.freedom.hessian(plan.model.structure, radii, unit * ANGSTROM) * ANGSTROM**2 / EV
    return optimizer


def inner_descent(job: Job[Any], plan: Plan, limits: RelaxKeys, name: str, relaxes: bool = True) -> Descent:
    """One of a task's several, with its progress in `job.progress.descent`. Unless it `relaxes`, it takes no step."""
    descent = Descent(job, plan, limits if relaxes else replace(limits, steps=0), job.progress.descent, name)
    descent.run()
    if relaxes:
        descent.halt_unless_arrived()
    job.progress.descent = RelaxProgress()
    return descent
