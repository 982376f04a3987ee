"""`task = "optics"`: the dielectric function and the optical constants; with local fields, the energy loss too."""

import math
from dataclasses import dataclass

import numpy as np

from pardft.analysis.local_fields import (
    LocalFields,
    local_elements,
    local_waves,
    transition_energies,
    with_local_fields,
)
from pardft.analysis.optics import COMPONENTS, VALUES_AT_ONCE, Optics, Transitions, velocity_products
from pardft.arrays import Array
from pardft.errors import InputError, refuse
from pardft.input import values as v
from pardft.input.schema import key
from pardft.linalg.vectors import DOUBLE
from pardft.methods.grid.hamiltonian import Hamiltonian
from pardft.methods.grid.problem import obstacle_to_a_kernel
from pardft.methods.grid.terms.term import Bands
from pardft.output.log import Log
from pardft.runs.forecast import Forecast, forecast_of
from pardft.runs.job import Job
from pardft.runs.plan import Plan
from pardft.runs.report import report_matrix
from pardft.runs.task import Needs, Task
from pardft.spaces.orbitals import Orbitals
from pardft.states.pairs import pair_grid
from pardft.states.spectrum import Spectrum
from pardft.states.velocity import velocity_matrices
from pardft.tasks.scf import ground_state
from pardft.tasks.sweep import SweepProgress, check_sweep, sweep, sweep_bytes
from pardft.tasks.zone import ZoneKeys, describe_zone, energy_count, zone_of
from pardft.units import EV

_COMPONENT_NAMES = ("xx", "xy", "xz", "yy", "yz", "zz")
_USUAL_SPAN = 60 * EV  # of the transitions
_USUAL_WIDTH = 0.3 * EV
_SAME_LIMIT = 0.005  # relative


@dataclass(frozen=True)
class OpticsKeys(ZoneKeys):
    section = "optics"

    bands: int | None = key(v.COUNT, None, "How many; else three times the filled ones, and 16 of each spin at least.")
    largest_energy: float = key(v.ENERGY, 15, "Of the spectrum.")
    broadening: float = key(v.LIFETIME, 0, "The full width of a Lorentzian for each transition.")
    drude_damping: float = key(v.ENERGY, 0.05, "ħ over the relaxation time of a metal.")
    scissor: float = key(v.SIGNED_ENERGY, 0, "Added to the empty bands of an insulator.")
    local_fields: str = key(
        v.choice(["none", "rpa", "adiabatic"], alda="adiabatic"), "none", "`adiabatic` adds the kernel of `xc` to them."
    )
    cutoff: float = key(v.ENERGY, 100, "Of the local fields.")

    @property
    def has_local_fields(self) -> bool:
        return self.local_fields != "none"

    @property
    def local_width(self) -> float:
        """Their transitions are summed one by one, and so need some."""
        return self.broadening or _USUAL_WIDTH


def _band_count(plan: Plan, filled: int) -> int:
    bands = plan.settings.of(OpticsKeys).bands or min(
        max(3 * filled, 16 * plan.model.spin.components), plan.sampling.room // 2
    )
    if bands <= filled:
        raise InputError(f"{plan.source.where('optics.bands')}: there must be empty bands; ask for more")
    return bands


def _wave_count(plan: Plan) -> int:
    """Of the local fields."""
    keys, model = plan.settings.of(OpticsKeys), plan.model
    if not keys.has_local_fields:
        plan.source.warn_of_idle(["optics.cutoff"], "without optics.local_fields")
        return 0
    present = {
        "spinors": model.spinors,
        "ultrasoft or PAW data; name norm-conserving files, or none": model.is_augmented,
    }
    refuse(f"{plan.source.name}: optics.local_fields", present, obstacle_to_a_kernel(model))
    if keys.cutoff > 3 * plan.discretization.cutoff or not (
        count := local_waves(model.structure, keys.cutoff).shape[1]
    ):
        raise InputError(
            f"{plan.source.where('optics.cutoff')}: it must hold some waves, and be below thrice the orbitals'"
        )
    return count


def forecast(plan: Plan) -> Forecast:
    if (xc := plan.model.functional).needs_orbitals:
        raise InputError(f"{plan.source.name}: the task optics is not supported with {xc.kind}; see optics.scissor")
    keys = plan.settings.of(OpticsKeys)
    energies = energy_count(plan, keys, max(keys.largest_energy + abs(keys.scissor), _USUAL_SPAN))
    zone, bands = zone_of(plan, keys), _band_count(plan, math.ceil(max(plan.model.filled_bands) - 1e-8))
    check_sweep(plan, zone.kpoints.points, bands, "optics.bands")
    waves = _wave_count(plan)
    width = 1 + (6 + 2 * (3 + waves) * (waves > 0)) * min(plan.discretization.bands, bands)
    nodes = len(transition_energies(keys.largest_energy, keys.local_width, 4 * _USUAL_SPAN)) if waves else 0
    matrices = 16 * waves**2 * plan.model.spin.channels * (5 * nodes / plan.layout.ranks + 12)
    needed = sweep_bytes(plan, len(zone.kpoints), bands, width) + max(zone.bytes(energies), 32 * VALUES_AT_ONCE)
    items = describe_zone(zone, bands) | ({"Local fields": f"{waves} waves, {keys.local_fields}"} if waves else {})
    return forecast_of(plan, items, afterwards=needed + matrices, libraries=["matplotlib"])


