"""`task = "eos"`: the free energy of uniformly scaled cells, and the equation of state through it."""

import numpy as np

from pardft.crystal.eos import Minimum, fit_birch_murnaghan, fit_murnaghan
from pardft.io.atomic import write_text
from pardft.io.checkpoint import stored_progress
from pardft.io.plots import plot_eos
from pardft.io.schema import Table
from pardft.scf.observables import observe
from pardft.tasks.ground_state import GroundState, Job
from pardft.tasks.report import warn_of_too_few_bands
from pardft.units import ANGSTROM, EV, GPA


def run(job: Job) -> int:
    """Each volume starts from the one before. Return the exit code."""
    model, factors = job.plan.model, job.plan.settings.eos.volumes
    # `current` is the volume to which the checkpoint's state belongs; it is computed again, if only for one step.
    progress: Table = stored_progress(job.resume_from) if job.resume_from else {"current": 0, "points": []}
    points = progress["points"][: progress["current"]]
    for index in range(len(points), len(factors)):
        job.log.heading(f"Volume {index + 1} of {len(factors)}: {100 * factors[index]:g} % of the input's")
        ground = GroundState(job, model.scaled(factors[index]), {"current": index, "points": points})
        ground.converge()
        if not ground.state.converged:
            return ground.finish({})
        found = observe(ground.problem, ground.state)
        warn_of_too_few_bands(job.log, model, ground.state)
        points.append([found.free_energy, -np.trace(found.stress) / 3, found.moments[0] if found.moments else 0.0])
        if index + 1 < len(factors):
            ground.save_checkpoint()
            job.resume_from, job.seed_from = None, job.output.checkpoint
            del ground
    eos = job.ranks.world.decide(lambda: _analyse(job, np.array(points)))
    return ground.finish({"eos": eos, "converged": "volume_per_atom" in eos})


def _described(minimum: Minimum) -> Table:
    return {
        "volume_per_atom": minimum.volume / ANGSTROM**3,
        "free_energy_per_atom": minimum.energy / EV,
        "bulk_modulus": minimum.modulus / GPA,
        "bulk_modulus_derivative": minimum.derivative,
    }


def _analyse(job: Job, points: np.ndarray) -> Table:
    """Fit, report, and write the table and the plot."""
    log, structure = job.log, job.plan.model.structure
    atoms = len(structure.species)
    volumes, energies = structure.volume / atoms * np.array(job.plan.settings.eos.volumes), points[:, 0] / atoms
    columns = {
        "volumes_per_atom": volumes / ANGSTROM**3,
        "free_energies_per_atom": energies / EV,
        "pressures": points[:, 1] / GPA,
        "magnetic_moments": points[:, 2],
    }
    table = ["# volume (Å³/atom)  free energy (eV/atom)  pressure (GPa)  moment (μB)"]
    table += ["{:18.6f} {:22.8f} {:15.4f} {:12.4f}".format(*row) for row in zip(*columns.values(), strict=True)]
    log.heading("Equation of state")
    log("\n".join(table) + "\n")
    eos: Table = {name: column.tolist() for name, column in columns.items()}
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
    write_text(job.output.path / "eos.dat", "\n".join(table) + "\n")
    plot_eos(eos, job.output.path / "eos.png")
    return eos
