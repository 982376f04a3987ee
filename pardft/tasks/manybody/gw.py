"""`task = "gw"`: quasiparticle energies in the GW approximation."""

from dataclasses import dataclass, field
from math import ceil

import numpy as np

from pardft.arrays import Array
from pardft.errors import InputError
from pardft.input import values as v
from pardft.input.schema import key
from pardft.linalg.vectors import SINGLE
from pardft.manybody.frequencies import Poles
from pardft.manybody.sums import Sums
from pardft.manybody.transfers import Truncation
from pardft.methods.grid.solution import Solution
from pardft.methods.grid.terms.xc import ExchangeCorrelation
from pardft.pseudo.atom import labelled_orbitals, with_atomic_orbitals
from pardft.runs.forecast import Forecast
from pardft.runs.job import Halt, Job
from pardft.runs.plan import Plan
from pardft.states.bloch import SPARE_BANDS, BlochStates
from pardft.tasks.bands import path_of
from pardft.tasks.excited import ShellProgress, plainest_ground_state
from pardft.tasks.manybody import common
from pardft.tasks.manybody.gw_results import SelfEnergies, publish
from pardft.tasks.sweep import SweepProgress
from pardft.units import EV

_USUAL_WINDOW = 4, 4  # bands below the gap and above it
_IN_A_MOLECULE = 3, 1  # whose further empty states are those of its box
_LOWEST_POLE = 0.03  # hartree; metals and small gaps have little weight below it
_SETTLED, _MOST_ROUNDS = 0.01 * EV, 12
_USUAL_POLES = 11


@dataclass(frozen=True)
class GwKeys(common.ResponseKeys):
    section = "gw"

    frequencies: str = key(
        v.choice(["full", "plasmon-pole"], ppa="plasmon-pole"), "full", "The model is Godby and Needs's."
    )
    states: tuple[int, ...] | None = key(
        v.list_of(v.COUNT, 2), None, "The first and the last band to correct; else four on each side of the gap."
    )
    self_consistency: str = key(
        v.choice(["none", "g", "gw"]), "none", "Where the levels are replaced until they settle."
    )
    linearized: bool | None = key(v.FLAG, None, "Expand Σ about the old level; else yes, unless no vector is periodic.")


@dataclass
class GwProgress(ShellProgress):
    """Tables are those of `Sums`."""

    done: int = 0  # wave vectors of this round
    rounds: int = 0  # of self-consistency, that are finished
    exchange: Array | None = None
    correlation: Array | None = None
    shifts: Array | None = None  # of the window's levels, as this round has them
    path: SweepProgress = field(default_factory=SweepProgress)


def _window(plan: Plan, counts: Array | None = None) -> slice:
    """`counts` are the least and the most filled bands at any k-point and spin, once those are known."""
    keys, filled = plan.settings.of(GwKeys), plan.model.filled_bands
    least, most = (int(min(filled)), ceil(max(filled))) if counts is None else counts.tolist()
    below, above = _USUAL_WINDOW if any(plan.model.structure.periodic) else _IN_A_MOLECULE
    first, last = keys.states or (max(least - below, 0) + 1, most + above)
    if first > max(least, 1) or last <= most:
        raise InputError(f"{plan.source.where('gw.states')}: they must include the bands {max(least, 1)} to {most + 1}")
    return slice(first - 1, last)


def _truncations(plan: Plan) -> list[Truncation]:
    return common.truncations_of(plan, plan.settings.of(GwKeys), _window(plan).stop)


def forecast(plan: Plan) -> Forecast:
    common.refuse_the_unsupported(plan)
    keys, window = plan.settings.of(GwKeys), _window(plan)
    if any(plan.model.structure.periodic):
        path_of(plan)
    for species, pseudo in plan.model.pseudos.items():
        labels = {shell.label for shell in labelled_orbitals(with_atomic_orbitals(pseudo)) if shell.occupation > 0}
        for n in (label[0] for label in labels if label[1] in "df" and f"{label[0]}p" not in labels):
            plan.source.warnings.append(
                f"the valence of {species} has only a part of the shell n = {n}, whose exchange with the rest GW then "
                "lacks; gaps may be 0.5 eV too small. Use a potential with all of that shell, or none of it"
            )
    rounds = {"none": "", "g": "; each round of G takes this time", "gw": "; each round of G and W takes this time"}
    items = {"Self-energy": f"{keys.frequencies}{rounds[keys.self_consistency]}"}
    return common.forecast_with(plan, _truncations(plan), _USUAL_POLES, window.stop - window.start, items)


def _xc_potentials(alone: Solution, states: BlochStates, window: slice) -> Array:
    """⟨n|v_xc|n⟩ of the valence density. What the partial core adds to it stays, as the exchange with that core."""
    values, term = np.zeros(states.levels[..., window].shape), alone.problem.find(ExchangeCorrelation)
    if term:
        multiplier = states.space.multiplier(term.of_the_valence(alone.state.density)[1].field, SINGLE)
        for channel, block in states.orbitals.items():
            values[channel] = block[window].products(multiplier.times(channel.spin, block[window]))
    return values


