"""`task = "rpa"`: exact exchange and the correlation energy of the random-phase approximation."""

from dataclasses import dataclass
from math import ceil
from typing import Annotated

import numpy as np

from pardft.arrays import Array
from pardft.errors import InputError
from pardft.fields.density import Density
from pardft.fields.superposition import Spherical, Superposition
from pardft.manybody.frequencies import quadrature
from pardft.manybody.sums import Sums
from pardft.manybody.transfers import Truncation
from pardft.methods.grid.system import System
from pardft.pseudo.core_valence import frozen_core
from pardft.runs.forecast import Forecast
from pardft.runs.job import Job
from pardft.runs.plan import Plan
from pardft.storage.records import Result
from pardft.tasks.excited import ShellProgress, plainest_ground_state
from pardft.tasks.manybody import common
from pardft.timing import timed
from pardft.units import ANGSTROM, EV

_FREQUENCIES, _WEIGHTS = quadrature(16, 0.8)


@dataclass(frozen=True)
class RpaKeys(common.ResponseKeys):
    section = "rpa"


@dataclass
class RpaProgress(ShellProgress):
    done: int = 0  # wave vectors
    exchange: float = 0.0
    correlations: Array | None = None  # for each truncation
    susceptibilities: Array | None = None  # (frequencies, 3, 3) at q = 0


@dataclass
class Rpa(Result):
    energy: Annotated[float, EV]
    exact_exchange_energy: Annotated[float, EV]  # the total without correlation
    exchange: Annotated[float, EV]
    correlation: Annotated[float, EV]
    cutoffs: Annotated[Array, EV]
    bands: list[int]
    correlations: Annotated[Array, EV]  # at those
    error: Annotated[float | None, EV] = None
    polarizability: Annotated[Array | None, ANGSTROM**3] = None
    c6: Annotated[float | None, EV * ANGSTROM**6] = None


def _truncations(plan: Plan) -> list[Truncation]:
    return common.truncations_of(plan, plan.settings.of(RpaKeys), ceil(max(plan.model.filled_bands)) + 4)


def forecast(plan: Plan) -> Forecast:
    common.refuse_the_unsupported(plan)
    if plan.model.dispersion:
        raise InputError(f"{plan.source.where('dispersion.method')}: the RPA has its own dispersion; leave this out")
    return common.forecast_with(plan, _truncations(plan), len(_FREQUENCIES), 0, {})


@timed("polarisability")
def _sum_over_the_zone(job: Job[RpaProgress], truncations: list[Truncation]) -> None:
    progress, transfers = job.progress, common.transfers_of(job.plan)
    _, states = common.states_of(job, 0, truncations[0].bands)
    sums = Sums(states, common.grid_of(job.plan), slice(0, int(states.occupied.max())), truncations, job.pause)
    weights = (states.fractions * states.weights[:, None] * states.model.spin.band_capacity)[..., : sums.shape[2]]
    job.log.heading(f"Exchange and correlation at {len(transfers)} wave vectors")
    for q, share in list(zip(transfers.points, transfers.weights, strict=True))[progress.done :]:
        job.where = f"wave vector {progress.done + 1} of {len(transfers)}"
        exchange, (integrands, tensors) = np.sum(weights * sums.exchange(q)) / 2, sums.correlation(q, _FREQUENCIES)
        before = 0 if progress.correlations is None else progress.correlations
        progress.correlations = before + share * integrands @ _WEIGHTS / (2 * np.pi)
        progress.susceptibilities = progress.susceptibilities if q.any() else tensors[0]
        progress.exchange, progress.done = float(progress.exchange + share * exchange), progress.done + 1
        job.log.progress("wave vectors", progress.done / len(transfers))
        job.step_done()


def _with_the_cores(system: System, density: Density) -> float:
    """The exchange and correlation of the partial cores, with themselves and with the valence."""
    cores = {
        label: frozen_core(forms.pseudo, system.model.functional, forms.q_density)
        for label, forms in system.species.items()
        if forms.pseudo.core_density is not None
    }
    potential = Superposition(system.grid, {label: Spherical.of(core.potential) for label, core in cores.items()})
    constant = sum(cores[label].constant for label in system.model.structure.species if label in cores)
    return constant + potential.field().dot(density.field)


def run(job: Job[RpaProgress]) -> None:
    truncations, progress, log = _truncations(job.plan), job.progress, job.log
    found = plainest_ground_state(job)
    if progress.done < len(common.transfers_of(job.plan)):
        _sum_over_the_zone(job, truncations)
    assert progress.correlations is not None and progress.susceptibilities is not None
    structure, replaced = job.plan.model.structure, found.energies.get("smearing", 0.0) + found.energies.get("xc", 0.0)
    without = (
        found.free_energy - replaced + progress.exchange + _with_the_cores(job.solution.problem.system, found.density)
    )
    best, other = map(float, common.extrapolated(progress.correlations, truncations))
    cutoffs, bands = np.array([each.cutoff for each in truncations]), [each.bands for each in truncations]
    record = Rpa(without + best, without, progress.exchange, best, cutoffs, bands, progress.correlations)
    log.heading("Exact exchange and the RPA")
    log.item("Exchange", f"{record.exchange / EV:16.5f} eV")
    for truncation, energy in zip(truncations, progress.correlations, strict=True):
        log.item(f"Correlation to {truncation.cutoff / EV:.0f} eV", f"{energy / EV:16.5f} eV")
    if len(truncations) > 1:
        record.error = common.error_of(best, other, progress.correlations[0])
        log.item(
            "Correlation, its limit",
            f"{best / EV:16.5f} ± {record.error / EV:.3f} eV",
        )
    log.item("Energy with exchange", f"{without / EV:16.5f} eV")
    log.item("Energy with both", f"{record.energy / EV:16.5f} eV")
    if not any(structure.periodic):
        tensors = progress.susceptibilities * structure.volume
        record.polarizability, record.c6 = tensors[0], 3 / np.pi * _WEIGHTS @ (np.einsum("waa->w", tensors) / 3) ** 2
        log.item("Polarisability", f"{np.trace(tensors[0]) / 3 / ANGSTROM**3:16.5f} Å³")
        log.item("C₆ with its like", f"{record.c6 / (EV * ANGSTROM**6):16.5f} eV Å⁶")
    job.results.add(record, "rpa")
    job.write_table(
        "rpa.dat",
        ["cutoff (eV)", "bands", "correlation (eV)"],
        [cutoffs / EV, np.array(bands), progress.correlations / EV],
    )


RPA = common.task_with(run, forecast, RpaKeys, RpaProgress)
