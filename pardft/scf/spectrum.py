"""Orbitals at any k-points, in the potential of a converged state."""

from collections.abc import Mapping

import numpy as np

from pardft.arrays import Array
from pardft.errors import InputError, NotConverged
from pardft.planewave.basis import Basis
from pardft.planewave.orbitals import Orbitals
from pardft.scf.bands import precision_for
from pardft.scf.davidson import lowest_eigenpairs
from pardft.scf.guess import atomic_orbitals, with_more_bands
from pardft.scf.hamiltonian import Hamiltonian, Operator
from pardft.scf.problem import Channel
from pardft.scf.solution import Solution

_MOST_ATTEMPTS = 30
_SPARE_ACCURACY = 1e-4


class Spectrum:
    """`accuracy` is the error allowed in each level, in hartree."""

    def __init__(self, solution: Solution, accuracy: float = 1e-8) -> None:
        self.problem, self.accuracy = solution.problem, accuracy
        self.hamiltonian = Hamiltonian(solution.problem, solution.state.density, precision_for(accuracy))

    def solve(self, basis: Basis, spin: int, bands: int, guess: Orbitals | None = None) -> tuple[Orbitals, Array]:
        """The lowest orbitals and their levels. Collective over the pool."""
        orbitals, levels = self._converge(self.hamiltonian.at(basis, spin), basis, bands, guess)
        return orbitals[:bands], levels[:bands]

    def at(self, points: Array, channels: list[Channel], bands: int) -> Mapping[Channel, tuple[Orbitals, Array]]:
        """The same for some channels of a list of k-points, which differ from pool to pool. Collective."""
        return {c: self.solve(self.problem.basis_at(points[c.k]), c.spin, bands) for c in channels}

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