def _transitions(job: Job[SweepProgress], is_metal: bool) -> tuple[Transitions, Array]:
    """And for local fields, the velocities and pair densities (spins, k-points, bands, lower, 3 + waves)."""
    solution, keys = job.solution, job.plan.settings.of(OpticsKeys)
    zone, waves = zone_of(job.plan, keys), local_waves(job.plan.model.structure, keys.cutoff * keys.has_local_fields)
    grid = pair_grid(solution.problem.system.plane_waves, keys.cutoff)
    size = (3 + waves.shape[1]) * keys.has_local_fields
    bands = _band_count(job.plan, int(solution.filling.filled_counts.max()))
    lower = min(solution.state.bands, bands)
    hamiltonian = Hamiltonian(solution.problem.space, solution.problem.terms, solution.state.density, DOUBLE)

    def measure(spin: int, orbitals: Orbitals, levels: Array) -> Array:
        velocities = velocity_matrices(solution.problem.system, hamiltonian, Bands(spin, orbitals, levels), lower)
        columns = [velocity_products(velocities)]
        if size:
            elements = np.concatenate(
                [velocities.transpose(1, 2, 0), local_elements(grid, keys.cutoff, orbitals, lower)], axis=2
            )
            columns += [elements.real, elements.imag]
        return np.column_stack([levels, np.concatenate(columns, axis=2).reshape(bands, -1)])

    table = sweep(job, Spectrum(solution), zone.kpoints.points, bands, measure, 1 + (6 + 2 * size) * lower)
    products, real, imaginary = np.split(table[..., 1:].reshape(*table.shape[:3], lower, -1), [6, 6 + size], axis=-1)
    return Transitions(solution, zone, table[..., 0], products, is_metal), real + 1j * imaginary


def _report_static_limit(log: Log, summed: Array, of_spectrum: Array, method: str) -> None:
    """The plain sum over the k-points, and the limit of the spectrum, which interpolates or smears between them."""
    report_matrix(log, "Static limit", summed, 4)
    difference = np.abs(of_spectrum - summed).max() / np.abs(summed).max()
    if difference > _SAME_LIMIT:
        report_matrix(log, "  of the spectrum", of_spectrum, 4)
        log.warn(
            f"the static limit is a plain sum over the k-points, and the spectrum, by the method {method}, tends to "
            f"{np.trace(of_spectrum) / 3:.2f} instead of {np.trace(summed) / 3:.2f}. The two meet on a grid that is "
            f"fine enough, so the {100 * difference:.1f} % between them is about the error; raise optics.grid"
        )


def _write_table(job: Job[SweepProgress], optics: Optics) -> None:
    saved = optics.saved()
    headings = [
        "energy (eV)",
        *(f"{part} ε_{name}" for part in ("Re", "Im") for name in _COMPONENT_NAMES),
        "JDOS (1/eV)",
    ]
    headings += [name.replace("_", f"_{axis}") for name in ("n_", "κ_", "R_", "α_ (1/cm)") for axis in "xyz"]
    columns = [saved["energies"], optics.dielectric_real[:, *COMPONENTS], optics.dielectric_imaginary[:, *COMPONENTS]]
    columns += [saved[name].T for name in ("joint_density_of_states", "refractive_index", "extinction", "reflectance")]
    job.write_table("optics.dat", headings, [*columns, saved["absorption"].T])


def _publish_local_fields(job: Job[SweepProgress], found: LocalFields) -> None:
    job.results.add(found, "local_fields")
    job.log.heading(f"With local fields{', and the adiabatic kernel' * (found.kernel != 'rpa')}")
    if found.static_dielectric_tensor is not None:
        report_matrix(job.log, "Static limit", found.static_dielectric_tensor, 4)
    report_matrix(job.log, "Largest loss at (eV)", [found.energies[found.energy_loss.argmax(axis=1)] / EV], 2)
    headings = ["energy (eV)", *(f"{part} ε_{name}" for part in ("Re", "Im") for name in _COMPONENT_NAMES)]
    tensors = [found.dielectric_real[:, *COMPONENTS], found.dielectric_imaginary[:, *COMPONENTS]]
    columns = [found.energies / EV, *tensors, found.energy_loss.T]
    job.write_table("local-fields.dat", [*headings, *(f"loss_{axis}" for axis in "xyz")], columns)


def run(job: Job[SweepProgress]) -> None:
    keys, log = job.plan.settings.of(OpticsKeys), job.log
    transitions, elements = _transitions(job, is_metal=ground_state(job).band_gap == 0)
    if keys.scissor and not transitions.has_gap:
        log.warn("there is no gap to widen, so the scissor shift was not applied")
    scissor = keys.scissor if transitions.has_gap else 0.0
    optics, at_zero = transitions.spectrum(keys.largest_energy, scissor, keys.broadening, keys.drude_damping)
    job.results.add(optics, "optics")

    log.heading("Optics, without local fields")
    log.item("Complete below", f"{optics.complete_below / EV:.2f} eV; optics.bands raises that")
    if optics.plasma_frequencies is not None:
        report_matrix(log, "Plasma frequency (eV)", [optics.plasma_frequencies / EV], 4)
    if optics.static_dielectric_tensor is not None:
        _report_static_limit(log, optics.static_dielectric_tensor, at_zero, optics.method)
    if not all(job.plan.model.structure.periodic):
        log.warn("the dielectric function is a mean over the cell, vacuum included")
    _write_table(job, optics)
    if keys.has_local_fields:
        found = with_local_fields(
            job.solution, transitions, elements, keys.local_fields, keys.cutoff,
            keys.largest_energy, scissor, keys.local_width, keys.drude_damping,
        )  # fmt: skip
        _publish_local_fields(job, found)


OPTICS = Task(
    run=run,
    forecast=forecast,
    keys=OpticsKeys,
    progress=SweepProgress,
    needs=lambda source, settings: Needs(surveys=False),
    conserves_norms=lambda settings: settings.of(OpticsKeys).has_local_fields,
)
