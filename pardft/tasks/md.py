"""`task = "md"`: Born-Oppenheimer dynamics by ASE's integrators, at constant energy or with a thermostat."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.constraints import FixAtoms, FixCom, FixedLine, FixedPlane
from ase.md.bussi import Bussi
from ase.md.verlet import VelocityVerlet
from ase.parallel import DummyMPI

from pardft.arrays import Array, Table
from pardft.crystal.freedom import Freedom
from pardft.errors import InputError
from pardft.input import values as v
from pardft.input.schema import Settings, TaskKeys, key
from pardft.input.source import Source
from pardft.output.results import Geometry
from pardft.output.trajectory import Relay, as_atoms, placed_like
from pardft.runs.build import masses_of, refuse_other_constraints
from pardft.runs.forecast import Forecast, forecast_of
from pardft.runs.job import Halt, Job
from pardft.runs.memory import moving_bytes
from pardft.runs.plan import Plan
from pardft.runs.task import Needs, Task
from pardft.storage.records import Progress, Result
from pardft.tasks.frames import write_frame
from pardft.tasks.scf import publish
from pardft.units import ANGSTROM, DALTON, EV, FEMTOSECOND, KELVIN

_HEADINGS = ["time (fs)", "free energy (eV)", "kinetic energy (eV)", "conserved energy (eV)", "temperature (K)"]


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


@dataclass
class MdProgress(Progress):
    """After the last whole step, in ASE's units."""

    rows: Array = field(default_factory=lambda: np.zeros((0, len(_HEADINGS))))  # one for each step
    heat: float = 0.0  # that the thermostat has put in
    written: int = 0  # bytes of the trajectory
    positions: Array | None = None
    momenta: Array | None = None
    forces: Array | None = None


@dataclass
class Dynamics(Result):
    """In the units of the headings, as ASE integrates."""

    steps: int
    times: Array
    free_energies: Array
    kinetic_energies: Array
    conserved_energies: Array
    temperatures: Array
    velocities: Array | None = None  # the last, in Å/fs
    drift_per_atom: float | None = None  # of the conserved energy over the run, by a linear fit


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
    beside = moving_bytes(plan.workload, plan.layout)
    return forecast_of(plan, items, beside=beside, libraries=["ase", "matplotlib"])


def _constraints(freedom: Freedom) -> list[Any]:
    constraints: list[Any] = []
    for atom, count in enumerate(freedom.counts.tolist()):
        if count == 0:
            constraints.append(FixAtoms([atom]))
        elif count == 1:
            constraints.append(FixedLine(atom, freedom.free_rows(atom)[0]))
        elif count == 2:
            constraints.append(FixedPlane(atom, freedom.fixed_rows(atom)[0]))
    return constraints or [FixCom()]


def _first_atoms(plan: Plan) -> Atoms:
    """With the input's velocities, or else random ones of exactly the temperature, or at rest."""
    keys = plan.settings.of(MdKeys)
    atoms = as_atoms(plan.model.structure, plan.model.elements, masses=masses_of(plan.settings, plan.model) / DALTON)
    atoms.set_constraint(_constraints(plan.freedom))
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


def _record(job: Job[MdProgress]) -> Dynamics:
    """Put the steps so far into the results and a table."""
    rows, positions = job.progress.rows, job.progress.positions
    assert positions is not None
    dynamics = Dynamics(len(rows) - 1, *rows.T)
    job.results.add(dynamics, "md")
    job.results.add(Geometry(job.plan.model.structure.cell, positions * ANGSTROM))
    job.write_table("md.dat", _HEADINGS, [rows])
    return dynamics


def _advance(job: Job[MdProgress], atoms: Atoms) -> None:
    """Make the next step, of which the first only finds the forces. The progress changes once that is whole."""
    done, step, heat = job.progress, len(job.progress.rows), job.progress.heat
    if step:
        integrator = _integrator(job.plan, atoms, step)
        integrator.step(done.forces)
        heat += getattr(integrator, "transferred_energy", 0.0)
    forces, energy, kinetic = atoms.get_forces(), atoms.get_potential_energy(), atoms.get_kinetic_energy()
    atoms.info["time"] = time = step * job.plan.settings.of(MdKeys).time_step / FEMTOSECOND
    rows = np.vstack([done.rows, [time, energy, kinetic, energy + kinetic - heat, atoms.get_temperature()]])
    written = write_frame(job, job.output.path / "md.extxyz", done.written, atoms, atoms.calc.results)
    job.progress = MdProgress(rows, heat, written, atoms.get_positions(), atoms.get_momenta(), forces)


def run(job: Job[MdProgress]) -> None:
    plan, atoms, path, first = job.plan, _first_atoms(job.plan), job.output.path / "md.extxyz", len(job.progress.rows)

    def solve(atoms: Atoms, step: int) -> Table:
        job.move(job.world.broadcast(placed_like(plan.model.structure, atoms)), step)
        job.converge_step(quiet=step > 0)
        found = job.observe(stress=False)
        energy = found.free_energy / EV
        return {"energy": energy, "free_energy": energy, "forces": found.forces * ANGSTROM / EV}

    atoms.calc = Relay(lambda atoms: solve(atoms, len(job.progress.rows)))
    if job.progress.positions is not None and job.progress.momenta is not None:
        atoms.positions, atoms.arrays["momenta"] = job.progress.positions, job.progress.momenta
        if job.world.decide(lambda: not path.exists() or path.stat().st_size < job.progress.written):
            job.log.warn(f"{path} lacks the steps before this restart")
    try:
        for step in range(first, plan.settings.of(MdKeys).steps + 1):
            _advance(job, atoms)
            if step == first:
                job.log.heading("Dynamics")
                job.log("    step" + "".join(f"{heading:>23}" for heading in _HEADINGS))
            job.log(f"{step:8}" + "".join(f"{value:23.6f}" for value in job.progress.rows[-1]))
    except Halt:
        if len(job.progress.rows):
            _record(job)
        raise
    dynamics = _record(job)
    if first > plan.settings.of(MdKeys).steps:  # a finished run was restarted
        solve(atoms, dynamics.steps)
    publish(job, job.observe())
    dynamics.velocities = atoms.get_velocities() * units.fs
    if dynamics.steps > 1:
        slope = np.polyfit(dynamics.times, dynamics.conserved_energies, 1)[0]
        dynamics.drift_per_atom = drift = slope * dynamics.times[-1] / len(atoms)
        job.log.item("Drift of the energy", f"{1000 * drift:14.4f} meV an atom over the run, by a linear fit")
    job.results.add(dynamics, "md")


def _lasting(settings: Settings) -> list[object]:
    own = [value for name, value in vars(settings.of(MdKeys)).items() if name != "steps"]
    return [*settings.structure.constraints, settings.structure.masses, *own]


def _restarted_as_pwx(source: Source, stored: Source, finished: bool) -> Table:
    """Each time that pw.x restarts a finished trajectory, it makes `nstep` more steps."""
    if "md.steps" in source.overrides:
        return {}
    asked, before = source.settings().of(MdKeys).steps, stored.settings().of(MdKeys).steps
    return {"md.steps": before + asked if finished else max(before, asked)}


MD = Task(
    run=run,
    forecast=forecast,
    keys=MdKeys,
    progress=MdProgress,
    needs=lambda source, settings: Needs(symmetry=False, follows_forces=True, may_melt=True),
    lasting=_lasting,
    restarted_as_pwx=_restarted_as_pwx,
    moves_atoms=True,
)
