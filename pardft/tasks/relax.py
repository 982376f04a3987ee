"""`task = "relax"` and `"vc-relax"`: the nearest minimum of the free energy or enthalpy, by ASE's optimisers.

The checkpoint has the answers of all steps. A restart gives them to a new optimiser, which so retraces its path.
"""

from typing import Any

import numpy as np
from ase import Atoms, optimize
from ase.data import covalent_radii
from ase.filters import FrechetCellFilter
from ase.parallel import DummyMPI
from ase.stress import full_3x3_to_voigt_6_stress

from pardft.arrays import Array
from pardft.crystal.structure import Structure
from pardft.errors import InputError
from pardft.io.results import describe_run
from pardft.io.schema import Table
from pardft.io.trajectory import Relay, as_atoms, placed_like
from pardft.scf.memory import moving_bytes
from pardft.scf.observables import Observables
from pardft.tasks.build import refuse_other_constraints
from pardft.tasks.forecast import Forecast, forecast_of
from pardft.tasks.frames import write_frame
from pardft.tasks.job import Halt, Job
from pardft.tasks.plan import Plan
from pardft.tasks.scf import publish
from pardft.units import ANGSTROM, EV, GPA

_STRAIN_ON_ONE_BASIS = 0.01
_STRESS_LIMIT = 1 * GPA  # of the error from the cutoff, when the stress decides the cell
_FORCE_SHARE = 0.2  # the error of the forces, which is about the root of the energy's, over their tolerance
_COLUMNS = {
    "enthalpies": ("enthalpy (eV)", EV),
    "largest_forces": ("largest force (eV/Å)", EV / ANGSTROM),
    "largest_stresses": ("largest stress (GPa)", GPA),
    "volumes": ("volume (Å³)", ANGSTROM**3),
}


def forecast(plan: Plan) -> Forecast:
    keys, strains = plan.settings.relax, plan.freedom.strains
    refuse_other_constraints(plan.source, plan.settings)
    if strains is not None and np.abs(strains).max() < 1e-9:
        raise InputError(f"{plan.source.where('relax.strain')}: no periodic direction may change; use task = relax")
    if keys.pressure and (strains is None or not all(plan.model.structure.periodic)):
        raise InputError(f"{plan.source.where('relax.pressure')}: a pressure needs vc-relax of a periodic solid")
    hessians = 48 * (3 * len(plan.model.structure.species) + 9) ** 2 * (keys.optimizer == "bfgs")
    beside = moving_bytes(plan.workload, plan.layout) + hessians
    items = {"Steps": f"up to {keys.steps}, by {keys.optimizer}"}
    return forecast_of(plan, items, beside=beside, libraries=["ase", "matplotlib"])


class _Path:
    """The steps so far. A frame is the cell, the positions, the forces, the stress, and a row with the free energy
    and whether its self-consistent field was left unconverged.
    """

    def __init__(self, job: Job) -> None:
        self.job, self.keys, self.freedom = job, job.plan.settings.relax, job.plan.freedom
        self.start, self.basis = job.plan.model.structure, job.plan
        self.atoms = count = len(self.start.species)
        self.frames = job.progress.get("frames", np.zeros((0, 2 * count + 7, 3)))[: job.progress.get("current", 0)]
        if "basis" in job.progress:
            self.basis = job.plan.for_structure(job.world, self.structure_of(job.progress["basis"]))
        self.rows: list[list[float]] = []
        self.found: Observables | None = None
        self.written = 0

    def structure_of(self, frame: Array) -> Structure:
        return Structure(frame[:3], self.start.species, frame[3 : 3 + self.atoms], self.start.periodic)

    def fresh_basis(self, structure: Structure, stage: int) -> None:
        self.basis = self.job.plan.for_structure(self.job.world, structure)
        self.job.begin(self.basis, stage, where=f"step {stage}", follow=True)
        self.job.progress["basis"] = np.vstack([structure.cell, structure.positions])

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
        last_row = [found.free_energy, not self.job.solution.state.converged, 0]
        frame = np.vstack([structure.cell, structure.positions, found.forces, found.stress, last_row])
        self.job.progress["frames"] = self.frames = np.concatenate([self.frames, [frame]])

    def step(self, atoms: Atoms) -> Table:
        """What the optimiser is to see: the enthalpy, and its slope along what may move."""
        job, step = self.job, len(self.rows)
        if step >= len(self.frames):
            self._compute(job.world.broadcast(placed_like(self.start, atoms)), step)
        frame = self.frames[step]
        structure, forces, stress, energy = (
            self.structure_of(frame),
            frame[3 + self.atoms : -4],
            frame[-4:-1],
            frame[-1, 0],
        )
        properties = _in_ase_units(energy, forces, stress)
        frame_atoms = as_atoms(structure, job.plan.model.elements)
        self.written = write_frame(job, job.output.path / "relax.extxyz", self.written, frame_atoms, properties)
        enthalpy = energy + self.keys.pressure * structure.volume
        # The optimiser moves the atoms within the first cell, and deforms that. There the constraints are to hold.
        deformation = np.linalg.solve(self.start.cell, structure.cell).T
        forces = self.freedom.project(forces @ deformation) @ np.linalg.inv(deformation)
        strains = np.zeros((9, 9)) if self.freedom.strains is None else self.freedom.strains
        stress = (strains @ (stress + self.keys.pressure * np.eye(3)).ravel()).reshape(3, 3)
        self.rows.append([enthalpy, np.linalg.norm(forces, axis=1).max(), np.abs(stress).max(), structure.volume])
        columns = list(_COLUMNS.values())[: 2 if self.freedom.strains is None else None]
        if step == 0:
            job.log.heading("Relaxation")
            job.log("  step" + "".join(f"{heading:>22}" for heading, _ in columns))
        values = (value / unit for value, (_, unit) in zip(self.rows[-1], columns, strict=False))
        job.log(f"{step:6}" + "".join(f"{value:22.6f}" for value in values))
        return _in_ase_units(enthalpy, forces, stress)

    @property
    def has_arrived(self) -> bool:
        enthalpy, force, stress, _ = self.rows[-1]
        settled = self.keys.energy is None or len(self.rows) == 1 or abs(enthalpy - self.rows[-2][0]) < self.keys.energy
        is_rough = self.frames[len(self.rows) - 1][-1, 1]
        return force < self.keys.force and stress < self.keys.stress and settled and not is_rough


