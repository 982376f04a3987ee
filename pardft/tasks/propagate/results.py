"""From the traces to the results, the tables and the warnings."""

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np

from pardft.analysis import signals
from pardft.arrays import Array
from pardft.dynamics.drive import Drive, Pulse
from pardft.methods.grid.box import EDGE, finite_axes
from pardft.runs.job import Job
from pardft.storage.records import Result
from pardft.tasks.excited import has_walls
from pardft.tasks.propagate.choices import Choices, PropagateKeys
from pardft.tasks.propagate.progress import PropagateProgress, Trace
from pardft.units import ANGSTROM, EV, FEMTOSECOND, VOLT_PER_ANGSTROM

_FINEST_STEP = 0.005 * EV  # between the energies of a spectrum
_WEAKEST_PEAK = 0.02  # of the highest, for one to be listed
_BETWEEN_FRAMES = 0.25 * FEMTOSECOND
_DRIFT = 1e-5  # hartree an electron, beside a fifth of the energy that has been put in
_STRAYS = 2e-3  # electrons that have come to the edge


@dataclass
class Course(Result):
    """Of one direction, at each step."""

    direction: Array
    energies: Annotated[Array, EV]
    electrons: Array
    dipoles: Annotated[Array | None, ANGSTROM] = None  # of the electrons, from that at the start
    currents: Annotated[Array | None, ANGSTROM / FEMTOSECOND] = None
    fields: Annotated[Array | None, VOLT_PER_ANGSTROM] = None


@dataclass
class Propagation(Result):
    propagator: str
    time_step: Annotated[float, FEMTOSECOND]
    steps: int
    times: Annotated[Array, FEMTOSECOND]
    runs: list[Course]
    energy_drift: Annotated[float | None, EV] = None  # the largest change, if nothing acts from outside
    norm_drift: float | None = None
    ionization: float | None = None  # electrons that were absorbed
    charge_probabilities: Array | None = None
    positions: Annotated[Array | None, ANGSTROM] = None
    velocities: Annotated[Array | None, ANGSTROM / FEMTOSECOND] = None


@dataclass
class Absorption(Result):
    energies: Annotated[Array, EV]
    strength: Annotated[Array, 1 / EV]
    by_direction: Annotated[Array, 1 / EV]
    broadening: Annotated[float, EV]
    peaks: Annotated[Array, EV]
    total_strength: float  # over all energies
    polarizability: Annotated[float | None, ANGSTROM**3] = None
    dielectric_real: Array | None = None  # (directions, energies)
    dielectric_imaginary: Array | None = None


@dataclass
class Harmonics(Result):
    orders: Array
    intensities: Array  # in atomic units


def _course(drive: Drive, trace: Trace, times: Array, has_dipole: bool) -> Course:
    columns = trace.columns
    course = Course(drive.direction, columns.energy, columns.electrons)
    course.dipoles = trace.dipoles[0] - trace.dipoles if has_dipole else None
    course.currents = None if drive.is_finite else -columns.velocity
    course.fields = np.array([drive.field(time) for time in times]) if drive.pulse else None
    return course


def _write_courses(job: Job[PropagateProgress], record: Propagation) -> None:
    units = {"energies": ["energy (eV)"], "electrons": ["electrons"], "dipoles": [f"dipole {a} (e Å)" for a in "xyz"]}
    units |= {"currents": ["current (e Å/fs)"], "fields": ["field (V/Å)"]}
    for number, course in enumerate(record.runs, 1):
        saved = {name: values for name, values in course.saved().items() if name in units}
        headings = ["time (fs)", *(heading for name in saved for heading in units[name])]
        name = f"propagate{f'-{number}' * (len(record.runs) > 1)}.dat"
        job.write_table(name, headings, [record.times / FEMTOSECOND, *saved.values()])


def _peaks(energies: Array, values: Array) -> Array:
    """Of a parabola through each maximum."""
    before, here, after = values[:-2], values[1:-1], values[2:]
    at = np.flatnonzero((here > before) & (here >= after) & (here > _WEAKEST_PEAK * values.max()))
    return energies[at + 1] + (energies[1] - energies[0]) * (before - after)[at] / (2 * (before + after - 2 * here)[at])


