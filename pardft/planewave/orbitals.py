"""Blocks of orbitals, and their linear algebra."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from pardft.arrays import Array, as_real
from pardft.kernels import kernels
from pardft.planewave.basis import Basis
from pardft.planewave.sphere import miller_keys
from pardft.timing import timed

SINGLE, DOUBLE = np.dtype(np.complex64), np.dtype(np.complex128)


class Channel(NamedTuple):
    """A spin and a k-point. It indexes arrays (spins, k-points, ...)."""

    spin: int
    k: int


@dataclass(frozen=True, eq=False)
class Orbitals:
    """Functions in one basis. Every rank of the pool has its share of the coefficients of all of them.

    Methods that return numbers are collective over the pool. Slices are views.
    """

    basis: Basis
    coefficients: Array  # (bands, this rank's G), SINGLE or DOUBLE

    @staticmethod
    def empty(basis: Basis, count: int, precision: DTypeLike) -> Orbitals:
        return Orbitals(basis, np.empty((count, len(basis)), precision))

    @staticmethod
    def random(basis: Basis, bands: range, precision: DTypeLike) -> Orbitals:
        """Smooth and normalised. The numbers depend on the band and the Miller index, not on the layout."""
        bits = miller_keys(basis.miller).view(np.uint64) + (np.array(bands, np.uint64)[:, None] + 1 << 48)
        for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):  # the SplitMix64 hash
            bits ^= bits >> 31
            bits *= multiplier
        bits ^= bits >> 31
        values = bits.view(np.int32).astype(np.float32).view(SINGLE) * (2.0**-31 / (1 + basis.kinetic**2)).astype("f")
        if basis.real:
            values.imag[:, ~basis.miller.any(axis=0)] = 0
        return Orbitals(basis, values).astype(precision).normalized()

    def __len__(self) -> int:
        return len(self.coefficients)

    def __getitem__(self, bands: slice | Array) -> Orbitals:
        return Orbitals(self.basis, self.coefficients[bands])

    def __setitem__(self, bands: slice, other: Orbitals) -> None:
        self.coefficients[bands] = other.coefficients

    @property
    def precision(self) -> np.dtype:
        return self.coefficients.dtype

    @property
    def _rows(self) -> Array:
        return as_real(self.coefficients) if self.basis.real else self.coefficients

    def times(self, factors: Array) -> Orbitals:
        """With a factor for each plane wave (n,), or for each function (bands, 1)."""
        return Orbitals(self.basis, self.coefficients * factors.astype(self.precision))

    def gradient(self) -> Iterator[Orbitals]:
        """The derivatives along x, y and z."""
        return (self.times(1j * component) for component in self.basis.vectors)

    def astype(self, precision: DTypeLike) -> Orbitals:
        return Orbitals(self.basis, self.coefficients.astype(precision, copy=False))

    @timed("dense algebra")
    def overlap(self, other: Orbitals) -> Array:
        """The matrix ⟨self_i|other_j⟩."""
        return self.basis.comm.sum(kernels.inner_products(self._rows, other._rows))

    @timed("dense algebra")
    def combine(self, matrix: Array, out: Orbitals | None = None, add: bool = False) -> Orbitals:
        """The functions Σ_i self_i matrix_ij, written or added to `out` if that is given."""
        out = Orbitals.empty(self.basis, matrix.shape[1], self.precision) if out is None else out
        kernels.combine(self._rows, np.ascontiguousarray(matrix, self._rows.dtype), out._rows, add)
        return out

    def add(self, other: Orbitals, factors: Array | None = None) -> None:
        """Add the other functions, each times a real factor, in place."""
        mine, others = as_real(self.coefficients), as_real(other.coefficients)
        mine += others if factors is None else others * factors[:, None].astype(others.dtype)

    def expectation(self, diagonal: Array) -> Array:
        """⟨ψ|diagonal|ψ⟩ of each function, for an operator that is diagonal in G."""
        rows = as_real(self.coefficients)
        return self.basis.comm.sum((rows * rows) @ np.repeat(diagonal, 2).astype(rows.dtype)).astype(float)

    def products(self, other: Orbitals) -> Array:
        """Re ⟨self_i|other_i⟩."""
        return self.basis.comm.sum(np.vecdot(as_real(self.coefficients), as_real(other.coefficients)))

    def normalized(self) -> Orbitals:
        rows = as_real(self.coefficients) / np.sqrt(self.products(self) + 1e-30)[:, None]
        return Orbitals(self.basis, rows.view(self.precision))

    def orthonormalized(self) -> Orbitals:
        """By Gram and Schmidt, through Cholesky's factors; for functions that are far from dependent."""
        overlap = self.overlap(self)
        return self.combine(self.basis.comm.decide(lambda: np.linalg.inv(np.linalg.cholesky(overlap)).conj().T))

    def momentum_distribution(self, weights: Array) -> Array:
        """Σ weight |c(G)|² on this rank's G."""
        return (weights @ as_real(self.coefficients) ** 2).reshape(-1, 2).sum(axis=1)

    def add_density(self, weights: Array, slabs: Array) -> None:
        """Add Σ weight |ψ(r)|² to slabs (sets, planes, ny, nx), for each set of weights (sets, bands)."""
        self.basis.transform.add_density(self.coefficients, weights / self.basis.structure.volume, slabs)
