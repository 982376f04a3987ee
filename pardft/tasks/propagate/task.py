"""The ground state, and then one run in time for each direction."""

import time

import numpy as np

from pardft.arrays import Array
from pardft.dynamics.drive import Drive
from pardft.dynamics.evolution import Evolution, Nuclei, Scheme, bounds_of
from pardft.dynamics.instant import Frame, Instant, complex_problem
from pardft.input.schema import GRID, PLANE_WAVES, Settings
from pardft.linalg.vectors import DOUBLE
from pardft.runs.forecast import Forecast, forecast_of
from pardft.runs.job import Halt, Job
from pardft.runs.motion import masses_of
from pardft.runs.plan import Plan
from pardft.runs.task import Task
from pardft.scf.occupations import band_gap
from pardft.spaces.orbitals import Blocks
from pardft.spaces.space import occupied_count
from pardft.tasks.excited import plainest_ground_state
from pardft.tasks.propagate import choices as chosen
from pardft.tasks.propagate.choices import Choices, PropagateKeys
from pardft.tasks.propagate.progress import PropagateProgress, Trace
from pardft.tasks.propagate.results import publish
from pardft.timing import timed
from pardft.units import ANGSTROM, EV, FEMTOSECOND

_TOLERANCE = 1e-11  # hartree; the ground state's own motion must stay far below that after a kick
_EMPTY = 1e-8  # occupation below which an orbital is not propagated
_LINES = 20  # in the log, for each direction
_NORM_GROWTH, _ENERGY_CHANGE = 1e-5, 2e-3  # and hartree an electron, beyond which a run is unstable
_COPIES, _POLYNOMIALS = 9, 16  # of the orbitals of all channels in a step, and of those of one
_MAY_CHANGE = ("duration", "broadening", "largest_energy")


