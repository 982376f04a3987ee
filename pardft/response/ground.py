"""The unperturbed electrons, as accurately and at as many k-points as the response needs them."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from pardft.arrays import Array
from pardft.crystal.kpoints import KPoints
from pardft.fields.density import Density
from pardft.linalg.vectors import SINGLE
from pardft.methods.grid.problem import terms_of
from pardft.methods.grid.solution import Solution
from pardft.methods.grid.terms.term import Electrons, IonicTerm
from pardft.model.model import Model
from pardft.scf.occupations import band_gap
from pardft.spaces.basis import AnyBasis
from pardft.spaces.orbitals import Channel, Orbitals
from pardft.spaces.space import occupied
from pardft.states.spectrum import Levels, Spectrum
from pardft.timing import timed

_ACCURACY = 1e-11  # hartree; the response is linear in the orbitals' error, which is the root of this
_EMPTY = 1e-7  # occupation below which an orbital does not respond
_CLEARANCE = 0.03  # hartree, from the last level that responds to those left to the Sternheimer equation
_WHOLE = 2e-3  # occupations this near to 0 or 1 are those of an insulator


def obstacle_to_response(model: Model, moves_atoms: bool) -> str | None:
    """What a model has that perturbation theory does not cover. For a field alone, the ions' own terms do not count."""
    terms = [term for term in terms_of(model) if moves_atoms or not issubclass(term, IonicTerm)]
    obstacles = [term.obstacle_to_response(model) for term in terms]
    if model.spinors:
        obstacles.insert(0, "spinors")
    if model.tetrahedra:
        obstacles.append("tetrahedra")
    if model.occupations is not None:
        obstacles.append("given occupations")
    return next(filter(None, obstacles), None)


class Ground:
    @timed("unperturbed orbitals")
    def __init__(self, solution: Solution) -> None:
        self.solution, self.problem, self.filling = solution, solution.problem, solution.filling
        self.model, self.space = solution.problem.model, solution.problem.system.plane_waves
        self.spectrum, self.zone = Spectrum(solution, _ACCURACY), self.space.whole_zone()
        kpoints, pools, fractions = self.space.kpoints, self.space.ranks.k, self.filling.fractions

        has_gap = band_gap(solution.levels, self.filling, kpoints.weights) != 0
        is_whole = np.abs(fractions - np.round(fractions)).max() < _WHOLE
        self.insulating = self.model.smearing is None or (has_gap and is_whole)

        blocks = solution.orbitals
        self.solved = pools.together(lambda: {c: self.solve(block.basis, c.spin, block) for c, block in blocks.items()})
        own_levels = {channel: levels for channel, (_, levels) in self.solved.items()}
        self.levels = {channel: levels for part in pools.gather(own_levels) for channel, levels in part.items()}

        star_sizes = np.maximum(np.bincount(self.zone.source, minlength=len(kpoints)), 1)
        self.all_kpoints = KPoints(self.zone.points, (kpoints.weights / star_sizes)[self.zone.source])

    def fractions(self, spin: int, levels: Array) -> Array:
        """The occupations, from 0 to 1, of levels that `solve` has returned."""
        if self.insulating or self.model.smearing is None:
            return np.ones_like(levels)
        return self.model.smearing.occupation((self.filling.fermi_levels[spin] - levels) / self.model.width)

    def slopes(self, spin: int, levels: Array) -> Array:
        """The derivatives of those occupations by the level."""
        if self.insulating or self.model.smearing is None:
            return np.zeros_like(levels)
        return (
            -self.model.smearing.slope((self.filling.fermi_levels[spin] - levels) / self.model.width) / self.model.width
        )

    def responding(self, spin: int, levels: Array) -> int:
        """How many of the lowest levels are occupied enough to respond."""
        return int(np.flatnonzero(np.abs(self.fractions(spin, levels)) > _EMPTY).max(initial=-1)) + 1

    def solve(self, basis: AnyBasis, spin: int, guess: Orbitals | None = None) -> Levels:
        """The occupied orbitals of an insulator; in a metal, all up to well above the last that responds."""
        if self.insulating:
            count = int(self.filling.filled_counts[spin])
            orbitals, levels = self.spectrum.solve(basis, spin, max(count, 1), guess)
            return orbitals[:count], levels[:count]
        energies = self.filling.fermi_levels[spin] + self.model.width * np.arange(0, 40, 0.1)
        ceiling, count = energies[self.responding(spin, energies)] + _CLEARANCE, self.solution.state.bands
        if guess is not None:
            count = min(count, int((self.solution.levels[spin] < ceiling).sum(axis=1).max()) + 1)
        while True:
            guess, levels = self.spectrum.solve(basis, spin, count, guess)
            if levels[-1] > ceiling:
                below = int(np.searchsorted(levels, ceiling))
                return guess[:below], levels[:below]
            count += 2 + count // 8

    @timed("unperturbed orbitals")
    def at(self, wanted: Mapping[object, tuple[int, Array]]) -> dict[object, Levels]:
        """For each spin and k-point that this pool wants: by symmetry where possible, else solved. Collective."""
        points = np.array([k for _, k in wanted.values()]).reshape(-1, 3)
        places = dict(zip(wanted, self.zone.find(points), strict=True))
        others = {key: request for key, request in wanted.items() if places[key] < 0}
        found = self.space.ranks.k.together(
            lambda: {key: self.solve(self.space.basis_at(k), spin) for key, (spin, k) in others.items()}
        )
        by_source: dict[Channel, list[object]] = {}
        for key, (spin, _) in wanted.items():
            if key not in others:
                by_source.setdefault(Channel(spin, int(self.zone.source[places[key]])), []).append(key)
        blocks = {channel: orbitals for channel, (orbitals, _) in self.solved.items()}
        for channel, block in self.zone.circulate(blocks, self.space.kpoints.is_gamma):
            for key in by_source.get(channel, ()):
                found[key] = self.zone.image(block.astype(SINGLE), places[key], wanted[key][1]), self.levels[channel]
        return found

    def _table(self, values: Mapping[Channel, Array]) -> Array:
        """(spins, k-points, bands), with zeros where a channel has fewer bands."""
        bands = max(map(len, self.levels.values()))
        table = np.zeros((self.model.spin.channels, len(self.space.kpoints), bands))
        for channel, row in values.items():
            table[channel][: len(row)] = row
        return table

    def _weights(self, fractions: Array) -> Array:
        return fractions * self.space.kpoints.weights[:, None] * self.model.spin.band_capacity

    @cached_property
    def _orbitals(self) -> dict[Channel, Orbitals]:
        return {c: self.problem.system.orthonormalized(block) for c, (block, _) in self.solved.items() if len(block)}

    @cached_property
    def electrons(self) -> Electrons:
        """With the density of these orbitals, which the second derivatives of the ions' potential need."""
        fractions = self._table({c: self.fractions(c.spin, levels) for c, levels in self.levels.items()})
        weights = self._weights(fractions)
        (density,) = self.problem.densities(self._orbitals, weights[None])
        return Electrons(
            density,
            occupied(self._orbitals, weights),
            fractions,
            self._table(self.levels),
            self.spectrum.hamiltonian.potential,
        )

    @cached_property
    def ldos(self) -> Density:
        """The local density of states at the Fermi level."""
        weights = self._weights(self._table({c: -self.slopes(c.spin, levels) for c, levels in self.levels.items()}))
        return self.problem.densities(self._orbitals, weights[None])[0]
