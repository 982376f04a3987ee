"""`task = "md"`: Born-Oppenheimer dynamics by ASE's integrators, at constant energy or with a thermostat."""

from typing import Any

import numpy as np
from ase import Atoms, units
from ase.constraints import FixAtoms, FixCom, FixedLine, FixedPlane
from ase.md.bussi import Bussi
from ase.md.verlet import VelocityVerlet
from ase.parallel import DummyMPI

from pardft.crystal.freedom import Freedom
from pardft.errors import InputError
from pardft.io.schema import Table
from pardft.io.trajectory import Relay, as_atoms, placed_like
from pardft.scf.memory import moving_bytes
from pardft.scf.observables import Observables
from pardft.tasks.build import masses_of, refuse_other_constraints
from pardft.tasks.forecast import Forecast, forecast_of
from pardft.tasks.frames import write_frame
from pardft.tasks.job import Halt, Job
from pardft.tasks.plan import Plan
from pardft.tasks.scf import publish
from pardft.units import ANGSTROM, DALTON, EV, FEMTOSECOND, KELVIN

_COLUMNS = {
    "times": "time (fs)",
    "free_energies": "free energy (eV)",
    "kinetic_energies": "kinetic energy (eV)",
    "conserved_energies": "conserved energy (eV)",
    "temperatures": "temperature (K)",
}


def forecast(plan: Plan) -> Forecast:
    keys, count, where = plan.settings.md, len(plan.model.structure.species), plan.source.where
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
    keys = plan.settings.md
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
    keys, alone = plan.settings.md, DummyMPI()
    time_step, coupling = (time / FEMTOSECOND * units.fs for time in (keys.time_step, keys.coupling_time))
    if keys.thermostat == "none":
        return VelocityVerlet(atoms, time_step, comm=alone)
    return Bussi(
        atoms, time_step, keys.temperature / KELVIN, coupling, np.random.default_rng([keys.seed, step]), comm=alone
    )


def _record(job: Job, rows: np.ndarray) -> None:
    job.results["md"] = {"steps": len(rows) - 1, **dict(zip(_COLUMNS, rows.T, strict=True))}
    job.results["positions"] = job.progress["positions"]
    job.write_table("md.dat", list(_COLUMNS.values()), [rows])


def run(job: Job) -> None:
    plan, progress, keys = job.plan, job.progress, job.plan.settings.md
    atoms, path = _first_atoms(plan), job.output.path / "md.extxyz"
    rows, heat = progress.get("rows", np.zeros((0, len(_COLUMNS)))), progress.get("heat", 0.0)
    found: list[Observables] = []

    def solve(atoms: Atoms, step: int) -> Table:
        job.move(job.world.broadcast(placed_like(plan.model.structure, atoms)), step)
        job.converge_step(quiet=step > 0)
        found[:] = [job.observe()]
        energy = found[0].free_energy / EV
        return {"energy": energy, "free_energy": energy, "forces": found[0].forces * ANGSTROM / EV}

    atoms.calc = Relay(lambda atoms: solve(atoms, len(rows)))
    if len(rows):
        atoms.positions, atoms.arrays["momenta"] = progress["positions"], progress["momenta"]
        if job.world.decide(lambda: not path.exists() or path.stat().st_size < progress["written"]):
            job.log.warn(f"{path} lacks the steps before this restart")
    try:
        for step in range(first := len(rows), keys.steps + 1):
            if step:
                integrator = _integrator(plan, atoms, step)
                integrator.step(progress["forces"])
                heat += getattr(integrator, "transferred_energy", 0.0)
            forces, energy, kinetic = atoms.get_forces(), atoms.get_potential_energy(), atoms.get_kinetic_energy()
            row = [
                step * keys.time_step / FEMTOSECOND,
                energy,
                kinetic,
                energy + kinetic - heat,
                atoms.get_temperature(),
            ]
            rows, atoms.info["time"] = np.vstack([rows, row]), row[0]
            written = write_frame(job, path, progress.get("written", 0), atoms, atoms.calc.results)
            progress |= {"rows": rows, "heat": heat, "written": written, "forces": forces}
            progress |= {"positions": atoms.get_positions(), "momenta": atoms.get_momenta()}
            if step == first:
                job.log.heading("Dynamics")
                job.log("    step" + "".join(f"{heading:>23}" for heading in _COLUMNS.values()))
            job.log(f"{step:8}" + "".join(f"{value:23.6f}" for value in row))
    except Halt:
        if len(rows):
            _record(job, rows)
        raise
    _record(job, rows)
    if not found:  # a finished run was restarted
        solve(atoms, len(rows) - 1)
    publish(job, found[0])
    job.results["md"]["velocities"] = atoms.get_velocities() * units.fs
    if len(rows) > 2:
        drift = np.polyfit(rows[:, 0], rows[:, 3], 1)[0] * rows[-1, 0] / len(atoms)
        job.results["md"]["drift_per_atom"] = drift
        job.log.item("Drift of the energy", f"{1000 * drift:14.4f} meV an atom over the run, by a linear fit")
