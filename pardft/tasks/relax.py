"""`task = "relax"` and `"vc-relax"`: the nearest minimum of the free energy or enthalpy, by ASE's optimisers.

The checkpoint has the answers of all steps. A restart gives them to a new optimiser, which so retraces its path.
"""

from dataclasses import dataclass, replace
from typing import Annotated, Any, NamedTuple

import numpy as np
from ase import Atoms, optimize
from ase.data import covalent_radii
from ase.filters import FrechetCellFilter, UnitCellFilter
from ase.parallel import DummyMPI
from ase.stress import full_3x3_to_voigt_6_stress

from pardft.arrays import Array, Table
from pardft.crystal.freedom import STRAINS, projector_onto
from pardft.crystal.structure import Structure
from pardft.errors import InputError
from pardft.input import values as v
from pardft.input.schema import Settings, TaskKeys, key
from pardft.input.source import Source
from pardft.methods.grid.observables import Observables
from pardft.output.results import Geometry, RunFacts
from pardft.output.trajectory import Relay, as_atoms, placed_like
from pardft.runs.build import refuse_other_constraints
from pardft.runs.forecast import Forecast, forecast_of
from pardft.runs.job import Halt, Job
from pardft.runs.memory import moving_bytes
from pardft.runs.plan import Plan
from pardft.runs.task import Needs, Task
from pardft.storage.records import Progress, Result
from pardft.tasks.frames import write_frame
from pardft.tasks.scf import publish
from pardft.units import ANGSTROM, EV, GPA

_STRAIN_ON_ONE_BASIS = 0.01  # beyond which the same plane waves no longer fill a sphere well enough
_STRESS_LIMIT = 1 * GPA  # of the error from the cutoff, when the stress decides the cell
_FORCE_SHARE = 0.2  # the error of the forces, which is about the root of the energy's, over their tolerance
_HEADINGS = ["enthalpy (eV)", "largest force (eV/Å)", "largest stress (GPa)", "volume (Å³)"]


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
        v.array("rows of nine numbers", v.list_of(v.list_of(v.NUMBER, 9))),
        None,
        "Matrices D, row by row, that restrict it further: each cell vector v stays (1 + Σ x D) v for some numbers x.",
    )

    @property
    def is_linear(self) -> bool:
        """Whether the cell's coordinates are the deformation itself. Its logarithm suits a fixed volume or area."""
        return self.deformations is not None and not self.strain.endswith("shape")


@dataclass
class RelaxProgress(Progress):
    frames: Array | None = None  # (steps, 2N + 7, 3), each as `_Frame.packed`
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
        return list(self.saved().values())[1 : 1 + len(_HEADINGS)]


class _Row(NamedTuple):
    enthalpy: float
    largest_force: float
    largest_stress: float
    volume: float


class _Frame(NamedTuple):
    """The answer of one step."""

    structure: Structure
    forces: Array
    stress: Array
    free_energy: float
    is_rough: bool  # whether its self-consistent field was left unconverged

    @property
    def packed(self) -> Array:
        last_row = [self.free_energy, self.is_rough, 0]
        return np.vstack([self.structure.cell, self.structure.positions, self.forces, self.stress, last_row])

    @staticmethod
    def unpacked(rows: Array, like: Structure) -> "_Frame":
        forces = rows[3 + len(like.species) : -4]
        return _Frame(_structure_in(rows, like), forces, rows[-4:-1], rows[-1, 0], bool(rows[-1, 1]))


def _structure_in(rows: Array, like: Structure) -> Structure:
    return replace(like, cell=rows[:3], positions=rows[3 : 3 + len(like.species)])


def forecast(plan: Plan) -> Forecast:
    keys, strains = plan.settings.of(RelaxKeys), plan.freedom.strains
    refuse_other_constraints(plan.source, plan.settings)
    if strains is not None and np.abs(strains).max() < 1e-9:
        raise InputError(f"{plan.source.where('relax.strain')}: no periodic direction may change; use task = relax")
    if strains is not None and keys.deformations is not None and not keys.is_linear:
        given = keys.deformations.reshape(-1, 3, 3)
        products = (given[:, None] @ given + given @ given[:, None]).reshape(-1, 9)
        if not np.allclose(products @ projector_onto(given), products, atol=1e-7):
            raise InputError(f"{plan.source.where('relax.deformations')}: these cannot be kept at a fixed size")
    if keys.pressure and (strains is None or not all(plan.model.structure.periodic)):
        raise InputError(f"{plan.source.where('relax.pressure')}: a pressure needs vc-relax of a periodic solid")
    hessians = 48 * (3 * len(plan.model.structure.species) + 9) ** 2 if keys.optimizer == "bfgs" else 0
    beside = moving_bytes(plan.workload, plan.layout) + hessians
    items = {"Steps": f"up to {keys.steps}, by {keys.optimizer}"}
    return forecast_of(plan, items, beside=beside, libraries=["ase", "matplotlib"])


