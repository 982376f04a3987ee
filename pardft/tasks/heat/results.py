"""What is reported of the lattice's conduction of heat."""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from pardft.analysis.transport.anharmonic import Modes
from pardft.arrays import Array
from pardft.output.tables import VOIGT, format_table, voigt_columns
from pardft.runs.job import Job
from pardft.storage.records import Result
from pardft.units import ANGSTROM, FEMTOSECOND, KELVIN, METRE, WATT_PER_KELVIN, WAVENUMBER

_LARGEST_MISFIT, _UNCERTAIN, _UNSTABLE = 0.15, 0.1, -5 * WAVENUMBER


@dataclass
class Heat(Result):
    temperatures: list[float]  # K
    conductivity: Annotated[Array, WATT_PER_KELVIN / METRE]
    supercell: tuple[int, ...]
    grid: tuple[int, ...]
    grid_error: float  # relative
    misfit: float
    frequencies: Annotated[Array, WAVENUMBER]
    scattering_rates: Annotated[Array, 1 / (1000 * FEMTOSECOND)]  # (wave vectors, temperatures, modes)
    sheet_conductance: Annotated[Array | None, WATT_PER_KELVIN] = None
    expansion: Annotated[Array | None, 1 / KELVIN] = None


def report(job: Job[Any], record: Heat, modes: Modes) -> None:
    log, saved = job.log, record.saved()
    tensors = {"κ_{} (W/mK)": "conductivity", "α_{} (1/K)": "expansion"}
    tables = {name: voigt_columns(saved[key]) for name, key in tensors.items() if key in saved}
    headings = ["T (K)", *(name.format(pair) for name in tables for pair in VOIGT)]
    job.write_table("heat.dat", headings, [record.temperatures, *tables.values()])
    log.heading("Thermal conductivity" + " and expansion" * (len(tables) > 1))
    headings = ["T (K)", *(name.format(pair) for name in tables for pair in VOIGT[:3])]
    log(format_table(headings, [record.temperatures, *(table[:, :3] for table in tables.values())], 4))
    log.item("Misfit", f"{record.misfit:.1%} of the anharmonic forces")
    log.item("On a coarser grid", f"κ differs by {record.grid_error:.1%} at the highest temperature")
    points = np.repeat(modes.qpoints * ANGSTROM, modes.frequencies.shape[1], axis=0)
    headings = ["qx (1/Å)", "qy", "qz", "frequency (1/cm)", *(f"1/τ at {t:g} K (1/ps)" for t in record.temperatures)]
    job.write_table(
        "heat-modes.dat", headings, [points, saved["frequencies"].ravel(), np.vstack(saved["scattering_rates"].mT)]
    )
    if record.sheet_conductance is not None:
        log.note("a sheet's κ is spread over the whole cell, vacuum included; sheet_conductance is κ times its height")
    if modes.frequencies.min() < _UNSTABLE:
        log.warn("there are imaginary frequencies, whose modes are left out, so these results mean little")
    if record.misfit > _LARGEST_MISFIT:
        log.warn(f"the constants miss {record.misfit:.0%} of the anharmonic forces; raise heat.cutoff or the precision")
    if record.grid_error > _UNCERTAIN:
        log.warn(f"the conductivity changes by {record.grid_error:.0%} with the wave vectors; raise heat.grid")
