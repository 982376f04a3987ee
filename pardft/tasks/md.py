"""`task = "md"`: Born-Oppenheimer dynamics by ASE's integrators, with or without a thermostat and a barostat."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.constraints import FixCom
from ase.md.bussi import Bussi
from ase.md.verlet import VelocityVerlet
from ase.parallel import DummyMPI

from pardft.arrays import Array, Table
from pardft.crystal.freedom import STRAINS
from pardft.crystal.structure import Structure
from pardft.errors import InputError
from pardft.input import values as v
from pardft.input.schema import Settings, TaskKeys, key
from pardft.input.source import Source
from pardft.output.results import Geometry
from pardft.output.trajectory import Relay, as_atoms, ase_constraints, in_ase_units, placed_like
from pardft.runs.forecast import Forecast, forecast_of
from pardft.runs.job import Halt, Job
from pardft.runs.motion import masses_of, refuse_other_constraints
from pardft.runs.plan import Plan
from pardft.runs.task import EVERY_BASIS, Needs, Task
from pardft.storage.records import Progress, Result
from pardft.tasks.barostat import Barostat
from pardft.tasks.descent import STRESS_LIMIT
from pardft.tasks.frames import write_frame
from pardft.tasks.scf import publish
from pardft.units import ANGSTROM, DALTON, EV, FEMTOSECOND, GPA, KELVIN

_HEADINGS = ["time (fs)", "free energy (eV)", "kinetic energy (eV)", "conserved energy (eV)", "temperature (K)"]
_HEADINGS += ["volume (Å³)", "pressure (GPa)"]  # with a barostat
_OF_THE_BAROSTAT = ("strain", "deformations", "barostat_time")
_USUAL_MODULUS = 100 * GPA
_STRAIN_ON_ONE_BASIS = 0.015  # more than in a relaxation, since a small cell swings to and fro


@dataclass(frozen=True)
class MdKeys(TaskKeys):
    section = "md"

    steps: int = key(v.NATURAL, 100, "In all; raise it and restart to go on.")
    time_step: float = key(v.ATOMIC_TIME, "1 fs", "Of the velocity Verlet method.")
    temperature: float = key(v.TEMPERATURE, 0, "Of the first, random velocities, and of the thermostat.")
    thermostat: str = key(v.choice(["none", "bussi"], svr="bussi"), "none", "`bussi` is stochastic velocity rescaling.")
    coupling_time: float = key(v.ATOMIC_TIME, "50 fs", "Of the thermostat.")
    velocities: Array | None = key(v.POINTS, None, "To start with, in Å/fs; else the structure file's, or random.")
    seed: int = key(v.NATURAL, 0, "Of the random numbers.")
    pressure: float | None = key(v.PRESSURE, None, "If it is given, even as 0, the cell moves to keep it.")
    strain: str = key(v.choice(STRAINS), "volume", "What may then change, as `relax.strain`; `all` is for solids only.")
    deformations: Array | None = key(v.MATRICES, None, "As `relax.deformations`.")
    barostat_time: float = key(v.ATOMIC_TIME, "500 fs", "The period of the volume, if the bulk modulus is 100 GPa.")


@dataclass
class MovingCell(Progress):
    """In ASE's units."""

    vectors: Array
    rate: Array
    stress: Array
    basis: Array | None  # `Structure.rows` of that for which the plane waves were last chosen, if not the first


@dataclass
class MdProgress(Progress):
    """After the last whole step, in ASE's units."""

    rows: Array = field(default_factory=lambda: np.zeros((0, 5)))  # one for each step
    heat: float = 0.0  # that the thermostat has put in
    written: int = 0  # bytes of the trajectory
    positions: Array | None = None
    momenta: Array | None = None
    forces: Array | None = None
    cell: MovingCell | None = None


@dataclass
class Dynamics(Result):
    """In the units of the headings, as ASE integrates."""

    steps: int
    times: Array
    free_energies: Array
    kinetic_energies: Array
    conserved_energies: Array
    temperatures: Array
    volumes: Array | None = None
    pressures: Array | None = None  # with that of the atoms' motion
    velocities: Array | None = None  # the last, in Å/fs
    drift_per_atom: float | None = None  # of the conserved energy over the run, by a linear fit