class _Path:
    """The steps so far."""

    def __init__(self, job: Job[RelaxProgress]) -> None:
        self.job, self.keys, self.freedom = job, job.plan.settings.of(RelaxKeys), job.plan.freedom
        self.start, self.basis, stored = job.plan.model.structure, job.plan, job.progress
        self.frames = [] if stored.frames is None else [_Frame.unpacked(rows, self.start) for rows in stored.frames]
        del self.frames[job.stages_done :]
        if stored.basis is not None:
            self.basis = job.plan.for_structure(job.world, _structure_in(stored.basis, self.start))
        self.rows: list[_Row] = []  # of the steps that the optimiser has seen
        self.found: Observables | None = None
        self.written = 0  # bytes of the trajectory

    @property
    def last(self) -> _Frame:
        return self.frames[len(self.rows) - 1]

    def fresh_basis(self, structure: Structure, stage: int) -> None:
        self.basis = self.job.plan.for_structure(self.job.world, structure)
        self.job.begin(self.basis, stage, where=f"step {stage}", follow=True)
        self.job.progress.basis = np.vstack([structure.cell, structure.positions])

    def solve(self, quiet: bool, final: bool = True) -> Observables:
        job = self.job
        converge = job.converge if final else job.converge_step
        converge(min(job.plan.tolerance, (_FORCE_SHARE * self.keys.force) ** 2), quiet)
        self.found = job.observe()
        return self.found

    def _compute(self, structure: Structure, step: int) -> None:
        # On one set of plane waves the energy is smooth, but as the cell changes that set stops being a sphere.
        strain = np.linalg.solve(self.basis.model.structure.cell, structure.cell) - np.eye(3)
        if np.linalg.norm(strain, 2) > _STRAIN_ON_ONE_BASIS:
            self.fresh_basis(structure, step)
        else:
            self.job.move(structure, step, self.basis)
        found = self.solve(quiet=step > 0, final=False)
        is_rough = not self.job.solution.state.converged
        self.frames.append(_Frame(structure, found.forces, found.stress, found.free_energy, is_rough))
        self.job.progress.frames = np.array([frame.packed for frame in self.frames])

    def step(self, atoms: Atoms) -> Table:
        """What the optimiser is to see: the enthalpy, the forces along which atoms may move, and the stress."""
        job, step, pressure = self.job, len(self.rows), self.keys.pressure
        if step >= len(self.frames):
            self._compute(job.world.broadcast(placed_like(self.start, atoms)), step)
        structure, forces, stress, energy, _ = self.frames[step]
        path, frame = job.output.path / "relax.extxyz", as_atoms(structure, job.plan.model.elements)
        self.written = write_frame(job, path, self.written, frame, _in_ase_units(energy, forces, stress))
        enthalpy = energy + pressure * structure.volume
        # The optimiser moves the atoms within the first cell, and deforms that. There the constraints are to hold.
        deformation = np.linalg.solve(self.start.cell, structure.cell).T
        forces = self.freedom.project(forces @ deformation) @ np.linalg.inv(deformation)
        strains = np.zeros((9, 9)) if self.freedom.strains is None else self.freedom.strains
        stress = stress + pressure * np.eye(3)
        slope = strains @ (stress @ np.linalg.inv(deformation).T if self.keys.is_linear else stress).ravel()
        self.rows.append(_Row(enthalpy, np.linalg.norm(forces, axis=1).max(), np.abs(slope).max(), structure.volume))
        self._report()
        return _in_ase_units(enthalpy, forces, stress)

    def _report(self) -> None:
        log, step, shown = self.job.log, len(self.rows) - 1, 2 if self.freedom.strains is None else len(_HEADINGS)
        if step == 0:
            log.heading("Relaxation")
            log("  step" + "".join(f"{heading:>22}" for heading in _HEADINGS[:shown]))
        log(f"{step:6}" + "".join(f"{column[-1]:22.6f}" for column in Relaxation.of(self.rows).columns[:shown]))

    @property
    def has_arrived(self) -> bool:
        keys, row = self.keys, self.rows[-1]
        settled = keys.energy is None or len(self.rows) == 1 or abs(row.enthalpy - self.rows[-2].enthalpy) < keys.energy
        return (
            row.largest_force < keys.force and row.largest_stress < keys.stress and settled and not self.last.is_rough
        )

    def record(self) -> Relaxation:
        """Put the steps so far into the results and a table."""
        relaxation, last = Relaxation.of(self.rows), self.last.structure
        self.job.results.add(relaxation, "relax")
        self.job.results.add(Geometry(last.cell, last.positions))
        self.job.write_table("relax.dat", ["step", *_HEADINGS], [range(len(self.rows)), *relaxation.columns])
        return relaxation


