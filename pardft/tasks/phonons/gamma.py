"""What is seen of the modes at Gamma: infrared and Raman intensities, LO-TO splitting, the static dielectric tensor."""

import numpy as np

from pardft.arrays import Array
from pardft.crystal.modes import (
    ionic_susceptibility,
    long_range_constants,
    mode_charges,
    normal_modes,
    raman_activities,
)
from pardft.io.schema import Table
from pardft.io.tables import format_table
from pardft.tasks.job import Job
from pardft.tasks.phonons.perturbed import FieldResponse
from pardft.tasks.report import report_matrix
from pardft.units import ANGSTROM, DALTON, DEBYE, EV, WAVENUMBER


def describe_field(job: Job, field: FieldResponse) -> Table:
    """Without a third periodic direction there is no dielectric tensor, but the cell has a polarisability."""
    structure, log = job.plan.model.structure, job.log
    log.heading("Response to an electric field")
    if not all(structure.periodic):
        report_matrix(log, "Polarisability (Å³)", field.polarizability / ANGSTROM**3, 4)
        return {"polarizability": field.polarizability / ANGSTROM**3}
    screened, unscreened = (np.eye(3) + 4 * np.pi / structure.volume * tensor for tensor in field[:2])
    report_matrix(log, "Dielectric tensor ε∞", screened, 4)
    report_matrix(log, "  without local fields", unscreened, 4)
    return {"dielectric_tensor": screened, "dielectric_tensor_without_local_fields": unscreened}


def describe_charges(job: Job, born: Array) -> Table:
    """They must add up to the charge of the whole; what they miss measures the error from the k-points."""
    excess = (born.sum(axis=0) - job.plan.model.charge * np.eye(3)) / len(born)
    for number, (species, tensor) in enumerate(zip(job.plan.model.structure.species, born - excess, strict=True), 1):
        report_matrix(job.log, f"Born charge {number} {species}", tensor, 4)
    job.log.item("  taken off each", f"up to {np.abs(excess).max():.4f}, for neutrality")
    if np.abs(excess).max() > 0.1:
        remedy = "use more k-points" if any(job.plan.model.structure.periodic) else "raise the cutoff, or the vacuum"
        job.log.warn(f"the Born charges were far from neutral, so the response to a field is not converged; {remedy}")
    return {"born_charges": born - excess, "born_charge_excess": excess}


def describe_gamma(
    job: Job, masses: Array, constants: Array, born: Array | None, dielectric: Array | None, raman: Array | None
) -> Table:
    """`raman` are the derivatives of the polarisability. Rigid motions are no vibrations, and get no intensity."""
    structure, freedom, log = job.plan.model.structure, job.plan.freedom, job.log
    modes = normal_modes(structure, masses, constants, True, freedom)
    gamma = {"frequencies": modes.frequencies / WAVENUMBER, "displacements": modes.displacements * np.sqrt(DALTON)}
    columns, results = {"frequency (1/cm)": gamma["frequencies"]}, dict[str, object](gamma=gamma)
    if born is not None:
        intensities = np.sum(mode_charges(modes, born) ** 2, axis=1) * DALTON * (ANGSTROM / DEBYE) ** 2
        intensities[modes.is_rigid] = 0
        gamma["infrared_intensities"] = columns["infrared (D²/Å²u)"] = intensities
    if raman is not None:
        tensors = np.einsum("msc,scab->mab", modes.displacements, raman) * np.sqrt(DALTON) / ANGSTROM**2
        tensors[modes.is_rigid] = 0
        gamma["raman_tensors"] = tensors
        gamma["raman_activities"] = columns["Raman (Å⁴/u)"] = raman_activities(tensors)
    if born is not None and dielectric is not None:
        for axis, direction in zip("xyz", np.eye(3), strict=True):
            with_field = constants + long_range_constants(structure.volume, dielectric, born, direction)
            split = normal_modes(structure, masses, with_field, True, freedom)
            gamma[f"frequencies_along_{axis}"] = columns[f"q along {axis} (1/cm)"] = split.frequencies / WAVENUMBER
        results["static_dielectric_tensor"] = static = dielectric + 4 * np.pi / structure.volume * ionic_susceptibility(
            modes, born
        )
        report_matrix(log, "Static tensor ε₀", static, 4)
    if not any(structure.periodic):
        results["zero_point_energy"] = np.maximum(modes.frequencies, 0).sum() / 2 / EV
    log.heading("Modes at Gamma")
    log(format_table(list(columns), [np.round(column, 4) + 0.0 for column in columns.values()], 6))
    job.write_table("phonons-gamma.dat", list(columns), list(columns.values()))
    return results