def _check_the_barostat(plan: Plan, keys: MdKeys) -> None:
    strains, where = plan.freedom.strains, plan.source.where
    if strains is None or np.abs(strains).max() < 1e-9:
        raise InputError(f"{where('md.strain')}: no periodic direction may change; leave out md.pressure")
    if keys.pressure and not all(plan.model.structure.periodic):
        raise InputError(f"{where('md.pressure')}: a pressure other than 0 needs a periodic solid")
    if keys.barostat_time < 40 * keys.time_step:
        raise InputError(f"{where('md.barostat_time')}: it must be at least 40 time steps; raise it")


def forecast(plan: Plan) -> Forecast:
    keys, count, where = plan.settings.of(MdKeys), len(plan.model.structure.species), plan.source.where
    refuse_other_constraints(plan.source, plan.settings)
    if keys.thermostat != "none" and not keys.temperature:
        raise InputError(f"{where('md.thermostat')}: a thermostat needs a temperature; set md.temperature")
    if count < 2 or not plan.freedom.counts.any():
        raise InputError(f"{plan.source.name}: no atom can move against another, so there is no dynamics")
    if keys.velocities is not None and len(keys.velocities) != count:
        raise InputError(f"{where('md.velocities')}: give one for each of the {count} atoms")
    if keys.velocities is not None:
        kept = _first_atoms(plan).get_velocities() * units.fs
        if keys.thermostat != "none" and np.abs(kept).max() < 1e-12:
            raise InputError(f"{where('md.velocities')}: a thermostat cannot warm atoms at rest; leave them out")
        if np.abs(kept - keys.velocities).max() > 1e-3 * np.abs(keys.velocities).max():
            part = "along fixed directions" if plan.freedom.fixes_atoms else "of the centre of mass"
            plan.source.warnings.append(f"the velocity {part} was taken off those given")
    items = {"Steps": f"{keys.steps} of {keys.time_step / FEMTOSECOND:.4g} fs"}
    if keys.pressure is None:
        plan.source.warn_of_idle([f"md.{name}" for name in _OF_THE_BAROSTAT], "without md.pressure")
    else:
        _check_the_barostat(plan, keys)
        items["Pressure"] = f"{keys.pressure / GPA:g} GPa, with the strain {keys.strain}"
    beside = plan.basis.moving_bytes(plan.layout)
    return forecast_of(plan, items, beside=beside, libraries=["ase", "matplotlib"])


def _first_atoms(plan: Plan) -> Atoms:
    """With the input's velocities, or else random ones of exactly the temperature, or at rest."""
    keys = plan.settings.of(MdKeys)
    atoms = as_atoms(plan.model.structure, plan.model.elements, masses=masses_of(plan.settings, plan.model) / DALTON)
    atoms.set_constraint(ase_constraints(plan.freedom) or [FixCom()])
    if keys.velocities is not None:
        atoms.set_velocities(keys.velocities / units.fs)
    elif keys.temperature:
        noise = np.random.default_rng([keys.seed, 0]).normal(size=(len(atoms), 3))
        atoms.set_momenta(noise * np.sqrt(atoms.get_masses())[:, None])
        atoms.set_momenta(atoms.get_momenta() * np.sqrt(keys.temperature / KELVIN / atoms.get_temperature()))
    return atoms


def _integrator(plan: Plan, atoms: Atoms, step: int) -> Any:
    """Its random numbers depend on the step alone, so a restart draws the same ones."""
    keys, alone = plan.settings.of(MdKeys), DummyMPI()
    time_step, coupling = (time / FEMTOSECOND * units.fs for time in (keys.time_step, keys.coupling_time))
    if keys.thermostat == "none":
        return VelocityVerlet(atoms, time_step, comm=alone)
    return Bussi(
        atoms, time_step, keys.temperature / KELVIN, coupling, np.random.default_rng([keys.seed, step]), comm=alone
    )


def _barostat(plan: Plan, rate: Array) -> Barostat:
    keys, strains = plan.settings.of(MdKeys), plan.freedom.strains
    assert keys.pressure is not None and strains is not None
    stiffness = 3 * _USUAL_MODULUS * plan.model.structure.volume / EV
    mass = stiffness * (keys.barostat_time / FEMTOSECOND * units.fs / (2 * np.pi)) ** 2
    return Barostat(keys.pressure * ANGSTROM**3 / EV, mass, strains, rate)


