"""The Kohn-Sham Hamiltonian, as something that acts on orbitals."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace

import numpy as np
from numpy.typing import DTypeLike

from pardft.arrays import Array
from pardft.fields.density import Density, Potential
from pardft.fields.field import Field
from pardft.linalg.vectors import DOUBLE, SINGLE
from pardft.methods.grid.terms.term import Diagonal, Term
from pardft.scf.accuracy import SINGLE_PRECISION_LIMIT
from pardft.solvers.eigenproblem import Eigenproblem
from pardft.solvers.preconditioner import Preconditioner
from pardft.spaces.basis import AnyBasis
from pardft.spaces.orbitals import Action, Orbitals
from pardft.spaces.planewave.basis import Basis
from pardft.spaces.planewave.multiplier import Multiplier
from pardft.spaces.planewave.real_space import RealSpaceSeparable
from pardft.spaces.projectors import WithOverlap
from pardft.spaces.space import AnyMultiplier, Space


def precision_for(accuracy: float) -> np.dtype:
    """That in which levels can be found to this accuracy, in hartree."""
    return SINGLE if accuracy > SINGLE_PRECISION_LIMIT else DOUBLE


def bands_in_a_group(band_ranks: int) -> int:
    """Enough to fill the widest lanes of every rank that transforms bands of its own."""
    return max(Eigenproblem.group, 32 * band_ranks)


class Hamiltonian:
    """H for one density. It acts in single precision, and in double too if that is the `precision`.

    Making one is collective over all ranks.
    """

    def __init__(
        self,
        space: Space,
        terms: Sequence[Term],
        density: Density,
        precision: np.dtype,
        with_rough_grid: bool = False,
        added: Field | None = None,
    ) -> None:
        """A potential that is `added` has no part in `density_energy`."""
        self.precision, self.density_energy = precision, 0.0
        self.potential = Potential(Field.zero(space.grid, space.spin.density_components))
        for term in terms:
            energy, potential = term.potential(density)
            self.density_energy += energy
            if potential is not None:
                self.potential += potential
        if (centre := space.centre_of_inversion) is not None:
            # Atoms may miss their symmetric places by the tolerance. In real arithmetic, an odd part is not Hermitian.
            self.potential = replace(self.potential, field=self.potential.field.even_about(centre))
        if added is not None:
            self.potential += Potential(added)
        self._local = space.multiplier(self.potential.field, precision)
        self._rough = space.rough_multiplier(self.potential.field) if with_rough_grid else None
        prepared = [term.prepare(self.potential, precision) for term in terms]
        self._operators = [operators for operators in prepared if operators is not None]

    def resolves(self, accuracy: float) -> bool:
        return self.precision in (DOUBLE, precision_for(accuracy))

    def at(self, basis: AnyBasis, spin: int, more: Sequence[Action] = (), roughness: float = 0.0) -> "BlochHamiltonian":
        """H for one k-point and spin, with `more` operators. Corrections use the rough grid, given its `roughness`."""
        operators = [*(make(basis, spin) for make in self._operators), *more]
        return BlochHamiltonian(
            basis, spin, self._local, operators, (self._rough, roughness) if self._rough and roughness else None
        )


class BlochHamiltonian(Eigenproblem[Orbitals]):
    """The Hamiltonian of one k-point and spin."""

    def __init__(
        self,
        basis: AnyBasis,
        spin: int,
        local: AnyMultiplier,
        operators: Sequence[Diagonal | Action],
        rough: tuple[AnyMultiplier, float] | None,
    ) -> None:
        self.basis, self.spin, self.local, self.rough = basis, spin, local, rough
        if isinstance(basis, Basis):
            self.group = bands_in_a_group(basis.transform.band.size)
        self.diagonal = sum((op.values for op in operators if isinstance(op, Diagonal)), 0 * basis.kinetic_operator)
        self.actions = [op for op in operators if not isinstance(op, Diagonal)]
        self.augmented: WithOverlap | None = next((op for op in operators if isinstance(op, WithOverlap)), None)
        self.in_real_space = next((op for op in operators if isinstance(op, RealSpaceSeparable)), None)
        self.has_overlap = bool(self.augmented or (self.in_real_space and self.in_real_space.charges))

    def for_corrections(self) -> "BlochHamiltonian":
        if self.rough is None:
            return self
        rough = copy(self)
        (rough.local, rough.roughness), rough.rough = self.rough, None
        if self.in_real_space:
            rough.in_real_space = self.in_real_space.on_the_rough_grid()
            rough.actions = [rough.in_real_space if op is self.in_real_space else op for op in self.actions]
        return rough

    def apply(self, x: Orbitals, hx: Orbitals, sx: Orbitals) -> None:
        if self.in_real_space:
            assert isinstance(self.local, Multiplier)
            self.in_real_space.apply(self.diagonal, self.local.slab(self.spin, x.precision), x, hx, sx)
        else:
            self.local.apply(self.spin, x, hx, self.diagonal)
        for action in self.actions:
            if self.augmented and action is self.augmented:
                self.augmented.apply(x, hx, sx)
            elif action is not self.in_real_space:
                action(x, hx)

    def times(self, orbitals: Orbitals, levels: Array | None = None) -> Orbitals:
        """H ψ, or (H - εS) ψ with a level for each orbital."""
        result, overlapped = orbitals.empty_like(), orbitals.empty_like() if self.has_overlap else orbitals
        self.apply(orbitals, result, overlapped)
        if levels is not None:
            result.add(overlapped, -levels)
        return result

    def without_augmented_part(self, orbitals: Orbitals) -> Orbitals:
        """H ψ but for the operator `augmented`."""
        result = orbitals.empty_like()
        self.local.apply(self.spin, orbitals, result, self.diagonal)
        for action in self.actions:
            if action is not self.augmented:
                action(orbitals, result)
        return result

    def without_local_potential(self, orbitals: Orbitals, levels: Array) -> Orbitals:
        """The part of (H - εS) ψ that depends on k."""
        result = orbitals.diagonal_times(self.diagonal)
        for action in self.actions:
            action(orbitals, result)
        if self.has_overlap:
            result.add(self.overlap(orbitals), -levels)
        return result

    def overlap(self, x: Orbitals) -> Orbitals:
        if self.augmented is None:
            return self.in_real_space.overlap(x) if self.in_real_space else x
        result = x.empty_like()
        self.augmented.apply(x, None, result)
        return result

    @property
    def kinetic(self) -> Array | None:
        if not isinstance(self.basis, Basis):
            return None
        return np.tile(np.repeat(self.basis.kinetic.astype(np.float32), 2), self.basis.components)

    def preconditioner(self, bands: Orbitals) -> Preconditioner:
        if isinstance(self.basis, Basis):
            return super().preconditioner(bands)
        return self.basis.preconditioner(bands.kinetic_energies() / 2)

    def random(self, numbers: range, precision: DTypeLike) -> Orbitals:
        return Orbitals.random(self.basis, numbers, precision)