def _absorption(job: Job[PropagateProgress], choices: Choices, traces: list[Trace]) -> None:
    keys = job.plan.settings.of(PropagateKeys)
    progress = job.progress
    structure = job.plan.model.structure
    log = job.log
    step, kick = progress.time_step, keys.momentum
    width = keys.broadening or signals.line_width(step * (len(traces[0].rows) - 1))
    spacing = max(_FINEST_STEP * max(1, int(width / (40 * _FINEST_STEP))), keys.largest_energy / 1e5)
    energies, admittances = spacing * np.arange(1, max(round(keys.largest_energy / spacing), 3) + 1), []
    for drive, trace in zip(choices.drives, traces, strict=True):
        if drive.is_finite:
            found = signals.admittance_of_dipoles(trace.dipoles @ drive.direction, step, width, energies)
        else:
            found = signals.admittance_of_currents(trace.columns.velocity, step, width, energies, progress.has_gap)
        admittances.append(found / kick)
    strengths, polarizabilities = 2 / np.pi * np.real(admittances), 1j * np.array(admittances) / energies
    # A kick puts in k²/2 for each unit of strength.
    total = choices.shares @ [2 * (trace.columns.energy[0] - progress.energy) / kick**2 for trace in traces]
    mean = choices.shares @ strengths
    record = Absorption(energies, mean, strengths, width, _peaks(energies, mean), float(total))
    headings = ["energy (eV)", "strength (1/eV)", *(f"along {number + 1}" for number in range(len(traces)))]
    columns = [energies / EV, mean * EV, strengths.T * EV]
    log.heading(f"The spectrum, with lines {width / EV:.3g} eV wide")
    log.item("Peaks (eV)", " ".join(f"{peak / EV:.3f}" for peak in record.peaks[:10]))
    log.item("Sum of all strengths", f"{total:.4f}, for {job.plan.model.electrons:g} electrons")
    if finite_axes(structure).all():
        runs = zip(choices.drives, traces, strict=True)
        limits = [signals.static_limit(trace.dipoles @ drive.direction, step) / kick for drive, trace in runs]
        record.polarizability = float(choices.shares @ limits)
        log.item("Static polarisability", f"{record.polarizability / ANGSTROM**3:.4f} Å³")
    else:
        dielectric = 1 + 4 * np.pi * polarizabilities / structure.volume
        record.dielectric_real, record.dielectric_imaginary = dielectric.real, dielectric.imag
        headings += [f"{part} ε along {number + 1}" for part in ("Re", "Im") for number in range(len(traces))]
        columns += [dielectric.real.T, dielectric.imag.T]
        if finite_axes(structure).any():
            log.warn("the dielectric function is a mean over the cell, vacuum included")
    job.results.add(record, "spectrum")
    job.write_table("spectrum.dat", headings, columns)


def _harmonics(job: Job[PropagateProgress], drive: Drive, pulse: Pulse, trace: Trace) -> None:
    step = job.progress.time_step
    velocities = np.diff(trace.dipoles @ drive.direction) / step if drive.is_finite else trace.columns.velocity
    quiver = (pulse.amplitude / pulse.frequency) ** 2 / 4
    highest = min(max(1.5 * (1 + 3.17 * quiver), 10 * pulse.frequency), 2 / step) / pulse.frequency
    orders = np.arange(1, min(int(highest), 2000) * 20 + 1) / 20
    record = Harmonics(orders, signals.radiated(np.diff(velocities) / step, step, orders * pulse.frequency))
    job.results.add(record, "harmonics")
    job.write_table("harmonics.dat", ["order", "intensity (atomic units)"], [orders, record.intensities])


def _with_losses(job: Job[PropagateProgress], record: Propagation, trace: Trace) -> None:
    weights, capacity = job.progress.weights, job.plan.model.spin.band_capacity
    assert weights is not None and trace.norms is not None
    record.ionization = float(trace.columns.electrons[0] - trace.columns.electrons[-1])
    job.log.item("Electrons absorbed", f"{record.ionization:.6g}")
    if job.plan.kpoints.is_gamma and np.abs(weights - weights.round()).max() < 1e-3 * capacity:
        record.charge_probabilities = signals.charge_states(np.repeat(trace.norms, weights.round().astype(int).ravel()))
        job.log.item("Loss of 0, 1, 2, ...", " ".join(f"{p:.6g}" for p in record.charge_probabilities[:4]))


