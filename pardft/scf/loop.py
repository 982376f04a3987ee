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
from pardft.scf.hamiltonian import Hamiltonian
from pardft.scf.mixing import Mixer
from pardft.scf.occupations import Filling, fill
from pardft.scf.problem import KohnSham
from pardft.scf.smearing import bell
from pardft.scf.state import State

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
    while not state.converged and (output := _respond(problem, state, mixer, tolerance, stop)):
        state = output.state
        if not state.converged:
            state = replace(state, density=mixer.mix(state.density, output.density, output.fermi_density))
        del output
        yield state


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
