"""What discretises orbitals: the bases of all k-points, spread over the ranks. Fields are on an FFT grid in any."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from copy import copy
from typing import Self

import numpy as np

from pardft.arrays import Array, even_bounds, share
from pardft.crystal.kpoints import KPoints
from pardft.crystal.structure import Structure
from pardft.crystal.symmetry import Symmetry
from pardft.fields.field import Field
from pardft.fields.grid import Grid
from pardft.fields.symmetrize import Symmetrizer
from pardft.model.spin import NONCOLLINEAR, Spin
from pardft.spaces.basis import AnyBasis
from pardft.spaces.orbitals import Channel, Orbitals

_NEGLIGIBLE_WEIGHT = 1e-15  # below the rounding of a density

# This pool's orbitals with their weights: the electrons in each, times the weight of the k-point.
Occupied = dict[Channel, tuple[Orbitals, Array]]


def deal_channels(kpoints: int, spins: int, pools: int, pool: int) -> list[Channel]:
    """A pool's channels. Neighbouring k-points cost alike, so they go to different pools; spins stay together."""
    order = [Channel(spin, k) for first in range(pools) for k in range(first, kpoints, pools) for spin in range(spins)]
    return order[share(even_bounds(len(order), pools), pool)]


def occupied_count(weights: Array) -> int:
    """How many bands there are up to the last that matters, for weights (..., bands)."""
    return max((np.abs(weights) > _NEGLIGIBLE_WEIGHT).nonzero()[-1].tolist(), default=-1) + 1


def occupied(orbitals: Mapping[Channel, Orbitals], weights: Array) -> Occupied:
    """The orbitals that have any of the weights (spins, k-points, bands)."""
    counts = {channel: occupied_count(weights[channel]) for channel in orbitals}
    return {channel: (orbitals[channel][:count], weights[channel][:count]) for channel, count in counts.items()}


class AnyMultiplier(ABC):
    """A local potential, ready to act on orbitals."""

    @abstractmethod
    def apply(self, spin: int, orbitals: Orbitals, result: Orbitals, diagonal: Array | None = None) -> None:
        """Write (potential + diagonal) ψ, for a diagonal such as the basis's `kinetic_operator`."""

    def times(self, spin: int, orbitals: Orbitals) -> Orbitals:
        result = orbitals.empty_like()
        self.apply(spin, orbitals, result)
        return result


class Space(ABC):
    """`grid` is that of densities and potentials, and `bases` are those of this pool's channels."""

    def __init__(self, grid: Grid, kpoints: KPoints, symmetry: Symmetry, spin: Spin) -> None:
        self.grid, self.symmetry, self.spin, self.ranks = grid, symmetry, spin, grid.ranks
        self._symmetrize = Symmetrizer(grid, symmetry)
        self._symmetrize_vector = Symmetrizer(grid, symmetry, axial=True) if spin is NONCOLLINEAR else None
        self._sample(kpoints)

    def _sample(self, kpoints: KPoints, may_be_real: bool = True) -> None:
        self.kpoints, self.is_real = kpoints, may_be_real and kpoints.is_gamma and not self.spin.has_spinors
        channels = deal_channels(len(kpoints), self.spin.channels, self.ranks.layout.k, self.ranks.pool_index)
        at_k = {k: self.basis_at(kpoints.points[k], self.is_real) for k in {channel.k for channel in channels}}
        self.bases = {channel: at_k[channel.k] for channel in channels}

    @property
    def centre_of_inversion(self) -> Array | None:
        """About which orbitals are to have real coefficients."""
        return None

    def sampled_at(self, kpoints: KPoints, may_be_real: bool = True) -> Self:
        space = copy(self)
        space._sample(kpoints, may_be_real)
        return space

    def moved(self, structure: Structure) -> Self:
        """The same coefficients for other positions or a slightly strained cell, of the same symmetry."""
        space = self._with_bases(lambda basis: basis.moved(structure))
        space.grid = self.grid.moved(structure)
        return space

    def boosted(self, vector_potential: Array) -> Self:
        """The same coefficients with p + A in place of every momentum p, for a Cartesian A."""
        shift = self.grid.structure.cell @ vector_potential / (2 * np.pi)
        return self._with_bases(lambda basis: basis.moved(basis.structure, basis.k + shift))

    def _with_bases(self, successor: Callable[[AnyBasis], AnyBasis]) -> Self:
        space, bases = copy(self), {basis: successor(basis) for basis in dict.fromkeys(self.bases.values())}
        space.bases = {channel: bases[basis] for channel, basis in self.bases.items()}
        return space

    def symmetric(self, field: Field) -> Field:
        """The symmetric part of a field on `grid`. Collective."""
        rows = field.coefficients
        if self._symmetrize_vector and len(rows) == 4:
            return Field(self.grid, np.vstack([self._symmetrize(rows[:1]), self._symmetrize_vector(rows[1:])]))
        return Field(self.grid, np.vstack([self._symmetrize(row[None]) for row in rows]))

    def collect(self, values: Mapping[Channel, Array], bands: int) -> Array:
        """Every pool's values as one array (spins, k-points, bands) on every rank. Short rows end with zeros."""
        table = np.zeros((self.spin.channels, len(self.kpoints), bands))
        if self.ranks.pool.is_root:
            for channel, row in values.items():
                table[channel][: len(row)] = row
        return self.ranks.world.sum(table)

    @abstractmethod
    def basis_at(self, k: Array, real: bool = False) -> AnyBasis: ...

    @abstractmethod
    def taken_over(self, orbitals: Orbitals, basis: AnyBasis) -> Orbitals | None:
        """In one of this space's bases, orbitals of the same pool and k-point from another; None if they do not fit."""

    @abstractmethod
    def multiplier(self, potential: Field, precision: np.dtype) -> AnyMultiplier:
        """It acts in single precision, and in double too if that is the `precision`. Collective."""

    def rough_multiplier(self, potential: Field) -> AnyMultiplier | None:
        """A cheaper one for the eigensolver's corrections, if there is any. Collective."""
        return None

    @abstractmethod
    def squares(self, orbitals: Mapping[Channel, Orbitals], weights: Array) -> list[Field]:
        """Σ weight |ψ|², symmetrised, for each set of weights (sets, spins, k-points, bands). Collective."""
