"""The order of the work."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from pardft.analysis.phonons.constants import at_all, completed, with_sum_rule
from pardft.analysis.phonons.dispersion import Interpolation
from pardft.analysis.phonons.modes import Vibrating
from pardft.arrays import Array
from pardft.input.schema import Settings
from pardft.input.source import Source
from pardft.methods.observables import Observables
from pardft.response.field import FieldResponse
from pardft.response.ground import Ground
from pardft.runs.job import Job
from pardft.runs.motion import masses_of
from pardft.runs.task import EVERY_BASIS, Needs, Task
from pardft.tasks.phonons import displaced, perturbed
from pardft.tasks.phonons.choices import PhononKeys, adjust, choose, obstacle_to_perturbing
from pardft.tasks.phonons.forecast import forecast
from pardft.tasks.phonons.progress import PhononProgress
from pardft.tasks.phonons.results import (
    Phonons,
    add_born_charges,
    add_dispersion,
    add_field,
    add_frequencies,
    add_gamma,
    interpolation_of,
)
from pardft.tasks.scf import ground_state
from pardft.units import ANGSTROM, EV, WAVENUMBER

_RELAXED = 0.03 * EV / ANGSTROM  # the usual limit of a relaxation, with some slack
_UNSTABLE = -10 * WAVENUMBER  # interpolation alone gives acoustic modes a few imaginary wavenumbers


def _field(job: Job[PhononProgress], ground: Ground | None, is_metal: bool) -> FieldResponse | None:
    """From the checkpoint if that has it. Where there can be none, warn unless none is to be expected."""
    model = job.plan.model
    if ground and ground.insulating:
        job.progress.field_response = job.progress.field_response or perturbed.field_response(job, ground)
        return job.progress.field_response
    if job.plan.settings.of(PhononKeys).dielectric or (not is_metal and sum(model.structure.periodic) > 1):
        cause = (
            obstacle_to_perturbing(job.plan, moves_atoms=False)
            or "partly occupied levels; in an insulator, use less smearing"
        )
        job.log.warn(f"there is no response to a field, and so no LO-TO splitting, with {cause}")
    return None


def _force_constants(
    job: Job[PhononProgress], atoms: Vibrating, points: Array, compute: Callable[[Array], list[Array]], by_rows: bool
) -> tuple[Array, float]:
    """C at the wave vectors with the acoustic sum rule imposed, and the frequency by which it was missed."""
    with_gamma = np.vstack([np.zeros(3), points])
    matrices = completed(
        at_all(atoms.structure, job.plan.sampling.symmetry, with_gamma, compute), atoms.moving, by_rows
    )
    matrices, violation = with_sum_rule(matrices[1:], matrices[0], atoms.masses, atoms.moving)
    missed = f"{violation / WAVENUMBER:.1f} 1/cm"
    job.log.note(f"the acoustic sum rule was missed by up to {missed}, and has been imposed at every q")
    return matrices, violation


def _report_totals(job: Job[PhononProgress], results: Phonons) -> None:
    if results.zero_point_energy is not None:
        job.log()
        job.log.item("Zero-point energy", f"{results.zero_point_energy / EV:.5f} eV")
    assert results.frequencies is not None
    lowest = min(results.frequencies.min(), results.dispersion.frequencies.min() if results.dispersion else np.inf)
    if lowest < _UNSTABLE:
        job.log.warn(
            f"there are imaginary frequencies, up to {-lowest / WAVENUMBER:.0f}i 1/cm, given as negative; sums over "
            "modes leave them out"
        )


def warn_unless_relaxed(job: Job[Any], found: Observables) -> None:
    if np.abs(job.plan.freedom.project(found.forces)).max() > _RELAXED:
        job.log.warn(
            "there are forces on the atoms, so these are not the phonons of a minimum; relax the structure first"
        )


class Vibrations(NamedTuple):
    """What other tasks go on from."""

    is_metal: bool
    interpolation: Callable[[], Interpolation]  # if there is a grid


def vibrations(job: Job[Any]) -> Vibrations:
    """Displaced structures come first, so that the checkpoint is left with the structure itself."""
    plan, log, keys, choices = job.plan, job.log, job.plan.settings.of(PhononKeys), choose(job.plan)
    atoms = Vibrating(plan.model.structure, masses_of(plan.settings, plan.model), plan.freedom)
    points, listed = np.vstack([choices.listed, choices.on_grid]), len(choices.listed)
    at_gamma = np.flatnonzero(~points.any(axis=1))
    if choices.grid and not keys.grid:
        log.note(f"chose the q-grid {list(choices.grid)} for precision = {plan.settings.precision}; see phonons.grid")

    frozen, born = (None, None) if choices.perturbs else displaced.frozen_phonons(job, choices.supercell)
    raman = displaced.polarizability_derivatives(job) if keys.raman else None
    found = ground_state(job, min(plan.tolerance, displaced.TOLERANCE), follow=keys.raman or not choices.perturbs)
    warn_unless_relaxed(job, found)

    wants_field = len(at_gamma) > 0 and born is None if keys.dielectric is None else keys.dielectric
    ground = None
    if choices.perturbs or (wants_field and not obstacle_to_perturbing(plan, moves_atoms=False)):
        ground = Ground(job.solution)
        perturbed.heading(job)
    field = _field(job, ground, is_metal=found.band_gap == 0) if wants_field else None

    def compute(wave_vectors: Array) -> list[Array]:
        if frozen:
            return list(map(frozen, wave_vectors))
        assert ground is not None
        return perturbed.force_constants(job, ground, wave_vectors)

    matrices, violation = _force_constants(job, atoms, points, compute, by_rows=not choices.perturbs)
    log.progress("wave vectors", 1)

    results = Phonons("perturbation" if choices.perturbs else "displacements", violation)
    if field:
        add_field(job, results, field)
        born = field.born
    if born is not None and (field or atoms.moving.all()):  # else those of the fixed atoms are not known
        add_born_charges(job, results, born)
        born = results.born_charges
    add_frequencies(job, results, atoms, points[: listed or None], matrices[: listed or None])
    if len(at_gamma):
        add_gamma(job, results, atoms, matrices[at_gamma[0]], born, raman)
    interpolation = partial(
        interpolation_of, plan, results, atoms, choices.grid or (), points[listed:], matrices[listed:]
    )
    if choices.grid:
        add_dispersion(job, results, choices.grid, interpolation)
    _report_totals(job, results)
    job.results.add(results, "phonons")
    return Vibrations(found.band_gap == 0, cache(interpolation))


def run(job: Job[PhononProgress]) -> None:
    vibrations(job)


def _needs(source: Source, settings: Settings) -> Needs:
    return Needs(keeps_constraints=True, frees_atoms=settings.of(PhononKeys).atoms == "all", surveys=False)


def _lasting(settings: Settings) -> list[object]:
    keys, constraints = settings.of(PhononKeys), settings.structure.constraints
    is_constrained = keys.atoms == "free" and any(part is not None for part in constraints)
    return [keys.method, keys.step, keys.tolerance, *(constraints if is_constrained else [])]


PHONONS = Task(
    run=run,
    forecast=forecast,
    keys=PhononKeys,
    progress=PhononProgress,
    needs=_needs,
    lasting=_lasting,
    adjust=adjust,
    bases=EVERY_BASIS,
)
