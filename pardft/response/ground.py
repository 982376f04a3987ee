"""The unperturbed electrons, as accurately and at as many k-points as the response needs them."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from pardft.arrays import Array
from pardft.crystal.kpoints import KPoints
from pardft.planewave.basis import Basis
from pardft.planewave.field import Field
from pardft.planewave.orbitals import DOUBLE, SINGLE, Channel, Orbitals
from pardft.scf.gaps import filled_counts
from pardft.scf.model import Model
from pardft.scf.occupations import band_gap
from pardft.scf.problem import occupied
from pardft.scf.solution import Solution
from pardft.scf.spectrum import Spectrum
from pardft.terms.term import Electrons
from pardft.timing import timed

_ACCURACY = 1e-11
_EMPTY = 1e-7  # occupation below which an orbital does not respond
_CLEARANCE = 0.03  # hartree, from the last level that responds to those left to the Sternheimer equation
_WHOLE = 2e-3  # occupations this near to 0 or 1 are those of an insulator

Levels = tuple[Orbitals, Array]


def obstacle_to_response(model: Model) -> str | None:
    """What a model has that perturbation theory does not cover."""
    obstacles = {
        "a hybrid": model.functional.exact,
        "a meta-GGA": model.functional.uses_kinetic,
        "DFT+U": model.hubbard,
        "tetrahedra": model.tetrahedra,
        "given occupations": model.occupations is not None,
    }
    return next((name for name, present in obstacles.items() if present), None)


class Ground:
    @timed("unperturbed orbitals")
    def __init__(self, solution: Solution) -> None:
        self.problem, self.state = problem, state = solution.problem, solution.state
        assert state.filling is not None and state.levels is not None
        self.filling, self.spectrum, self.images = state.filling, Spectrum(solution, _ACCURACY), problem.images()
        fractions, gap = state.filling.fractions, band_gap(state.levels, state.filling, problem.kpoints.weights)
        self.insulating = problem.model.smearing is None or (
            gap != 0 and np.abs(fractions - np.round(fractions)).max() < _WHOLE
        )
        self.solved = problem.ranks.k.together(
            lambda: {c: self.solve(block.basis, c.spin, block) for c, block in state.orbitals.items()}
        )
        self.levels = {
            c: levels
            for part in problem.ranks.k.gather({c: found[1] for c, found in self.solved.items()})
            for c, levels in part.items()
        }
        shares = problem.kpoints.weights / np.maximum(
            np.bincount(self.images.source, minlength=len(problem.kpoints)), 1
        )
        self.whole_zone = KPoints(self.images.points, shares[self.images.source])

    def fractions(self, spin: int, levels: Array) -> Array:
        model = self.problem.model
        if self.insulating or model.smearing is None:
            return np.ones_like(levels)
        return model.smearing.occupation((self.filling.fermi_levels[spin] - levels) / model.width)

    def slopes(self, spin: int, levels: Array) -> Array:
        """Of the occupations, by the level."""
        step = 1e-4 * (self.problem.model.width or 1)
        return (self.fractions(spin, levels + step) - self.fractions(spin, levels - step)) / (2 * step)

    def responding(self, spin: int, levels: Array) -> int:
        return int(np.flatnonzero(np.abs(self.fractions(spin, levels)) > _EMPTY).max(initial=-1)) + 1

    def solve(self, basis: Basis, spin: int, guess: Orbitals | None = None) -> Levels:
        """The occupied orbitals of an insulator; in a metal, all up to well above the last that responds."""
        if self.insulating:
            count = int(filled_counts(self.filling.fractions)[spin])
            orbitals, levels = self.spectrum.solve(basis, spin, max(count, 1), guess)
            return orbitals[:count], levels[:count]
        energies = self.filling.fermi_levels[spin] + self.problem.model.width * np.arange(0, 40, 0.1)
        ceiling, count = energies[self.responding(spin, energies)] + _CLEARANCE, self.state.bands
        if guess is not None and self.state.levels is not None:
            count = min(count, int((self.state.levels[spin] < ceiling).sum(axis=1).max()) + 1)
        while True:
            guess, levels = self.spectrum.solve(basis, spin, count, guess)
            if levels[-1] > ceiling:
                return guess[: (count := int(np.searchsorted(levels, ceiling)))], levels[:count]
            count += 2 + count // 8

    @timed("unperturbed orbitals")
    def at(self, wanted: Mapping[object, tuple[int, Array]]) -> dict[object, Levels]:
        """For each spin and k-point that this pool asks for: by symmetry where possible, else by solving.

        Collective.
        """
        places = dict(
            zip(wanted, self.images.find(np.array([k for _, k in wanted.values()]).reshape(-1, 3)), strict=True)
        )
        others = {key: request for key, request in wanted.items() if places[key] < 0}
        found = self.problem.ranks.k.together(
            lambda: {key: self.solve(self.problem.basis_at(k), spin) for key, (spin, k) in others.items()}
        )
        by_source = dict[Channel, list[object]]()
        for key, (spin, _) in wanted.items():
            if key not in others:
                by_source.setdefault(Channel(spin, int(self.images.source[places[key]])), []).append(key)
        blocks = {channel: orbitals for channel, (orbitals, _) in self.solved.items()}
        for channel, block in self.images.circulate(blocks, self.problem.kpoints.is_gamma):
            for key in by_source.get(channel, ()):
                found[key] = self.images.image(block.astype(SINGLE), places[key], wanted[key][1]), self.levels[channel]
        return found

    def _weights(self, values: Mapping[Channel, Array]) -> Array:
        bands = max(map(len, self.levels.values()))
        table = np.zeros((self.problem.model.spins, len(self.problem.kpoints), bands))
        for channel, row in values.items():
            table[channel][: len(row)] = row * self.problem.kpoints.weights[channel.k] * 2 / len(table)
        return table

    @cached_property
    def _orbitals(self) -> dict[Channel, Orbitals]:
        return {c: block.astype(DOUBLE).orthonormalized() for c, (block, _) in self.solved.items() if len(block)}

    @cached_property
    def electrons(self) -> Electrons:
        """With the density of these orbitals, which the second derivatives of the ions' potential need."""
        weights = self._weights({c: self.fractions(c.spin, levels) for c, levels in self.levels.items()})
        return Electrons(
            self.problem.densities(self._orbitals, weights[None])[0], occupied(self._orbitals, weights), weights
        )

    @cached_property
    def fermi_density(self) -> Field:
        """The local density of states at the Fermi level."""
        weights = self._weights({c: -self.slopes(c.spin, levels) for c, levels in self.levels.items()})
        return self.problem.densities(self._orbitals, weights[None])[0]