def _in_ase_units(energy: float, forces: Array, stress: Array) -> Table:
    voigt = full_3x3_to_voigt_6_stress(stress) * ANGSTROM**3 / EV
    return {"energy": energy / EV, "free_energy": energy / EV, "forces": forces * ANGSTROM / EV, "stress": voigt}


def _optimizer(plan: Plan, atoms: Atoms) -> Any:
    unit = (len(atoms) * plan.model.structure.volume ** (2 / 3) / ANGSTROM**2) ** 0.5 / len(atoms) ** (1 / 3)
    moving = atoms if plan.freedom.strains is None else FrechetCellFilter(atoms, exp_cell_factor=unit)
    name = plan.settings.relax.optimizer
    optimizer = getattr(optimize, name.upper())(moving, logfile=None, comm=DummyMPI())
    if name == "bfgs":
        radii = covalent_radii[atoms.numbers] * ANGSTROM
        optimizer.H0 = plan.freedom.hessian(plan.model.structure, radii, unit * ANGSTROM) * ANGSTROM**2 / EV
    return optimizer


def _record(path: _Path) -> Structure:
    """Put the steps so far into the results and a table. Return the last structure."""
    job, last = path.job, path.structure_of(path.frames[len(path.rows) - 1])
    columns = np.transpose(path.rows) / [[unit] for _, unit in _COLUMNS.values()]
    job.results["relax"] = {"steps": len(path.rows) - 1, **dict(zip(_COLUMNS, columns, strict=True))}
    job.results |= {"cell": last.cell / ANGSTROM, "positions": last.positions / ANGSTROM}
    headings = ["step", *(heading for heading, _ in _COLUMNS.values())]
    job.write_table("relax.dat", headings, [range(len(path.rows)), *columns])
    return last


def run(job: Job) -> None:
    path, plan = _Path(job), job.plan
    if plan.freedom.strains is not None:
        job.stress_limit = _STRESS_LIMIT
    atoms = as_atoms(path.start, plan.model.elements, calculator=Relay(path.step))
    try:
        for count, _ in enumerate(_optimizer(plan, atoms).irun(fmax=0)):
            if len(path.rows) >= len(path.frames) and (path.has_arrived or count >= plan.settings.relax.steps):
                break
    except Halt:
        if path.rows:
            _record(path)
        raise
    last = _record(path)
    if plan.freedom.strains is not None:
        job.log.heading("The final cell, on a fresh basis")
        path.fresh_basis(last, len(path.frames))
        path.solve(quiet=False)
        job.results |= describe_run(path.basis.model, path.basis.discretization, plan.layout, plan.source)
    elif path.found is None:  # the restart had a later stage, or looser limits
        job.move(last, len(path.frames) - 1)
        path.solve(quiet=False)
    assert path.found is not None
    publish(job, path.found)
    job.results["relax"]["enthalpy"] = (path.found.free_energy + path.keys.pressure * last.volume) / EV
    write_frame(job, job.output.path / "relaxed.extxyz", 0, as_atoms(last, plan.model.elements), {})
    if not path.has_arrived:
        raise Halt(False, "The steps are used up; raise relax.steps and run again with --restart.")
