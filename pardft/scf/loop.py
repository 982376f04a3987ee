"""The self-consistent field."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pardft.arrays import Array
from pardft.errors import PardftError
from pardft.parallel.stop import StopRequest
from pardft.planewave.field import Field
from pardft.scf.bands import accuracy_for, bands_needed, diagonalize, precision_for
from pardft.scf.guess import with_more_bands
from pardft.scf.hamiltonian import Hamiltonian
from pardft.scf.hybrid import renew
from pardft.scf.mixing import Mixer
from pardft.scf.occupations import Filling, fill
from pardft.scf.problem import KohnSham
from pardft.scf.smearing import bell
from pardft.scf.state import State

_START = 1e-6  # hartree an electron, the error at which a hybrid leaves its GGA
_SHARE_OF_STALE = 0.03  # the density's error over that from the operator of exchange
_EMPTY_GAIN = 2e-7  # hartree, which empty levels may still have to gain
_FERMI_WIDTH = 0.02  # hartree; the least width over which states count as being at the Fermi level


class _Response(NamedTuple):
    """How the electrons arrange themselves in the potential of an input density."""

    state: State  # with the input density, and the new levels, energy and error
    density: Field
    fermi_density: Field | None


def iterate(
    problem: KohnSham, state: State, mixer: Mixer, tolerance: float, stop: StopRequest | None = None
) -> Iterator[State]:
    """Yield the state after each iteration, until the energy is within `tolerance` or a stop is requested."""
    state = replace(state, density=problem.started(state.density))
    return (_with_exchange if problem.exchange else _plain)(problem, state, mixer, tolerance, stop)


def _plain(
    problem: KohnSham, state: State, mixer: Mixer, tolerance: float, stop: StopRequest | None
) -> Iterator[State]:
    while not state.converged and (output := _respond(problem, state, mixer, tolerance, stop)):
        state = output.state
        if not state.converged:
            state = replace(state, density=mixer.mix(state.density, output.density, output.fermi_density))
        del output
        yield state


def _with_exchange(
    problem: KohnSham, state: State, mixer: Mixer, tolerance: float, stop: StopRequest | None
) -> Iterator[State]:
    """Iterate with a fixed operator of exact exchange, until it is more out of date than the density; then renew it."""
    exchange, world = problem.exchange, problem.ranks.world
    assert exchange is not None
    if state.filling is None or world.max(len(problem.bases) - len(state.orbitals)):
        semilocal, plain = problem.without_exchange(), replace(state.density, kinetic=None)
        first = Mixer(semilocal, mixer.damping, 8, mixer.screening is not None)
        for state in _plain(semilocal, replace(state, density=plain), first, _START * problem.model.electrons, stop):  # noqa: B020
            yield replace(state, converged=False, density=problem.started(state.density))
        if not state.converged:
            return
        state = replace(state, converged=False, density=problem.started(state.density))
    while True:
        filling, known = state.filling, bool(world.max(len(exchange.compressed)))
        assert filling is not None
        bands, precision = (
            filling.weights.shape[2],
            precision_for(accuracy_for(state.error, tolerance, problem.model.electrons)),
        )
        for channel, block in state.orbitals.items():
            state.orbitals[channel] = with_more_bands(block[:bands], bands).astype(precision).orthonormalized()
        sources = exchange.sources(state.orbitals, filling.fractions)
        if (found := renew(exchange, sources, state.orbitals, None, lambda: bool(stop and stop.agreed(world)))) is None:
            return
        values, changes, gains = (problem.collect({c: rows[i] for c, rows in found.items()}, bands) for i in range(3))
        exchange.energy, stale = (
            np.sum(filling.weights * values) / 2,
            world.broadcast(float(np.sum(np.abs(filling.weights) * gains))),
        )
        if known:
            assert state.levels is not None
            done = state.converged and state.error + stale < tolerance and gains.max() < max(_EMPTY_GAIN, tolerance)
            done = world.broadcast(bool(done))
            yield (state := replace(state, levels=state.levels + changes, error=state.error + stale, converged=done))
            if done:
                return
        mixer.previous = None
        goal = max(_SHARE_OF_STALE * (stale if known else state.error), tolerance / 3)
        for state in _plain(problem, replace(state, converged=False), mixer, goal, stop):  # noqa: B020
            if not state.converged:
                yield state
        if not state.converged:
            return


def _respond(
    problem: KohnSham, state: State, mixer: Mixer, tolerance: float, stop: StopRequest | None
) -> _Response | None:
    """Density, Hamiltonian, orbitals, occupations, density. None if that was interrupted."""
    model, world = problem.model, problem.ranks.world
    accuracy = accuracy_for(state.error, tolerance, model.electrons)
    hamiltonian = Hamiltonian(problem, state.density, precision_for(accuracy))
    while True:
        levels, level_errors = diagonalize(problem, hamiltonian, state, accuracy, stop)
        if stop and stop.agreed(world):
            return None
        filling = world.decide(partial(fill, model, levels, problem.kpoints.weights, problem.discretization.tetrahedra))
        state = replace(state, levels=levels, filling=filling, bands=bands_needed(problem, filling))
        if state.bands > levels.shape[2]:
            continue
        density, fermi_density = _densities(problem, state, levels, filling)
        error = world.broadcast(mixer.error(density - state.density))
        solver_error = world.broadcast(float(np.sum(np.abs(filling.weights) * level_errors)))
        if not np.isfinite(error):
            raise PardftError("the density is no longer finite; check the pseudopotentials and the structure")
        # A residual that is no larger than the eigensolver's own error says nothing: solve better first.
        needed = accuracy_for(error, tolerance, model.electrons)
        if solver_error <= max(error, tolerance) / 2 or accuracy <= needed:
            break
        accuracy = needed
        if precision_for(accuracy) != hamiltonian.precision:
            hamiltonian = Hamiltonian(problem, state.density, precision_for(accuracy))

    # The band energy counts the potential energy, which density_energy has in its proper form.
    band_energy = np.sum(filling.weights * levels) - hamiltonian.potential.dot(state.density)
    state = replace(
        state,
        potential=hamiltonian.potential,
        free_energy=band_energy + hamiltonian.density_energy + filling.smearing_energy,
        iteration=state.iteration + 1,
        error=error,
        converged=error + solver_error < tolerance,
    )
    return _Response(state, density, fermi_density)


def _densities(problem: KohnSham, state: State, levels: Array, filling: Filling) -> tuple[Field, Field | None]:
    """The density of the orbitals, and their local density of states at the Fermi level if there is any."""
    model = problem.model
    if model.free_occupations:
        width = max(model.width, _FERMI_WIDTH)
        x = (levels - filling.fermi_levels[:, None, None]) / width
        states = 2 / model.spins * problem.kpoints.weights[:, None] * bell(x) / width * (np.abs(x) < 3)
        if states.any():
            density, fermi_density = problem.densities(state.orbitals, np.array([filling.weights, states]))
            return density, fermi_density
    return problem.densities(state.orbitals, filling.weights[None])[0], None