def _shifted(states: BlochStates, window: slice, shifts: Array | None) -> Array:
    """All levels. Those outside the window follow the mean of its nearest band."""
    if shifts is None:
        return states.levels
    ends = np.einsum("skn,k->sn", shifts[..., [0, -1]], states.weights)[:, None]
    levels = states.levels + np.where(np.arange(states.levels.shape[2]) < window.start, ends[..., :1], ends[..., 1:])
    levels[..., window] = states.levels[..., window] + shifts
    near = levels[..., : window.stop + SPARE_BANDS]
    near[:] = states.averaged(near)  # the window may end within a degenerate set
    return levels


def _edges(states: BlochStates, levels: Array) -> tuple[float, float]:
    """The middle of the gap and its size; or the Fermi level and 0."""
    if not states.has_gap:
        return states.fermi_level, 0.0
    top, bottom = levels[states.fractions > 0].max(), levels[states.fractions == 0].min()
    return float(top + bottom) / 2, float(bottom - top)


def _one_round(job: Job[GwProgress], sums: Sums, potentials: Array) -> SelfEnergies:
    keys = job.plan.settings.of(GwKeys)
    progress = job.progress
    states = sums.states
    transfers = common.transfers_of(job.plan)
    levels, model = _shifted(states, sums.window, progress.shifts), job.plan.model
    (middle, gap), screening = _edges(states, levels), levels if keys.self_consistency == "gw" else states.levels
    plasma = float(np.sqrt(4 * np.pi * model.electrons / model.structure.volume))
    poles = Poles.between(max(_edges(states, screening)[1], _LOWEST_POLE), 1.2 * np.ptp(screening) + 2 * plasma)
    fitted_at = max(plasma, 0.5) if keys.frequencies == "plasmon-pole" else None  # a vacuum would dilute it
    for q, share in list(zip(transfers.points, transfers.weights, strict=True))[progress.done :]:
        job.where = f"wave vector {progress.done + 1} of {len(transfers)}"
        exchange = 0 if progress.rounds else share * sums.exchange(q)
        correlation = share * sums.self_energy(q, levels - middle, screening, poles, fitted_at)
        progress.exchange = exchange + (np.zeros(sums.shape) if progress.exchange is None else progress.exchange)
        progress.correlation = correlation + (progress.correlation if progress.done else 0)
        progress.done += 1
        job.log.progress("wave vectors", progress.done / len(transfers))
        job.step_done()
    assert progress.exchange is not None and progress.correlation is not None
    window = (slice(None), slice(None), sums.window)
    correlations = np.array([states.averaged(table)[window] for table in progress.correlation])
    is_linear = any(model.structure.periodic) if keys.linearized is None else keys.linearized
    exchange = states.averaged(progress.exchange)[window]
    return SelfEnergies(
        states.levels[window], levels[window], potentials, exchange, correlations, middle, gap, is_linear
    )


def run(job: Job[GwProgress]) -> None:
    keys, progress, truncations = job.plan.settings.of(GwKeys), job.progress, _truncations(job.plan)
    plainest_ground_state(job)
    counts = (job.solution.filling.fractions > 0.5).sum(axis=2)
    window = _window(job.plan, np.array([counts.min(), counts.max()]))
    alone, states = common.states_of(job, window.stop, truncations[0].bands)
    if keys.self_consistency != "none" and not states.has_gap:
        raise InputError(f"{job.plan.source.where('gw.self_consistency')}: it is not supported in a metal")
    sums = Sums(states, common.grid_of(job.plan), window, truncations, job.pause)
    potentials = _xc_potentials(alone, states, window)
    while True:
        job.log.heading(f"The self-energy of the bands {window.start + 1} to {window.stop}")
        found = _one_round(job, sums, potentials)
        if keys.self_consistency == "none":
            break
        energies = found.solved(job.world, common.extrapolated(found.correlations, truncations)[0]).energies
        near = slice(max(counts.min() - 1 - window.start, 0), counts.max() + 1 - window.start)
        change = np.abs(energies - found.starts)[..., near].max()
        job.log.item("Largest change", f"{change / EV:.4f} eV of the bands at the gap, in round {progress.rounds + 1}")
        if change < _SETTLED:
            break
        progress.shifts, progress.done, progress.rounds = energies - found.levels, 0, progress.rounds + 1
        if progress.rounds % _MOST_ROUNDS == 0:
            job.log.warn(f"the levels did not settle in {_MOST_ROUNDS} rounds")
            raise Halt(stopped=False)
    publish(job, progress.path, states, window, truncations, found)


GW = common.task_with(run, forecast, GwKeys, GwProgress)