def _record(job: Job[MdProgress]) -> Dynamics:
    """Put the steps so far into the results and a table."""
    rows, positions, cell = job.progress.rows, job.progress.positions, job.progress.cell
    assert positions is not None
    dynamics = Dynamics(len(rows) - 1, *rows.T)
    job.results.add(dynamics, "md")
    vectors = job.plan.model.structure.cell if cell is None else cell.vectors * ANGSTROM
    job.results.add(Geometry(vectors, positions * ANGSTROM))
    job.write_table("md.dat", _HEADINGS[: rows.shape[1]], [rows])
    return dynamics


class _Trajectory:
    """The atoms, from the start or from where the checkpoint has them, and the plan whose plane waves they use."""

    def __init__(self, job: Job[MdProgress]) -> None:
        self.job, self.keys, self.basis = job, job.plan.settings.of(MdKeys), job.plan
        self.atoms, done = _first_atoms(job.plan), job.progress
        self.atoms.calc = Relay(lambda _: self.solve(len(job.progress.rows)))
        if done.positions is not None and done.momenta is not None:
            self.atoms.positions, self.atoms.arrays["momenta"] = done.positions, done.momenta
        if done.cell:
            self.atoms.cell[:] = done.cell.vectors
        if done.cell and done.cell.basis is not None:
            self.basis = job.plan.for_structure(job.world, job.plan.model.structure.placed(done.cell.basis))

    @property
    def structure(self) -> Structure:
        return self.job.world.broadcast(placed_like(self.job.plan.model.structure, self.atoms))

    def solve(self, step: int) -> Table:
        job, moves_cell = self.job, self.keys.pressure is not None
        job.move(self.structure, step, self.basis)
        job.converge_step(quiet=step > 0)
        found = job.observe(stress=moves_cell)
        return in_ase_units(found.free_energy, found.forces, found.stress if moves_cell else None)

    def _renew_the_basis(self) -> None:
        """The last step again on plane waves that fill a sphere. What that changes of its energy counts as heat."""
        job, done, structure = self.job, self.job.progress, self.structure
        assert done.cell is not None
        self.basis, where = job.plan.for_structure(job.world, structure), f"step {len(done.rows) - 1}, on a fresh basis"
        job.begin(self.basis, where, where=where, follow=True)
        job.converge_step(quiet=True)
        found = job.observe()
        cell = replace(done.cell, stress=found.stress * ANGSTROM**3 / EV, basis=structure.rows)
        heat = done.heat + found.free_energy / EV - done.rows[-1, 1]
        job.progress = replace(done, heat=heat, forces=found.forces * ANGSTROM / EV, cell=cell)

    def _step_with_the_cell(self, step: int) -> tuple[float, Barostat]:
        """Return the heat that the thermostat has put in, too."""
        plan, keys, atoms, done, heat = self.job.plan, self.keys, self.atoms, self.job.progress, 0.0
        barostat = _barostat(plan, done.cell.rate if done.cell else np.zeros((3, 3)))
        if done.cell and keys.thermostat != "none":
            thermostat, before = _integrator(plan, atoms, step), barostat.energy(atoms)
            thermostat.scale_velocities()
            memory = np.exp(-keys.time_step / keys.barostat_time * 2 * np.pi)
            barostat.thermalize(memory, keys.temperature / EV, np.random.default_rng([keys.seed, step, 1]))
            heat = thermostat.transferred_energy + barostat.energy(atoms) - before
        if done.cell and done.forces is not None:
            barostat.step(atoms, keys.time_step / FEMTOSECOND * units.fs, done.forces, done.cell.stress)
        return heat, barostat

    def advance(self) -> None:
        """Make the next step, of which the first only finds the forces. The progress changes once that is whole."""
        job, atoms, step = self.job, self.atoms, len(self.job.progress.rows)
        if self.basis.model.structure.strain_to(self.structure) > _STRAIN_ON_ONE_BASIS:
            self._renew_the_basis()
        done, heat, barostat, cell = job.progress, 0.0, None, None
        if self.keys.pressure is not None:
            heat, barostat = self._step_with_the_cell(step)
        elif step:
            integrator = _integrator(job.plan, atoms, step)
            integrator.step(done.forces)
            heat = getattr(integrator, "transferred_energy", 0.0)
        forces, energy, kinetic = atoms.get_forces(), atoms.get_potential_energy(), atoms.get_kinetic_energy()
        atoms.info["time"] = time = step * self.keys.time_step / FEMTOSECOND
        row = [time, energy, kinetic, energy + kinetic - done.heat - heat, atoms.get_temperature()]
        if barostat:
            stress, volume = atoms.get_stress(voigt=False, apply_constraint=False), atoms.get_volume()
            row[3] += barostat.energy(atoms)
            row += [volume, (2 * kinetic / volume - np.trace(stress)) / 3 / units.GPa]
            cell = MovingCell(atoms.cell.array.copy(), barostat.rate, stress, done.cell.basis if done.cell else None)
        written = write_frame(job, job.output.path / "md.extxyz", done.written, atoms, atoms.calc.results)
        rows = np.array([*done.rows, row])
        job.progress = MdProgress(
            rows, done.heat + heat, written, atoms.get_positions(), atoms.get_momenta(), forces, cell
        )