def _with_drifts(job: Job[PropagateProgress], record: Propagation, traces: list[Trace]) -> None:
    progress, log, electrons = job.progress, job.log, job.plan.model.electrons
    record.norm_drift = max(
        float(np.abs(trace.norms - 1)[trace.norms != 0].max()) for trace in traces if trace.norms is not None
    )
    log.item("Change of the norms", f"{record.norm_drift:.1e}")
    if job.plan.settings.of(PropagateKeys).pulse:
        log.item("Energy taken up", f"{(traces[0].columns.energy[-1] - progress.energy) / EV:.6f} eV")
        return
    record.energy_drift = max(float(np.abs(t.columns.energy - t.columns.energy[0]).max()) for t in traces)
    log.item("Change of the energy", f"{record.energy_drift / EV:.1e} eV")
    if record.energy_drift > _DRIFT * electrons + max(t.columns.energy[0] - progress.energy for t in traces) / 5:
        log.warn(
            f"the energy changed by {record.energy_drift / EV:.2g} eV, so these results are rough; lower "
            "propagate.time_step"
        )


def _write_frames(job: Job[PropagateProgress], positions: Array) -> None:
    from pardft.output.trajectory import as_atoms
    from pardft.tasks.frames import write_frame

    model, step, written = job.plan.model, job.progress.time_step, 0
    for n in sorted({*range(0, len(positions), max(round(_BETWEEN_FRAMES / step), 1)), len(positions) - 1}):
        structure, info = replace(model.structure, positions=positions[n]), {"time": n * step / FEMTOSECOND}
        atoms = as_atoms(structure, model.elements, info=info)
        written = write_frame(job, job.output.path / "propagate.extxyz", written, atoms, {})


def _warn_of_the_box(job: Job[PropagateProgress], choices: Choices, traces: list[Trace]) -> None:
    keys, model = job.plan.settings.of(PropagateKeys), job.plan.model
    if choices.absorber or not finite_axes(model.structure).any():
        return
    if (strays := max(np.ptp(trace.columns.at_the_edge) for trace in traces)) > _STRAYS:
        job.log.warn(
            f"the box is too small: {strays:.2g} electrons came within {EDGE / ANGSTROM:g} Å of its faces, and "
            f"{'were thrown back' if has_walls(job.plan) else 'crossed them'}; use a larger cell, or propagate.absorber"
        )
    elif keys.gives_a_spectrum and finite_axes(model.structure).all():
        threshold = -job.solution.levels[job.solution.filling.fractions > 0.1].max()
        job.log.note(f"above the ionisation threshold of {threshold / EV:.2f} eV, peaks are states of the box")


def publish(job: Job[PropagateProgress], choices: Choices, steps: int) -> None:
    """Of the first so many steps."""
    keys, step, structure = job.plan.settings.of(PropagateKeys), job.progress.time_step, job.plan.model.structure
    traces, times = [replace(t, rows=t.rows[: steps + 1]) for t in job.progress.traces], step * np.arange(steps + 1)
    has_dipole = bool(finite_axes(structure).any())
    courses = [_course(d, t, times, has_dipole) for d, t in zip(choices.drives, traces, strict=True)]
    record, first = Propagation(keys.propagator, step, steps, times, courses), traces[0]
    job.log.heading(f"After {times[-1] / FEMTOSECOND:.4g} fs")
    if choices.absorber:
        _with_losses(job, record, first)
    else:
        _with_drifts(job, record, traces)
    if first.positions is not None:
        record.positions, record.velocities = first.positions[-1], first.velocities
        _write_frames(job, first.positions)
    job.results.add(record, "propagate")
    _write_courses(job, record)
    if keys.gives_a_spectrum:
        _absorption(job, choices, traces)
    if keys.pulse:
        _harmonics(job, choices.drives[0], keys.pulse, first)
    _warn_of_the_box(job, choices, traces)
