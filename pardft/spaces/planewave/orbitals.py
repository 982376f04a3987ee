"""Blocks of orbitals (wavefunctions) in the plane waves of one k-point."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from pardft.arrays import Array, as_real
from pardft.fields.sphere import miller_keys
from pardft.linalg.vectors import SINGLE, Vectors
from pardft.spaces.planewave.basis import Basis


class Channel(NamedTuple):
    """A spin and a k-point. It indexes arrays (spins, k-points, ...)."""

    spin: int
    k: int


@dataclass(frozen=True, eq=False)
class Orbitals(Vectors):
    """Coefficients (bands, this rank's G). Methods that return numbers are collective over the pool."""

    basis: Basis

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

    @staticmethod
    def joined(blocks: Sequence[Orbitals]) -> Orbitals:
        return Orbitals(blocks[0].basis, np.concatenate([block.coefficients for block in blocks]))

    def gradient(self) -> Iterator[Orbitals]:
        """The derivatives along x, y and z."""
        return (self.times(1j * component) for component in self.basis.vectors)

    def momentum_distribution(self, weights: Array) -> Array:
        """Σ weight |c(G)|² on this rank's G."""
        return (weights @ as_real(self.coefficients) ** 2).reshape(-1, 2).sum(axis=1)

    def add_density(self, weights: Array, slabs: Array) -> None:
        """Add Σ weight |ψ(r)|² to slabs (sets, planes, ny, nx), for each set of weights (sets, bands)."""
        self.basis.transform.add_density(self.coefficients, weights / self.basis.structure.volume, slabs)


# An operator: called with orbitals and a result, it adds its action on them to the result.
Action = Callable[[Orbitals, Orbitals], None]
