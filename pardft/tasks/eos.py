"""`task = "eos"`: the free energy of uniformly scaled cells, and the equation of state through it."""

from dataclasses import replace

import numpy as np

from pardft.crystal.eos import Minimum, fit_birch_murnaghan, fit_murnaghan
from pardft.io.schema import Table
from pardft.io.tables import format_table, write_table
from pardft.scf.memory import moving_bytes
from pardft.tasks.forecast import Forecast, forecast_of
from pardft.tasks.job import Halt, Job
from pardft.tasks.plan import Plan
from pardft.units import ANGSTROM, EV, GPA

_MOMENT_JUMP = 0.5  # Bohr magnetons an atom, between neighbouring volumes


def forecast(plan: Plan) -> Forecast:
    volumes = ", ".join(f"{100 * factor:g}" for factor in plan.settings.eos.volumes)
    carried = moving_bytes(plan.workload, plan.layout) / 2
    return forecast_of(plan, {"Volumes": f"{volumes} %"}, beside=carried, libraries=["scipy", "matplotlib"])


def run(job: Job) -> None:
    model, factors = job.plan.model, job.plan.settings.eos.volumes
    job.progress["points"] = points = job.progress.get("points", [])[: job.progress.get("current", 0)]
    for index in range(len(points), len(factors)):
        job.log.heading(f"Volume {index + 1} of {len(factors)}: {100 * factors[index]:g} % of the input's")
        job.begin(
            replace(job.plan, model=model.scaled(factors[index])), index, where=f"volume {index + 1} of {len(factors)}"
        )
        job.converge()
        found = job.observe()
        points.append([found.free_energy, found.pressure, found.moments[0] if found.moments else 0.0])
    job.results["eos"] = job.world.decide(lambda: _analyse(job, np.array(points)))
    if "volume_per_atom" not in job.results["eos"]:
        raise Halt(False, "Start again from a cell that is nearer to the minimum.")


def _described(minimum: Minimum) -> Table:
    return {
        "volume_per_atom": minimum.volume / ANGSTROM**3,
        "free_energy_per_atom": minimum.energy / EV,
        "bulk_modulus": minimum.modulus / GPA,
        "bulk_modulus_derivative": minimum.derivative,
    }


def _analyse(job: Job, points: np.ndarray) -> Table:
    """Fit, report, and write the table."""
    log, structure = job.log, job.plan.model.structure
    atoms = len(structure.species)
    volumes, energies = structure.volume / atoms * np.array(job.plan.settings.eos.volumes), points[:, 0] / atoms
    columns = {
        "volumes_per_atom": volumes / ANGSTROM**3,
        "free_energies_per_atom": energies / EV,
        "pressures": points[:, 1] / GPA,
        "magnetic_moments": points[:, 2],
    }
    headings = ["volume (Å³/atom)", "free energy (eV/atom)", "pressure (GPa)", "moment (μB)"]
    log.heading("Equation of state")
    log(format_table(headings, list(columns.values())) + "\n")
    eos: Table = {name: column.tolist() for name, column in columns.items()}
    moments = np.abs(points[np.argsort(volumes), 2]) / atoms
    if np.abs(np.diff(moments)).max() > _MOMENT_JUMP:
        log.warn("the moments jump within the scan, so its points are of different states and one curve may not fit")
    minimum = fit_birch_murnaghan(volumes, energies)
    if minimum is None or not volumes.min() <= minimum.volume <= volumes.max():
        direction = "larger" if energies[volumes.argmax()] < energies[volumes.argmin()] else "smaller"
        log.warn(f"the minimum is not within the scan, so no fit is reliable; start from a {direction} cell")
    if minimum is not None and abs(minimum.volume - (volumes.min() + volumes.max()) / 2) < 0.75 * np.ptp(volumes):
        eos |= _described(minimum) | {"murnaghan": _described(fit_murnaghan(volumes, energies, minimum))}
        for name, fit in (("Birch-Murnaghan", eos), ("Murnaghan", eos["murnaghan"])):
            volume, modulus, slope = (
                fit[key] for key in ("volume_per_atom", "bulk_modulus", "bulk_modulus_derivative")
            )
            log.item(name, f"V = {volume:.4f} Å³/atom, B = {modulus:.2f} GPa, B' = {slope:.2f}")
    write_table(job.output.path / "eos.dat", headings, list(columns.values()))
    return eos
