"""Excitations as the poles of the linear response."""

import time

import numpy as np

from pardft.errors import InputError
from pardft.linalg.vectors import Vectors
from pardft.methods.grid.box import EDGE, Box
from pardft.output.log import Log
from pardft.output.progress import share_of_the_way
from pardft.response.excitations.casida import Casida, first_guess, single_poles
from pardft.response.excitations.pairs import Pairs
from pardft.runs.job import Halt, Job
from pardft.runs.plan import Plan
from pardft.solvers.paired import VECTORS_FOR_A_ROOT, Roots, lowest_roots
from pardft.tasks.excitations.keys import (
    CASIDA,
    SINGLE_POLE,
    ExcitationKeys,
    ExcitationProgress,
    Excitations,
    Manifold,
    Transition,
)
from pardft.tasks.excited import has_walls, plainest_ground_state
from pardft.timing import timed
from pardft.units import ANGSTROM, EV

_WHOLE = 2e-3  # occupations this near to 0 or 1 are whole
_ROUGH_LEVELS, _EXACT_LEVELS = 1e-4, 1e-8  # hartree, of empty levels that only guide the solver; and else
_LEADING_WEIGHT, _MOST_LEADING = 0.05, 4
# The share of an excited electron at the edge with which its energy is off by about 0.05 eV: at a wall, and without.
_BOXED_IN = {True: 0.01, False: 0.04}


def spare_roots(keys: ExcitationKeys) -> int:
    return 2 + keys.count // 8


def empty_orbitals(keys: ExcitationKeys) -> int:
    return keys.count + spare_roots(keys) + 4 * (keys.method == SINGLE_POLE)


