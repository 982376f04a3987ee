"""`task = "optics"`: the dielectric function of independent particles, without local fields or excitons.

ε(ω) = 1 + (8π/Ω) Σ (f_n - f_m) Re v_nm ⊗ v_mn / Δ / (Δ² - ω²) - ω_p² / ω(ω + iγ), over transitions of energy Δ > 0.
Ambrosch-Draxl and Sofo, Comput. Phys. Commun. 175, 1 (2006).
"""

import math

import numpy as np

from pardft.arrays import Array
from pardft.errors import InputError
from pardft.io.log import Log
from pardft.io.schema import Table
from pardft.planewave.orbitals import DOUBLE, Orbitals
from pardft.response.velocity import velocities
from pardft.scf.gaps import band_edges, filled_counts
from pardft.scf.hamiltonian import Hamiltonian
from pardft.scf.occupations import fermi_level
from pardft.scf.smearing import gaussian_step
from pardft.scf.spectrum import Spectrum
from pardft.tasks.forecast import Forecast, forecast_of
from pardft.tasks.job import Job
from pardft.tasks.plan import Plan
from pardft.tasks.report import report_matrix
from pardft.tasks.scf import ground_state
from pardft.tasks.sweep import check_sweep, sweep, sweep_bytes
from pardft.tasks.zone import Zone
from pardft.units import ANGSTROM, EV

_LIGHT_SPEED = 137.035999
_DEGENERATE = 1e-4  # hartree; closer levels are one, and what joins them is part of the Drude term
_USUAL_SPAN = 60 * EV  # of the transitions
_VALUES_AT_ONCE = 10**6
_SAME_LIMIT = 0.005  # relative
_PAIRS = np.triu_indices(3)


def _zone(plan: Plan) -> Zone:
    keys = plan.settings.optics
    return Zone(plan, keys, "optics", max(keys.largest_energy + abs(keys.scissor), _USUAL_SPAN))


