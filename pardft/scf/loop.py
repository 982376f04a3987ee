"""The self-consistent field."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pardft.arrays import Array
from pardft.errors import PardftError
from pardft.parallel.stop import StopRequest
from pardft.planewave.field import Field
from pardft.planewave.orbitals import DOUBLE, SINGLE, Orbitals
from pardft.scf.davidson import lowest_eigenpairs
from pardft.scf.guess import atomic_orbitals, with_more_bands
from pardft.scf.hamiltonian import Hamiltonian
from pardft.scf.mixing import Mixer
from pardft.scf.occupations import Filling, fill
from pardft.scf.problem import Channel, KohnSham
from pardft.scf.smearing import bell
from pardft.scf.state import State

# An accuracy is the error allowed in each occupied level, in hartree.
_FIRST_ACCURACY = 1e-3  # while the density's error is unknown
_ACCURACY_SHARE = 0.002  # the eigensolver's error over the density's
_TOLERANCE_SHARE = 0.03  # and over the tolerance, below which it need not go
_FINEST_ACCURACY = 1e-22
_SINGLE_PRECISION_LIMIT = 1e-12  # accuracy below which rounding would show
_EMPTY_ACCURACY = 2e-6  # is enough for levels that are only printed
_FERMI_WIDTH = 0.02  # the least width over which states count as being at the Fermi level


def iterate(
    problem: KohnSham, state: State, mixer: Mixer, tolerance: float, stop: StopRequest | None = None
) -> Iterator[State]:
    """Yield the state after each iteration, until the energy is within `tolerance` or a stop is requested."""
    model, world = problem.model, problem.ranks.world
    while not state.converged:
        accuracy = _accuracy(state.error, tolerance, model.electrons)
        hamiltonian = Hamiltonian(problem, state.density, _precision(accuracy))
        while True:
            levels, level_errors = _diagonalize(problem, hamiltonian, state, accuracy, stop)
            if stop and stop.agreed(world):
                return
            filling = world.decide(lambda: fill(model, levels, problem.kpoints.weights))  # noqa: B023
            state = replace(state, levels=levels, filling=filling, bands=_bands_needed(problem, filling))
            if state.bands > levels.shape[2]:
                continue
            output, fermi_density = _output(problem, state, levels, filling)
            error = mixer.error(output - state.density)
            if not np.isfinite(error):
                raise PardftError("the density is no longer finite; check the pseudopotentials and the structure")
            # A residual that is no larger than the eigensolver's own error says nothing: solve better first.
            solver_error = np.sum(np.abs(filling.weights) * level_errors)
            needed = _accuracy(error, tolerance, model.electrons)
            if solver_error <= max(error, tolerance) / 2 or accuracy <= needed:
                break
            accuracy = needed
            if _precision(accuracy) != hamiltonian.precision:
                hamiltonian = Hamiltonian(problem, state.density, DOUBLE)

        # The band energy counts the potential energy, which density_energy has in its proper form.
        band_energy = np.sum(filling.weights * levels) - hamiltonian.potential.dot(state.density)
        converged = world.decide(lambda: bool(error + solver_error < tolerance))  # noqa: B023
        state = replace(
            state,
            density=state.density if converged else mixer.mix(state.density, output, fermi_density),
            potential=hamiltonian.potential,
            free_energy=band_energy + hamiltonian.density_energy + filling.smearing_energy,
            iteration=state.iteration + 1,
            error=error,
            converged=converged,
        )
        yield state


def _accuracy(error: float, tolerance: float, electrons: float) -> float:
    """How well the occupied levels must be known for a density with this error."""
    total = max(_ACCURACY_SHARE * error, _TOLERANCE_SHARE * tolerance)
    return float(np.clip(total / max(electrons, 1), _FINEST_ACCURACY, _FIRST_ACCURACY))


def _precision(accuracy: float) -> np.dtype:
    return SINGLE if accuracy > _SINGLE_PRECISION_LIMIT else DOUBLE


def _diagonalize(
    problem: KohnSham, hamiltonian: Hamiltonian, state: State, accuracy: float, stop: StopRequest | None
) -> tuple[Array, Array]:
    """Improve the state's orbitals. Return all levels and their estimated errors (spins, k-points, bands)."""

    def interrupted() -> bool:
        return stop is not None and stop.agreed(problem.ranks.pool)

    def guess(channel: Channel) -> Orbitals:
        if channel in state.orbitals:
            return with_more_bands(state.orbitals.pop(channel), state.bands)
        return atomic_orbitals(problem.bases[channel], problem.species, state.bands)

    # Less is asked of a band in proportion as it is empty.
    importance = np.ones((problem.model.spins, len(problem.kpoints), state.bands))
    if state.filling is not None and state.filling.fractions.shape == importance.shape:
        importance = np.clip(np.abs(state.filling.fractions) * 10, 1e-30, 1)
    tolerances = np.minimum(accuracy / importance, max(10 * accuracy, _EMPTY_ACCURACY))

    levels, errors = {}, {}
    for channel, basis in problem.bases.items():
        if interrupted():
            break
        state.orbitals[channel], levels[channel], errors[channel] = lowest_eigenpairs(
            hamiltonian.at(basis, channel.spin),
            guess(channel).astype(hamiltonian.precision),
            tolerances[channel],
            interrupted,
        )
    return problem.collect(levels, state.bands), problem.collect(errors, state.bands)


def _bands_needed(problem: KohnSham, filling: Filling) -> int:
    bands = filling.fractions.shape[2]
    if problem.model.smearing is None or not filling.needs_more_bands:
        return bands
    return max(bands, min(bands + max(2, bands // 8), problem.discretization.most_bands))


def _output(problem: KohnSham, state: State, levels: Array, filling: Filling) -> tuple[Field, Field | None]:
    """The density of the orbitals, and their local density of states at the Fermi level if there is any."""
    model = problem.model
    if model.smearing is not None:
        width = max(model.width, _FERMI_WIDTH)
        x = (levels - filling.fermi_levels[:, None, None]) / width
        states = 2 / model.spins * problem.kpoints.weights[:, None] * bell(x) / width * (np.abs(x) < 3)
        if states.any():
            density, fermi_density = problem.densities(state.orbitals, np.array([filling.weights, states]))
            return density, fermi_density
    return problem.densities(state.orbitals, filling.weights[None])[0], None