def forecast(plan: Plan) -> Forecast:
    keys, choices, work, layout = plan.settings.of(PropagateKeys), chosen.choose(plan), plan.workload, plan.layout
    chosen.check(plan, choices)
    items = {"Time": f"{choices.duration / FEMTOSECOND:.4g} fs, by the {keys.propagator} propagator"}
    along = ", ".join(str((drive.direction.round(4) + 0.0).tolist()) for drive in choices.drives)
    if keys.momentum:
        items["Kick"] = f"{keys.momentum * ANGSTROM:.3g} /Å along {along}"
    if keys.pulse:
        items["Pulse"] = (
            f"{keys.cycles:g} cycles of {keys.pulse.frequency / EV:.4g} eV, {keys.intensity:g} W/cm², along {along}"
        )
    if choices.absorber:
        items["Absorbing layer"] = ", ".join(f"{depth / ANGSTROM:.3g}" for depth in choices.absorber) + " Å"
    block = 16 * work.coefficients * (1 + work.real) * work.bands / (layout.band * layout.g)
    channels, steps = -(-work.kpoints * work.spins // layout.k), choices.duration / (keys.time_step or 0.1)
    traces = 24 * steps * len(choices.drives) * (16 + 3 * len(plan.model.structure.species) * keys.ehrenfest)
    needed = (
        block * (_COPIES * channels + _POLYNOMIALS)
        + traces
        + plan.basis.peak_bytes(layout)
        - plan.basis.resident_bytes(layout)
    )
    return forecast_of(plan, items, afterwards=needed, libraries=["matplotlib", *["ase"] * keys.ehrenfest])


def _ground_orbitals(job: Job[PropagateProgress], frame: Frame) -> Blocks:
    """Complex, and without the empty ones."""
    blocks, space = {}, frame.space
    for channel, block in job.solution.orbitals.items():
        if count := occupied_count(frame.weights[channel]):
            taken = space.taken_over(block[:count].astype(DOUBLE), space.bases[channel])
            assert taken is not None
            blocks[channel] = taken.copy()
    return blocks


def _prepare(job: Job[PropagateProgress], choices: Choices) -> Frame:
    """The frame of the ground state. The first time, find all that the runs depend on."""
    keys, progress, filling, log = job.plan.settings.of(PropagateKeys), job.progress, job.solution.filling, job.log
    weights = filling.weights * (np.abs(filling.fractions) > _EMPTY) if progress.weights is None else progress.weights
    frame = Frame(complex_problem(job.solution.problem.system), np.zeros(3), weights)
    if progress.weights is None:
        ground = Instant(frame, _ground_orbitals(job, frame), None)
        progress.bounds, progress.energy, progress.weights = bounds_of(ground, choices.drives), ground.energy(), weights
        progress.traces = [Trace() for _ in choices.drives]
        progress.has_gap = band_gap(job.solution.levels, filling, frame.space.kpoints.weights) != 0
        progress.time_step = keys.time_step or chosen.usual_time_step(keys, float(np.ptp(progress.bounds[0])))
    assert progress.bounds is not None
    usual = chosen.usual_time_step(keys, float(np.ptp(progress.bounds[0])))
    if progress.time_step > 1.5 * usual:
        log.warn(f"the time step is long for this basis, and may be unstable; {usual / FEMTOSECOND:.2g} fs is safe")
    return frame


def _nuclei(plan: Plan, trace: Trace) -> Nuclei | None:
    keys, positions = plan.settings.of(PropagateKeys), plan.model.structure.positions
    if not keys.ehrenfest:
        return None
    velocities = plan.freedom.project(
        0 * positions if keys.velocities is None else keys.velocities * ANGSTROM / FEMTOSECOND
    )
    if trace.positions is not None and trace.velocities is not None:
        positions, velocities = trace.positions[-1], trace.velocities
    return Nuclei(masses_of(plan.settings, plan.model), plan.freedom, positions, velocities)


def _appended(rows: Array | None, row: Array, room: Array) -> Array:
    """The rows and another, as a view of the `room` for all steps."""
    count = 0 if rows is None else len(rows)
    if rows is not None and rows.base is not room:
        room[:count] = rows
    room[count] = row
    return room[: count + 1]


def _instability(trace: Trace, row: Array, norms: Array, is_closed: bool) -> str | None:
    if not (np.isfinite(row).all() and norms.max() < 1 + _NORM_GROWTH):
        return "the orbitals' norms grow"
    if (
        is_closed
        and len(trace.rows)
        and abs(row[0] - trace.rows[0, 0]) > _ENERGY_CHANGE * row[1] + np.ptp(trace.rows[:3, 0]) * 20
    ):
        return f"the energy has changed by {(row[0] - trace.rows[0, 0]) / EV:.2g} eV"
    return None


@timed("propagation")
def _propagate(
    job: Job[PropagateProgress], frame: Frame, drive: Drive, scheme: Scheme, number: int, steps: int
) -> None:
    progress, log = job.progress, job.log
    if progress.current != number:  # its orbitals are gone, if it has been begun
        progress.traces[number] = Trace()
    trace = progress.traces[number]
    nuclei, first = _nuclei(job.plan, trace), len(trace.rows)
    evolution = Evolution(frame, _ground_orbitals(job, frame), drive, scheme, nuclei)
    evolution.start(job.solution.further if first else evolution.kicked(), max(first - 1, 0))
    rows = np.zeros((steps + 1, trace.rows.shape[1]))
    places = np.zeros((steps + 1, *(nuclei.positions.shape if nuclei else ())))
    log.heading(
        f"{steps} steps of {1000 * scheme.time_step / FEMTOSECOND:.4g} as"
        + f", direction {number + 1}" * (len(progress.traces) > 1)
    )
    log(f"{'step':>10}{'time (fs)':>14}{'energy (eV)':>20}{'electrons':>18}{'wall time (s)':>16}")
    for step in range(first, steps + 1):
        if step:
            evolution.advance()
        now, norms = evolution.now, job.world.broadcast(evolution.now.norms())
        energy = now.energy() + (nuclei.kinetic_energy if nuclei else 0)
        motion = [*evolution.box.dipole(now.density.field), 0 if drive.is_finite else now.velocity(drive.direction)]
        row = job.world.broadcast(
            np.array([energy, np.sum(frame.weights * norms), *motion, evolution.box.at_the_edge(now.density.field)])
        )
        if fault := _instability(trace, row, norms, not (drive.pulse or scheme.absorber)):
            log.warn(f"the time step of {scheme.time_step / FEMTOSECOND:.3g} fs is unstable: at step {step} {fault}")
            raise Halt(False, "Begin again with a shorter propagate.time_step.")
        trace.rows, trace.norms = _appended(trace.rows, row, rows), norms
        if nuclei:
            trace.positions, trace.velocities = _appended(trace.positions, nuclei.positions, places), nuclei.velocities
        progress.current, job.solution.further, job.where = number, now.orbitals, f"step {step} of {steps}"
        if step % max(steps // _LINES, 1) == 0 or step == steps:
            log(
                f"{step:10}{evolution.time / FEMTOSECOND:14.4f}{row[0] / EV:20.8f}{row[1]:18.10f}"
                f"{time.time() - job.start:16.1f}"
            )
        done = sum(min(len(each.rows), steps + 1) for each in progress.traces)
        log.progress("propagation", done / ((steps + 1) * len(progress.traces)))
        job.step_done()


def run(job: Job[PropagateProgress]) -> None:
    keys, progress, given = job.plan.settings.of(PropagateKeys), job.progress, job.plan.settings.scf.tolerance
    choices = chosen.choose(job.plan)
    plainest_ground_state(job, given or min(job.plan.tolerance, _TOLERANCE))
    frame = _prepare(job, choices)
    assert progress.bounds is not None
    scheme = Scheme(keys.propagator, progress.time_step, progress.bounds, choices.absorber)
    # A shorter duration than has been run drops nothing.
    steps = max(round(choices.duration / scheme.time_step), 3, min(len(trace.rows) for trace in progress.traces) - 1)
    for number in sorted(range(len(choices.drives)), key=lambda number: number != progress.current):
        if len(progress.traces[number].rows) <= steps:
            _propagate(job, frame, choices.drives[number], scheme, number, steps)
    publish(job, choices, steps)


def _lasting(settings: Settings) -> list[object]:
    keys = settings.of(PropagateKeys)
    of_nuclei = [*settings.structure.constraints, settings.structure.masses] if keys.ehrenfest else []
    return [*keys.listed(but=_MAY_CHANGE), *settings.symmetry.choices, *of_nuclei]


PROPAGATE = Task(
    run=run,
    forecast=forecast,
    keys=PropagateKeys,
    progress=PropagateProgress,
    bases=(PLANE_WAVES, GRID),
    needs=chosen.needs,
    adjust=chosen.adjust,
    lasting=_lasting,
    conserves_norms=chosen.conserves_norms,
)
