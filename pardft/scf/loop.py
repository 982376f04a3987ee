"""The self-consistent field."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pardft.arrays import Array
from pardft.errors import PardftError
from pardft.parallel.stop import StopRequest
from pardft.planewave.field import Field
from pardft.planewave.orbitals import DOUBLE, SINGLE
from pardft.scf.davidson import lowest_eigenpairs
from pardft.scf.guess import atomic_orbitals, with_more_bands
from pardft.scf.hamiltonian import Hamiltonian
from pardft.scf.mixing import Mixer
from pardft.scf.occupations import Filling, fill
from pardft.scf.problem import KohnSham
from pardft.scf.smearing import bell
from pardft.scf.state import State
from pardft._tune import T

# Energies in hartree; those that say so are for each electron.
_FIRST_ACCURACY = T("acc0", 1e-3)  # of the levels, while the density's error is unknown
_ACCURACY_SHARE = T("share", 0.01)  # the eigensolver's error over the density's
_FINEST_ACCURACY = 1e-22
_SINGLE_PRECISION_LIMIT = T("single", 1e-13)  # accuracy below which rounding would show
_EMPTY_ACCURACY = T("empty", 2e-6)  # is enough for levels that are only printed
_TOP_BAND_LIMIT = 1e-4  # an occupation of the top band above this calls for more bands
_FERMI_WIDTH = T("fw", 0.02)  # the least width over which states count as being at the Fermi level


def iterate(
    problem: KohnSham, state: State, mixer: Mixer, tolerance: float, stop: StopRequest | None = None
) -> Iterator[State]:
    """Yield the state after each iteration, until the energy is within `tolerance` or a stop is requested."""
    model, world = problem.model, problem.ranks.world
    while not state.converged:
        accuracy = _accuracy(state.error, model.electrons)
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
            if T("v", 0) and world.is_root: print("   solver", solver_error, "error", error, "acc", accuracy)
            if solver_error <= max(error, tolerance) * T("redo", 0.5) or accuracy <= _accuracy(error, model.electrons):
                break
            accuracy = _accuracy(error, model.electrons)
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


def _accuracy(error: float, electrons: float) -> float:
    """How well the occupied levels must be known for a density with this error."""
    return float(np.clip(_ACCURACY_SHARE * error / max(electrons, 1), _FINEST_ACCURACY, _FIRST_ACCURACY))


def _precision(accuracy: float) -> np.dtype:
    return SINGLE if accuracy > _SINGLE_PRECISION_LIMIT else DOUBLE


def _diagonalize(
    problem: KohnSham, hamiltonian: Hamiltonian, state: State, accuracy: float, stop: StopRequest | None
) -> tuple[Array, Array]:
    """Improve the state's orbitals. Return all levels and their estimated errors (spins, k-points, bands)."""

    def interrupted() -> bool:
        return stop is not None and stop.agreed(problem.ranks.pool)

    # Less is asked of a band in proportion as it is empty.
    importance = np.ones((problem.model.spins, len(problem.kpoints), state.bands))
    if state.filling is not None and state.filling.fractions.shape == importance.shape:
        importance = np.clip(np.abs(state.filling.fractions) * T("imp", 10), 1e-30, 1)
    tolerances = np.minimum(accuracy / importance, max(T("emptyf", 10) * accuracy, _EMPTY_ACCURACY))

    levels, errors = {}, {}
    for channel, basis in problem.bases.items():
        if interrupted():
            break
        if channel in state.orbitals:
            guess = with_more_bands(state.orbitals.pop(channel), state.bands)
        else:
            guess = atomic_orbitals(basis, problem.species, state.bands)
        state.orbitals[channel], levels[channel], errors[channel] = lowest_eigenpairs(
            hamiltonian.at(basis, channel.spin), guess.astype(hamiltonian.precision), tolerances[channel], interrupted
        )
    return problem.collect(levels, state.bands), problem.collect(errors, state.bands)


def _bands_needed(problem: KohnSham, filling: Filling) -> int:
    bands = filling.fractions.shape[2]
    if problem.model.smearing is None or np.abs(filling.fractions[..., -1]).max() < _TOP_BAND_LIMIT:
        return bands
    return min(bands + max(2, bands // 8), problem.discretization.most_bands)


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
