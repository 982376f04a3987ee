"""Orbitals at any k-points, in the potential of a converged state."""

from collections.abc import Mapping
from functools import cached_property, partial

import numpy as np

from pardft.arrays import Array
from pardft.errors import InputError, NotConverged
from pardft.planewave.basis import Basis
from pardft.planewave.orbitals import Channel, Orbitals
from pardft.scf.bands import precision_for
from pardft.scf.davidson import lowest_eigenpairs
from pardft.scf.guess import atomic_orbitals, with_more_bands
from pardft.scf.hamiltonian import Hamiltonian, Operator
from pardft.scf.hybrid import renew
from pardft.scf.solution import Solution
from pardft.terms.exchange import ExactExchange, Sources
from pardft.terms.term import Action

_MOST_ATTEMPTS = 30
_SPARE_ACCURACY = 1e-4
_LEAST_GAIN = 2e-6  # hartree; after their first-order change the levels are about this near to their limits


def _sum(apply: Operator, more: Action | None, orbitals: Orbitals, result: Orbitals) -> None:
    apply(orbitals, result)
    if more:
        more(orbitals, result)


class Spectrum:
    """`accuracy` is the error allowed in each level, in hartree."""

    def __init__(self, solution: Solution, accuracy: float = 1e-8) -> None:
        self.problem, self.accuracy = solution.problem, accuracy
        self.state = solution.state
        self.hamiltonian = Hamiltonian(solution.problem, solution.state.density, precision_for(accuracy))

    def solve(self, basis: Basis, spin: int, bands: int, guess: Orbitals | None = None) -> tuple[Orbitals, Array]:
        """The lowest orbitals and their levels. Collective over the pool."""
        orbitals, levels = self._converge(self.hamiltonian.at(basis, spin), basis, bands, guess)
        return orbitals[:bands], levels[:bands]

    def at(self, points: Array, channels: list[Channel], bands: int) -> Mapping[Channel, tuple[Orbitals, Array]]:
        """The same for some channels of a list of k-points, which differ from pool to pool. Collective."""
        bases = {channel: self.problem.basis_at(points[channel.k]) for channel in channels}
        if self.problem.exchange:
            return self._with_exchange(bases, bands)
        return self.problem.ranks.k.together(
            lambda: {c: self.solve(basis, c.spin, bands) for c, basis in bases.items()}
        )

    @cached_property
    def _exchange(self) -> ExactExchange:
        """With sources on the whole grid of k-points, which extrapolation cannot use for a point off that grid."""
        own, grid = self.problem.exchange, self.problem.discretization.k_grid
        assert own is not None and grid is not None
        sampling = own.sampling._replace(
            grid=grid, treatment=own.sampling.treatment.replace("extrapolated", "auxiliary")
        )
        return ExactExchange(own.images, own.interaction.pieces, sampling, own.real)

    @cached_property
    def _sources(self) -> Sources:
        assert self.state.filling is not None
        return self._exchange.sources(self.state.orbitals, self.state.filling.fractions)

    def _with_exchange(self, bases: Mapping[Channel, Basis], bands: int) -> Mapping[Channel, tuple[Orbitals, Array]]:
        """Solve, and compress K onto the solutions, in turn.

        Spare bands are compressed too, so that levels may cross.
        """
        exchange, sources = self._exchange, self._sources
        solved: dict[Channel, tuple[Orbitals, Array]] = {}
        exchange.compressed = {}

        def solve_all() -> None:
            for channel, basis in bases.items():
                more = exchange.operator(basis, channel.spin, self.state.density)
                apply = partial(_sum, self.hamiltonian.at(basis, channel.spin), more)
                solved[channel] = self._converge(apply, basis, bands, solved[channel][0] if channel in solved else None)

        for attempt in range(_MOST_ATTEMPTS):
            self.problem.ranks.k.together(solve_all)
            orbitals = {channel: block.orthonormalized() for channel, (block, _) in solved.items()}
            found = renew(exchange, sources, orbitals, self.problem.kpoints.points[0]) or {}
            if (
                attempt
                and self.problem.ranks.world.max(max((rows[2, :bands].max() for rows in found.values()), default=0.0))
                < _LEAST_GAIN
            ):
                return {c: (block[:bands], (levels + found[c][1])[:bands]) for c, (block, levels) in solved.items()}
        raise NotConverged("the levels did not converge with exact exchange; ask for a few more bands")

    def _converge(self, apply: Operator, basis: Basis, bands: int, guess: Orbitals | None) -> tuple[Orbitals, Array]:
        """With some spare bands, which keep the top one from being slow or missed."""
        room = basis.sphere.size * (1 + basis.real) - basis.real
        if bands > room:
            raise InputError(f"{bands} bands need more than the {room} plane waves of the basis; ask for fewer")
        tolerances = np.full(min(bands + 2 + bands // 16, room), _SPARE_ACCURACY)
        tolerances[:bands] = self.accuracy
        orbitals = with_more_bands(
            guess or atomic_orbitals(basis, self.problem.species, len(tolerances)), len(tolerances)
        )
        for _ in range(_MOST_ATTEMPTS):
            orbitals, levels, errors = lowest_eigenpairs(apply, orbitals.astype(self.hamiltonian.precision), tolerances)
            if (errors <= tolerances)[:bands].all():
                return orbitals, levels
        raise NotConverged(
            f"the levels at the k-point {basis.k.round(4).tolist()} did not converge; ask for fewer bands"
        )
