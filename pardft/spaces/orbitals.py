"""Blocks of orbitals (wavefunctions) in the basis of one k-point."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from pardft.arrays import Array
from pardft.linalg.vectors import Vectors
from pardft.spaces.basis import AnyBasis
from pardft.spaces.planewave.basis import Basis, plane_waves


class Channel(NamedTuple):
    """A spin and a k-point. It indexes arrays (spins, k-points, ...)."""

    spin: int
    k: int


@dataclass(frozen=True, eq=False)
class Orbitals(Vectors):
    """Coefficients (bands, this rank's share of each component). Methods that return numbers are collective."""

    basis: AnyBasis

    @property
    def waves(self) -> Basis:
        """The basis, for what only plane waves can do."""
        return plane_waves(self.basis)

    @property
    def scalars(self) -> Orbitals:
        """A view in which the two components of each spinor are orbitals of their own; or just these orbitals."""
        basis = self.basis.scalar
        return self if basis is self.basis else Orbitals(basis, self.coefficients.reshape(2 * len(self), len(basis)))

    def grouped(self, basis: AnyBasis) -> Orbitals:
        """The reverse of `scalars`."""
        return Orbitals(basis, self.coefficients.reshape(len(self) // basis.components, len(basis)))

    def with_each_spin(self, basis: AnyBasis) -> Orbitals:
        """In a basis of spinors, each of these functions with spin up and with spin down."""
        if basis.components == 1:
            return self
        spinors = Orbitals.zeros(basis, 2 * len(self), self.precision)
        spinors.scalars[::4] = spinors.scalars[3::4] = self
        return spinors

    def like(self, functions: Orbitals) -> Orbitals:
        """A view to take products with them: as `scalars`, unless they are spinors too."""
        return self if functions.basis.components == self.basis.components else self.scalars

    def for_scalars(self, values: Array) -> Array:
        """Values (..., bands), repeated for the components."""
        return values if self.basis.components == 1 else np.repeat(values, 2, axis=-1)

    def times(self, factors: Array) -> Orbitals:
        """With a factor for each plane wave (n,), or for each band (bands, 1)."""
        if factors.ndim == 1 and self.basis.components == 2:
            return self.scalars.times(factors).grouped(self.basis)
        return super().times(factors)

    @staticmethod
    def random(basis: AnyBasis, bands: range, precision: DTypeLike) -> Orbitals:
        """Smooth and normalised. The numbers do not depend on the layout."""
        if basis.components == 2:
            scalars = Orbitals.random(basis.scalar, range(2 * bands.start, 2 * bands.stop), precision)
            return scalars.grouped(basis).normalized()
        return Orbitals(basis, basis.random(bands)).astype(precision).normalized()

    @staticmethod
    def joined(blocks: Sequence[Orbitals]) -> Orbitals:
        return Orbitals(blocks[0].basis, np.concatenate([block.coefficients for block in blocks]))

    def gradient(self) -> Iterator[Orbitals]:
        """The derivatives along x, y and z."""
        return (self.times(1j * component) for component in self.waves.vectors)

    def diagonal_times(self, diagonal: Array) -> Orbitals:
        """For an operator such as the basis's `kinetic_operator`."""
        products = self.basis.diagonal_times(diagonal, self.scalars.coefficients)
        return Orbitals(self.basis.scalar, products).grouped(self.basis)

    def kinetic_energies(self) -> Array:
        return self.products(self.diagonal_times(self.basis.kinetic_operator)).astype(float)

    def add_density(self, weights: Array, slabs: Array, with_magnetization: bool = False) -> None:
        """Add Σ weight |ψ(r)|² to slabs (sets, planes, ny, nx), for each set of weights (sets, bands).

        `with_magnetization`, three more slabs take Σ weight ψ†σψ of the first set, along z, x and y.
        """
        weights = self.for_scalars(weights / self.basis.structure.volume)
        if with_magnetization:
            signed = weights[0] * np.resize([1, -1], weights.shape[1])
            weights = np.vstack([weights, signed, weights[0], signed])
        self.waves.transform.add_density(self.scalars.coefficients, weights, slabs, with_magnetization)


Blocks = dict[Channel, Orbitals]  # of one pool
# An operator: called with orbitals and a result, it adds its action on them to the result.
Action = Callable[[Orbitals, Orbitals], None]