def _band_count(plan: Plan, filled: int) -> int:
    usual = min(max(3 * filled, 16), plan.discretization.plane_waves // 2)
    if (bands := plan.settings.optics.bands or usual) <= filled:
        raise InputError(f"{plan.source.where('optics.bands')}: there must be empty bands; ask for more")
    return bands


def forecast(plan: Plan) -> Forecast:
    if plan.model.functional.exact:
        raise InputError(f"{plan.source.name}: the task optics is not supported with a hybrid; see optics.scissor")
    zone, bands = _zone(plan), _band_count(plan, math.ceil(max(plan.model.filled_bands) - 1e-8))
    check_sweep(plan, zone.kpoints.points, bands, "optics.bands")
    width = 1 + 6 * min(plan.discretization.bands, bands)
    needed = sweep_bytes(plan, len(zone.kpoints), bands, width) + max(zone.bytes, 32 * _VALUES_AT_ONCE)
    return forecast_of(plan, zone.describe(bands), afterwards=needed, libraries=["matplotlib"])


def _matrix_elements(job: Job, zone: Zone, lower: int, bands: int) -> tuple[Array, Array]:
    """The levels (spins, k, bands), and Re v ⊗ v (spins, k, bands, lower bands, 6)."""
    problem = job.solution.problem
    hamiltonian = Hamiltonian(problem, job.solution.state.density, DOUBLE)

    def measure(spin: int, orbitals: Orbitals, levels: Array) -> Array:
        v = np.array(
            [orbitals.astype(DOUBLE).overlap(moved) for moved in velocities(hamiltonian, orbitals[:lower], spin)]
        )
        return np.column_stack(
            [levels, (v[_PAIRS[0]] * v[_PAIRS[1]].conj()).real.transpose(1, 2, 0).reshape(bands, -1)]
        )

    table = sweep(job, Spectrum(job.solution), zone.kpoints.points, bands, measure, 1 + 6 * lower)
    return table[..., 0], table[..., 1:].reshape(*table.shape[:3], lower, 6)


def _as_tensors(job: Job, components: Array) -> Array:
    tensors = np.zeros((*components.shape[:-1], 3, 3))
    tensors[..., _PAIRS[0], _PAIRS[1]] = tensors[..., _PAIRS[1], _PAIRS[0]] = components
    return job.plan.discretization.symmetry.average_tensor(job.plan.model.structure, tensors)


def _lorentz_sum(edges: Array, strengths: Array, energies: Array, damping: float) -> Array:
    """∫ strength(Δ) / (Δ² - ω² - iΓω) dΔ, exactly for a strength that is constant within each bin."""
    z = np.sqrt(energies**2 + 1j * energies * max(damping, 1e-12))[:, None]
    pieces = np.array_split(z, 1 + len(z) * len(edges) // _VALUES_AT_ONCE)
    return np.concatenate(
        [np.tensordot(np.diff(np.log(edges - z) - np.log(edges + z)) / (2 * z), strengths, 1) for z in pieces]
    )


def _optical_constants(energies: Array, dielectric: Array) -> Table:
    """For light that is polarised along x, y and z."""
    diagonal = np.einsum("eaa->ae", dielectric)
    index = np.sqrt(diagonal.real + 1j * np.abs(diagonal.imag))
    return {
        "refractive_index": index.real,
        "extinction": index.imag,
        "reflectance": np.abs((index - 1) / (index + 1)) ** 2,
        "absorption": 2 * energies * index.imag / _LIGHT_SPEED * ANGSTROM * 1e8,
    }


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


def run(job: Job) -> None:
    model, keys, world, log = job.plan.model, job.plan.settings.optics, job.world, job.log
    zone, found, filling = _zone(job.plan), ground_state(job), job.solution.state.filling
    assert filling is not None
    counts = filled_counts(filling.fractions)
    bands = _band_count(job.plan, int(counts.max()))
    lower = min(job.solution.state.bands, bands)
    levels, products = _matrix_elements(job, zone, lower, bands)

    weights, scale = zone.kpoints.weights, 8 * np.pi / model.structure.volume * 2 / model.spins
    fractions, drude, scissor = np.zeros_like(levels), np.zeros(6), keys.scissor
    if found.band_gap != 0 and band_edges(levels, counts):
        fractions[:] = np.arange(bands) < counts[:, None, None]
    else:
        if scissor:
            log.warn("there is no gap to widen, so the scissor shift was not applied")
        scissor, every = 0.0, np.broadcast_to(weights[:, None], levels.shape)
        mu = filling.fermi_levels
        if model.total_moment is None:
            mu = np.full(
                model.spins,
                fermi_level(levels.ravel(), every.ravel(), sum(model.filled_bands), gaussian_step, keys.width),
            )
        fractions = gaussian_step((mu[:, None, None] - levels) / keys.width)
        for spin, n in np.ndindex(model.spins, lower):
            within = np.einsum(
                "km,kmc->kc", np.abs(levels[spin] - levels[spin, :, n, None]) < _DEGENERATE, products[spin, :, :, n]
            )
            drude += scale / 2 * zone.density(levels[spin, :, n], within, mu[spin] + keys.width * np.array([-1, 1]))[0]

    edges = zone.edges(0, np.ptp(levels) + abs(scissor) + zone.margin)
    strengths, static = np.zeros((len(edges) - 1, 7)), np.zeros(6)  # the last column counts the pairs of states
    for spin, m, n in [t for t in np.ndindex(model.spins, bands, lower) if t[1] > t[2]][world.rank :: world.size]:
        gaps = levels[spin, :, m] - levels[spin, :, n]
        difference = (fractions[spin, :, n] - fractions[spin, :, m]) * (gaps > _DEGENERATE)
        if np.abs(difference).max() > 1e-9:
            gaps = np.maximum(gaps, _DEGENERATE)
            positions = (scale * difference / gaps**2)[:, None] * products[
                spin, :, m, n
            ]  # a scissor leaves these alone
            static += weights / (gaps + scissor) @ positions
            values = np.column_stack([positions * (gaps + scissor)[:, None], difference * 2 / model.spins])
            if gaps.min() + scissor < keys.largest_energy + 2 * EV:
                strengths += zone.density(gaps + scissor, values, edges)
            else:  # beyond the range that is shown, only the sum matters
                np.add.at(strengths, np.searchsorted(edges, gaps + scissor) - 1, values * weights[:, None] / keys.step)
    strengths, static, plasma = world.sum(strengths), _as_tensors(job, world.sum(static)), _as_tensors(job, drude)

    shown = slice(1, max(round(keys.largest_energy / keys.step), 1) + 1)
    energies = ((edges[1:] + edges[:-1]) / 2)[shown]
    tensors = _as_tensors(job, strengths[1:, :6])
    dielectric = np.eye(3) + _lorentz_sum(edges[1:], tensors, energies, keys.broadening)
    at_zero = np.eye(3) + np.tensordot(-np.diff(1 / edges[1:]), tensors, 1)
    dielectric -= plasma / (energies * (energies + 1j * keys.drude_damping))[:, None, None]
    constants, complete = (
        _optical_constants(energies, dielectric),
        levels[..., -1].min() - levels[fractions > 0.5].max() + scissor,
    )
    job.results["optics"] = results = {
        "method": zone.method,
        "grid": zone.grid,
        "complete_below": complete / EV,
        "energies": energies / EV,
        "dielectric_real": dielectric.real,
        "dielectric_imaginary": dielectric.imag,
        "joint_density_of_states": strengths[shown, 6] * EV,
        **constants,
    }
    log.heading("Optics, without local fields")
    log.item("Complete below", f"{complete / EV:.2f} eV; optics.bands raises that")
    if plasma.any():
        results["plasma_frequencies"] = np.sqrt(np.abs(np.diagonal(plasma))) / EV
        report_matrix(log, "Plasma frequency (eV)", [results["plasma_frequencies"]], 4)
    else:
        results["static_dielectric_tensor"] = np.eye(3) + static
        _report_static_limit(log, np.eye(3) + static, at_zero, zone.method)
    if not all(model.structure.periodic):
        log.warn("the dielectric function is a mean over the cell, vacuum included")
    names = ["xx", "xy", "xz", "yy", "yz", "zz"]
    headings = ["energy (eV)", *(f"{part} ε_{name}" for part in ("Re", "Im") for name in names), "JDOS (1/eV)"]
    headings += [name.replace("_", f"_{axis}") for name in ("n_", "κ_", "R_", "α_ (1/cm)") for axis in "xyz"]
    columns = [
        energies / EV,
        dielectric.real[:, *_PAIRS],
        dielectric.imag[:, *_PAIRS],
        results["joint_density_of_states"],
    ]
    job.write_table("optics.dat", headings, columns + [c.T for c in constants.values()])