def _in_ase_units(energy: float, forces: Array, stress: Array) -> Table:
    voigt = full_3x3_to_voigt_6_stress(stress) * ANGSTROM**3 / EV
    return {"energy": energy / EV, "free_energy": energy / EV, "forces": forces * ANGSTROM / EV, "stress": voigt}


def _with_cell(atoms: Atoms, strains: Array, is_linear: bool, unit: float) -> UnitCellFilter:
    """The atoms and three rows more for the cell, on which forces act only along the allowed strains."""

    class Restricted(UnitCellFilter if is_linear else FrechetCellFilter):  # type: ignore[misc]
        def get_forces(self, **options: Any) -> Array:
            forces = super().get_forces(**options)
            forces[-3:] = (strains @ forces[-3:].ravel()).reshape(3, 3)
            return forces

    return Restricted(atoms, **{"cell_factor" if is_linear else "exp_cell_factor": unit})


def _optimizer(plan: Plan, atoms: Atoms) -> Any:
    # The length that turns a strain into a coordinate about as stiff as an atom's.
    unit = (len(atoms) * plan.model.structure.volume ** (2 / 3) / ANGSTROM**2) ** 0.5 / len(atoms) ** (1 / 3)
    keys, strains = plan.settings.of(RelaxKeys), plan.freedom.strains
    moving, name = atoms if strains is None else _with_cell(atoms, strains, keys.is_linear, unit), keys.optimizer
    optimizer = getattr(optimize, name.upper())(moving, logfile=None, comm=DummyMPI())
    if name == "bfgs":
        radii = covalent_radii[atoms.numbers] * ANGSTROM
        optimizer.H0 = plan.freedom.hessian(plan.model.structure, radii, unit * ANGSTROM) * ANGSTROM**2 / EV
    return optimizer


def run(job: Job[RelaxProgress]) -> None:
    path, plan = _Path(job), job.plan
    if plan.freedom.strains is not None:
        job.stress_limit = _STRESS_LIMIT
    atoms = as_atoms(path.start, plan.model.elements, calculator=Relay(path.step))
    try:
        for count, _ in enumerate(_optimizer(plan, atoms).irun(fmax=0)):
            if len(path.rows) >= len(path.frames) and (path.has_arrived or count >= path.keys.steps):
                break
    except Halt:
        if path.rows:
            path.record()
        raise
    relaxation, last = path.record(), path.last.structure
    if plan.freedom.strains is not None:
        job.log.heading("The final cell, on a fresh basis")
        path.fresh_basis(last, len(path.frames))
        path.solve(quiet=False)
        job.results.add(RunFacts.of(path.basis.model, path.basis.discretization, plan.layout, plan.source))
    elif path.found is None:  # the restart had a later stage, or looser limits
        job.move(last, len(path.frames) - 1)
        path.solve(quiet=False)
    assert path.found is not None
    publish(job, path.found)
    relaxation.enthalpy = path.found.free_energy + path.keys.pressure * last.volume
    job.results.add(relaxation, "relax")
    write_frame(job, job.output.path / "relaxed.extxyz", 0, as_atoms(last, plan.model.elements), {})
    if not path.has_arrived:
        raise Halt(False, "The steps are used up; raise relax.steps and run again with --restart.")


def _lasting(settings: Settings) -> list[object]:
    return [*settings.structure.constraints, settings.of(RelaxKeys).optimizer]


def _lasting_with_cell(settings: Settings) -> list[object]:
    keys = settings.of(RelaxKeys)
    return [*_lasting(settings), keys.pressure, keys.strain, *([] if keys.deformations is None else keys.deformations)]


def _needs_with_cell(_: Source, settings: Settings) -> Needs:
    keys = settings.of(RelaxKeys)
    return _NEEDS._replace(strain=keys.strain, deformations=keys.deformations)


_NEEDS = Needs(keeps_constraints=True, follows_forces=True)
RELAX = Task(
    run=run,
    forecast=forecast,
    keys=RelaxKeys,
    progress=RelaxProgress,
    needs=lambda source, settings: _NEEDS,
    lasting=_lasting,
    moves_atoms=True,
)
VC_RELAX = replace(
    RELAX,
    needs=_needs_with_cell,
    lasting=_lasting_with_cell,
    not_handed_on=("relax.pressure",),
)