def solver_bytes(plan: Plan) -> float:
    """On the fullest rank: the subspace with its images, and the vectors of one step."""
    keys, work, layout = plan.settings.of(ExcitationKeys), plan.workload, plan.layout
    orbital, filled = 8 * work.coefficients / (layout.band * layout.g), int(np.ceil(max(plan.model.filled_bands)))
    vectors = (3 * VECTORS_FOR_A_ROOT + 16) * (keys.count + spare_roots(keys)) * -(-work.spins // layout.k)
    shares = 4 * filled**2 * work.spins * np.prod(work.shape) / layout.ranks * (keys.kernel == "pgg")
    return float(orbital * filled * vectors + shares + plan.basis.sweep_bytes(layout, filled + empty_orbitals(keys)))


def _iterate(job: Job[ExcitationProgress], casida: Casida, name: str) -> Roots:
    keys, log, progress, pairs = job.plan.settings.of(ExcitationKeys), job.log, job.progress, casida.pairs
    spare, first_error = spare_roots(keys), None
    guess = pairs.restored(job.solution.further) if progress.iteration else first_guess(pairs, 2 * (keys.count + spare))
    log(f"  iteration{'converged':>12}{'largest error (eV)':>22}{'time (s)':>12}")
    for count, roots in enumerate(lowest_roots(casida, guess, keys.count, spare, keys.tolerance), 1):
        errors, progress.iteration = roots.errors[: keys.count], progress.iteration + 1
        first_error, found = first_error or errors.max(), np.count_nonzero(errors < keys.tolerance)
        log(f"{progress.iteration:11}{found:12}{errors.max() / EV:22.2e}{time.time() - job.start:12.1f}")
        job.where = f"iteration {progress.iteration} of the {name}"
        log.progress(
            name, 1 if roots.converged else min(share_of_the_way(first_error, errors.max(), keys.tolerance), 0.99)
        )
        if roots.converged:
            return roots
        rows = [roots.sums.coefficients, *([] if casida.is_hermitian else [roots.differences.coefficients])]
        job.solution.further = pairs.kept(Vectors(pairs, np.concatenate(rows)))
        job.step_done()
        if count == keys.max_iterations:
            break
    log.warn(f"the {name} did not converge in {count} iterations")
    raise Halt(stopped=False)


@timed("excitations")
def _manifold(job: Job[ExcitationProgress], pairs: Pairs, name: str) -> Manifold:
    keys, box, triplets = job.plan.settings.of(ExcitationKeys), Box(pairs.space.grid), name == "triplets"
    job.log.heading(f"The lowest {keys.count} {name.replace('energies', 'excitations')}")
    casida = Casida(pairs, triplets, keys.method != CASIDA, keys.kernel == "pgg")
    roots = single_poles(casida, keys.count) if keys.method == SINGLE_POLE else _iterate(job, casida, name)
    sums, differences = roots.sums[: keys.count], roots.differences[: keys.count]
    dipoles, edge = np.zeros((len(sums), 3)), np.zeros(len(sums))
    for state in range(len(sums)):
        vector = sums[state : state + 1]
        if not triplets:
            dipoles[state] = box.dipole(pairs.transition_density(vector).field) / (2 * np.sqrt(pairs.capacity))
        edge[state] = box.at_the_edge(pairs.electron_density(vector.normalized()))
    return Manifold(roots.energies[: keys.count], dipoles, edge, pairs.weights(sums, differences), pairs.differences)


def _leading(manifold: Manifold, counts: list[int], state: int) -> list[Transition]:
    weights, found = manifold.weights[state], list[Transition]()
    for place in np.argsort(-weights, axis=None)[:_MOST_LEADING]:
        spin, hole, empty = map(int, np.unravel_index(place, weights.shape))
        if not found or weights.flat[place] > _LEADING_WEIGHT:
            found.append(
                Transition(hole + 1, None, float(weights.flat[place]), None, spin if len(counts) > 1 else None)
            )
            if empty < manifold.differences.shape[2]:
                found[-1].electron = counts[spin] + empty + 1
                found[-1].difference = manifold.differences[spin, hole, empty]
    return found


def _as_text(transition: Transition) -> str:
    arrow = "" if transition.spin is None else "↑↓"[transition.spin]
    return f"{transition.hole}{arrow} → {transition.electron or 'higher'} ({100 * transition.weight:.0f} %)"


def _warn_of_doubts(log: Log, name: str, manifold: Manifold, walled: bool) -> None:
    if manifold.energies[0] < -1e-3:
        log.warn(
            f"the ground state is unstable: the first of the {name} is imaginary or negative, and is given as "
            "negative. A state with spin, or of lower symmetry, lies below it"
        )
    if len(boxed := np.flatnonzero(manifold.at_the_edge > _BOXED_IN[walled])):
        log.warn(
            f"the box is too small for the {name} {', '.join(map(str, boxed + 1))}: up to "
            f"{100 * manifold.at_the_edge.max():.0f} % of the excited electron is within {EDGE / ANGSTROM:g} Å of its "
            "faces, so those energies depend on it. Use a larger cell; above the ionisation threshold none is enough"
        )


def _publish(job: Job[ExcitationProgress], manifolds: dict[str, Manifold], counts: list[int]) -> None:
    log, bright = job.log, next(iter(manifolds.values()))
    strengths = 2 / 3 * np.maximum(bright.energies, 0) * np.vecdot(bright.dipoles, bright.dipoles)
    leading = {name: [_leading(m, counts, state) for state in range(len(m.energies))] for name, m in manifolds.items()}
    record = Excitations(job.plan.settings.of(ExcitationKeys).method, strengths=strengths, transitions=leading)
    record.transition_dipoles, record.at_the_edge = bright.dipoles, {n: m.at_the_edge for n, m in manifolds.items()}
    for name, manifold in manifolds.items():
        setattr(record, name, manifold.energies)
        log.heading(f"{name.capitalize():<10}{'eV':>8}{'strength':>12}   leading transitions")
        for state, energy in enumerate(manifold.energies):
            strength = f"{strengths[state]:12.5f}" if manifold is bright else " " * 12
            log(f"{state + 1:8}{energy / EV:10.4f}{strength}   {', '.join(map(_as_text, leading[name][state]))}")
        _warn_of_doubts(log, name, manifold, has_walls(job.plan))
    job.results.add(record, "excitations")
    columns = [manifold.energies / EV for manifold in manifolds.values()]
    job.write_table("excitations.dat", [*(f"{name} (eV)" for name in manifolds), "strength"], [*columns, strengths])


def run_linear(job: Job[ExcitationProgress]) -> None:
    plainest_ground_state(job)
    keys, progress, fractions = job.plan.settings.of(ExcitationKeys), job.progress, job.solution.filling.fractions[:, 0]
    if np.abs(fractions - fractions.round()).max() > _WHOLE or (np.diff(fractions.round()) > 0).any():
        raise InputError(
            f"{job.plan.source.name}: the task excitations needs the lowest orbitals filled with whole electrons, but "
            "some are partly filled; set spin.total_moment, with occupations.smearing = none"
        )
    names = ["energies"] if len(fractions) == 2 else ["singlets", "triplets"][: 1 + keys.triplets]
    if len(progress.manifolds) < len(names):
        job.where = "the empty orbitals"
        pairs = Pairs(
            job.solution, empty_orbitals(keys), _EXACT_LEVELS if keys.method == SINGLE_POLE else _ROUGH_LEVELS
        )
        for name in names[len(progress.manifolds) :]:
            progress.manifolds.append(_manifold(job, pairs, name))
            progress.iteration, job.solution.further = 0, {}
    _publish(job, dict(zip(names, progress.manifolds, strict=False)), job.solution.filling.filled_counts.tolist())
