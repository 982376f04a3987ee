"""A problem with its state, and how the electrons follow when the atoms move or the basis changes."""

from typing import NamedTuple

import numpy as np

from pardft.arrays import Array
from pardft.crystal.structure import Structure
from pardft.planewave.field import Field
from pardft.planewave.orbitals import SINGLE, Channel, Orbitals
from pardft.planewave.transfer import fetch, transferred
from pardft.scf.guess import atomic_density, rebonded, with_electron_count
from pardft.scf.mixing import Mixer
from pardft.scf.problem import KohnSham
from pardft.scf.state import State
from pardft.timing import timed

_REMEMBERED = 3  # geometries, which allows extrapolation to second order
_LARGEST_FACTOR = 4.0  # beyond which an extrapolation would mostly magnify noise
_ERROR_OF_A_MOVE = 1e-2  # hartree/bohr², a low guess at the first error over the squared unforeseen displacement


class _Snapshot(NamedTuple):
    geometry: Array
    bonds: Array  # the density less that of the atoms, packed
    orbitals: dict[Channel, Array]


def _geometry(structure: Structure) -> Array:
    return np.vstack([structure.positions, structure.cell]).ravel()


def _of_atoms(problem: KohnSham) -> Field:
    return problem.started(atomic_density(problem.model, problem.atoms))


def _extrapolation(past: list[Array], geometry: Array) -> tuple[Array, float]:
    """Factors with which past geometries, the latest first, add up to the new one; and the square of what is left.

    Alfè, Comput. Phys. Commun. 118, 31 (1999).
    """
    steps, move = -np.diff(past, axis=0), geometry - past[0]
    along = np.zeros(len(steps))
    for count in range(1, len(steps) + 1):
        fit = np.linalg.lstsq(steps[:count].T, move, rcond=1e-3)[0]
        if np.abs(fit).max() < _LARGEST_FACTOR:
            along[:count] = fit
    return np.diff([-1, *along, 0]), float(np.sum((move - along @ steps) ** 2))


class Solution:
    def __init__(self, problem: KohnSham, mixer: Mixer, state: State | None = None) -> None:
        """Without a state it starts from the atoms."""
        self.problem, self.mixer = problem, mixer
        self.state = state or State(atomic_density(problem.model, problem.atoms), problem.discretization.bands)
        self._past: list[_Snapshot] = []

    @timed("extrapolation")
    def move(self, structure: Structure) -> None:
        """Go on to a nearby structure of the same symmetry, with extrapolated density and orbitals."""
        old, state = self.problem, self.state
        bonds = (state.density - _of_atoms(old)).packed
        orbitals = {channel: state.orbitals.pop(channel).astype(SINGLE).coefficients for channel in old.bases}
        latest = _Snapshot(_geometry(old.model.structure), bonds, orbitals)
        past = [latest, *self._past]
        factors, missed = old.ranks.world.decide(
            lambda: _extrapolation([p.geometry for p in past], _geometry(structure))
        )
        self._past = past[: _REMEMBERED - 1]

        self.problem = problem = old.moved(structure)
        self.mixer.move_to(problem)
        atoms = _of_atoms(problem)
        density = atoms.unpacked(atoms.packed + sum(f * then.bonds for f, then in zip(factors, past, strict=True)))
        for channel, basis in problem.bases.items():
            # Earlier orbitals are arbitrary mixtures, so they enter as the projections of the latest onto their span.
            now = Orbitals(basis, orbitals[channel])
            state.orbitals[channel] = guess = now.times(factors[:1])
            for factor, then in zip(factors[1:], past[1:], strict=True):
                earlier = Orbitals(basis, then.orbitals[channel])
                earlier.combine(factor * earlier.overlap(now), guess, add=True)
            state.orbitals[channel] = guess.normalized()
        start = with_electron_count(problem.model, density)
        error = max(_ERROR_OF_A_MOVE * missed, state.error)
        self.state = State(start, state.bands, state.orbitals, error=error, filling=state.filling)

    @timed("extrapolation")
    def carried_to(self, problem: KohnSham) -> State:
        """The same state of the same atoms on another basis. The orbitals are taken from this solution."""
        old, grid, orbitals = self.problem, self.problem.grid, {}
        rows = fetch(grid.comm, grid.sphere, grid.local, self.state.density.coefficients, problem.grid.miller, True)
        stored = Field(problem.grid, rows, matrices=self.state.density.matrices)
        bands = problem.discretization.bands
        if problem.model.free_occupations:
            bands = max(bands, min(self.state.bands, problem.discretization.most_bands))
        for channel, basis in problem.bases.items():
            block = self.state.orbitals.pop(channel, None)
            if block is None or problem.ranks is not old.ranks or basis.real != block.basis.real:
                continue
            if np.allclose(basis.k, block.basis.k, atol=1e-9):
                orbitals[channel] = transferred(block[:bands].astype(SINGLE), basis)
        self.state.orbitals.clear()
        return State(rebonded(problem, old.model.structure, stored, same_state=True), bands, orbitals)
