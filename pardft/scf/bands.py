"""Solving for the orbitals at all k-points, no more accurately than the density deserves."""

import numpy as np

from pardft.arrays import Array
from pardft.parallel.stop import StopRequest
from pardft.planewave.orbitals import DOUBLE, SINGLE, Channel, Orbitals
from pardft.scf.davidson import lowest_eigenpairs
from pardft.scf.guess import atomic_orbitals, with_more_bands
from pardft.scf.hamiltonian import Hamiltonian
from pardft.scf.occupations import Filling
from pardft.scf.problem import KohnSham
from pardft.scf.state import State

# An accuracy is the error allowed in each occupied level, in hartree.
_FIRST_ACCURACY = 1e-3  # while the density's error is unknown
_ACCURACY_SHARE = 0.002  # the eigensolver's error over the density's
_TOLERANCE_SHARE = 0.03  # and over the tolerance, below which it need not go
_FINEST_ACCURACY = 1e-22
_SINGLE_PRECISION_LIMIT = 1e-12  # accuracy below which rounding would show
_EMPTY_ACCURACY = 2e-6  # is enough for levels that are only printed


def accuracy_for(error: float, tolerance: float, electrons: float) -> float:
    """How well the occupied levels must be known for a density with this error."""
    accuracy, enough = _ACCURACY_SHARE * error / max(electrons, 1), _TOLERANCE_SHARE * tolerance / max(electrons, 1)
    # A tolerance that needs double precision anyway is one at which the last digits of the forces matter.
    floor = enough if enough > _SINGLE_PRECISION_LIMIT else enough / 30
    return float(np.clip(max(accuracy, floor), _FINEST_ACCURACY, _FIRST_ACCURACY))


def precision_for(accuracy: float) -> np.dtype:
    return SINGLE if accuracy > _SINGLE_PRECISION_LIMIT else DOUBLE


def diagonalize(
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


def bands_needed(problem: KohnSham, filling: Filling) -> int:
    """More than there are, if the top one is occupied and more are allowed."""
    bands = filling.fractions.shape[2]
    if not problem.model.free_occupations or not filling.needs_more_bands:
        return bands
    return max(bands, min(bands + max(2, bands // 8), problem.discretization.most_bands))