def run(job: Job[MdProgress]) -> None:
    trajectory, path, first = _Trajectory(job), job.output.path / "md.extxyz", len(job.progress.rows)
    atoms, last = trajectory.atoms, trajectory.keys.steps
    if first and job.world.decide(lambda: not path.exists() or path.stat().st_size < job.progress.written):
        job.log.warn(f"{path} lacks the steps before this restart")
    if trajectory.keys.pressure is not None:
        job.stress_limit = STRESS_LIMIT
    try:
        for step in range(first, last + 1):
            trajectory.advance()
            if step == first:
                job.log.heading("Dynamics")
                job.log("    step" + "".join(f"{heading:>23}" for heading in _HEADINGS[: job.progress.rows.shape[1]]))
            job.log(f"{step:8}" + "".join(f"{value:23.6f}" for value in job.progress.rows[-1]))
            job.log.progress("dynamics", (step + 1) / (last + 1))
    except Halt:
        if len(job.progress.rows):
            _record(job)
        raise
    dynamics = _record(job)
    if first > last:  # a finished run was restarted
        trajectory.solve(dynamics.steps)
    publish(job, job.observe())
    dynamics.velocities = atoms.get_velocities() * units.fs
    if dynamics.steps > 1:
        slope = np.polyfit(dynamics.times, dynamics.conserved_energies, 1)[0]
        dynamics.drift_per_atom = drift = slope * dynamics.times[-1] / len(atoms)
        job.log.item("Drift of the energy", f"{1000 * drift:14.4f} meV an atom over the run, by a linear fit")
    job.results.add(dynamics, "md")


def _needs(source: Source, settings: Settings) -> Needs:
    keys, needs = settings.of(MdKeys), Needs(symmetry=False, follows_forces=True, may_melt=True)
    return needs if keys.pressure is None else needs._replace(strain=keys.strain, deformations=keys.deformations)


def _lasting(settings: Settings) -> list[object]:
    keys = settings.of(MdKeys)
    idle = ("steps", *(("pressure", *_OF_THE_BAROSTAT) if keys.pressure is None else ()))
    return [*settings.structure.constraints, settings.structure.masses, *keys.listed(but=idle)]


def _restarted_as_pwx(source: Source, stored: Source, finished: bool) -> Table:
    """Each time that pw.x restarts a finished trajectory, it makes `nstep` more steps."""
    if "md.steps" in source.overrides:
        return {}
    asked, before = source.settings().of(MdKeys).steps, stored.settings().of(MdKeys).steps
    return {"md.steps": before + asked if finished else max(before, asked)}


MD = Task(
    run=run,
    needs_no_orbitals=True,
    forecast=forecast,
    keys=MdKeys,
    progress=MdProgress,
    needs=_needs,
    lasting=_lasting,
    restarted_as_pwx=_restarted_as_pwx,
    moves_atoms=True,
    bases=EVERY_BASIS,
)
