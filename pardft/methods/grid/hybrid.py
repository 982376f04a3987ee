"""Self-consistency with exact exchange: an inner loop for the density, and an outer one for the Fock operator."""

from collections.abc import Generator, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pardft.arrays import Array
from pardft.fields.density import Density
from pardft.linalg.matrices import orthonormalized
from pardft.methods.grid.guess import with_more_bands
from pardft.methods.grid.hamiltonian import precision_for
from pardft.methods.grid.terms.exchange import ExactExchange
from pardft.methods.grid.wavefunctions import GridMethod
from pardft.parallel.stop import StopRequest
from pardft.scf.accuracy import accuracy_for
from pardft.scf.loop import self_consistent_field
from pardft.scf.mixing import Mixer
from pardft.scf.state import State

_START = 1e-6  # hartree an electron, the error at which a hybrid leaves its GGA
_START_HISTORY = 8  # iterations, which is about as many as that takes
_SHARE_OF_STALE = 0.03  # the density's error over that from the old operator; converging further is wasted
_EMPTY_GAIN = 2e-7  # hartree, which empty levels may still have to gain

# It yields each iteration's state, and returns the converged one, or None if it was interrupted.
Stage = Generator[State[Density], None, State[Density] | None]


class _Staleness(NamedTuple):
    """How far the Fock operator was out of date."""

    error: float  # of the energy
    shifts: Array  # of the levels, to first order
    largest_gain: float  # of any level, to second order


def hybrid_field(
    method: GridMethod,
    exchange: ExactExchange,
    state: State[Density],
    mixer: Mixer,
    tolerance: float,
    stop: StopRequest | None,
) -> Iterator[State[Density]]:
    """Like `self_consistent_field`. The density is iterated until K is more out of date than it; then K is renewed."""
    world, bases = method.world, method.problem.space.bases
    current: State[Density] | None = state
    if state.filling is None or world.max(len(bases) - len(method.orbitals)):
        current = yield from semilocal_start(method, state, mixer, stop)
    has_operator = bool(world.max(len(exchange.compressed)))
    while current is not None:
        stale = _renew(method, exchange, current, tolerance, stop)
        if stale is None:
            return
        if has_operator:
            assert current.levels is not None
            error = current.error + stale.error
            is_settled = error < tolerance and stale.largest_gain < max(_EMPTY_GAIN, tolerance)
            converged = world.broadcast(bool(current.converged and is_settled))
            current = replace(current, levels=current.levels + stale.shifts, error=error, converged=converged)
            yield current
            if converged:
                return
        goal = max(_SHARE_OF_STALE * (stale.error if has_operator else current.error), tolerance / 3)
        has_operator = True
        current = yield from _at_fixed_exchange(method, current, mixer, goal, stop)


def semilocal_start(method: GridMethod, state: State[Density], mixer: Mixer, stop: StopRequest | None) -> Stage:
    """The first orbitals are those of the hybrid's parent GGA."""
    hybrid, model = method.problem, method.model
    semilocal = hybrid.semilocal()
    states = self_consistent_field(
        GridMethod(semilocal, method.orbitals, method.references),
        replace(state, density=semilocal.completed(state.density)),
        Mixer(semilocal.metric(), semilocal.space.symmetric, mixer.damping, _START_HISTORY, mixer.screens),
        _START * model.electrons,
        stop,
    )
    for found in states:
        as_hybrid = replace(found, converged=False, density=hybrid.completed(found.density))
        yield as_hybrid
        if found.converged:
            return as_hybrid
    return None


def _at_fixed_exchange(
    method: GridMethod, state: State[Density], mixer: Mixer, goal: float, stop: StopRequest | None
) -> Stage:
    """The inner loop. Its last state is not yielded, since only the next renewal can tell its error."""
    mixer.forget_last_input()
    for found in self_consistent_field(method, replace(state, converged=False), mixer, goal, stop):
        if found.converged:
            return found
        yield found
    return None


def _renew(
    method: GridMethod, exchange: ExactExchange, state: State[Density], tolerance: float, stop: StopRequest | None
) -> _Staleness | None:
    """Make K and its energy those of the present orbitals. None if that was interrupted."""
    space, orbitals, filling = method.problem.space, method.orbitals, state.filling
    assert filling is not None
    bands = filling.weights.shape[2]
    accuracy = accuracy_for(state.error, tolerance, method.model.electrons)
    precision = precision_for(accuracy)
    orbitals.replace_each(lambda block: orthonormalized(with_more_bands(block[:bands], bands).astype(precision)))
    allowed = max(accuracy, _SHARE_OF_STALE * min(state.error / method.model.electrons, _START))
    sources = exchange.fock.sources(orbitals, filling.fractions, allowed)
    found = exchange.compressed.renew(sources, orbitals, interrupted=lambda: bool(stop and stop.agreed(method.world)))
    if found is None:
        return None
    expectations = space.collect({channel: renewal.expectations for channel, renewal in found.items()}, bands)
    shifts = space.collect({channel: renewal.shifts for channel, renewal in found.items()}, bands)
    gains = space.collect({channel: renewal.gains for channel, renewal in found.items()}, bands)
    exchange.energy = np.sum(filling.weights * expectations) / 2
    return _Staleness(method.world.broadcast(float(np.sum(np.abs(filling.weights) * gains))), shifts, gains.max())
