"""Interpolated bands on a fine grid, and the states that count at a temperature and a chemical potential."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pardft.arrays import Array
from pardft.crystal.kpoints import monkhorst_pack, stars
from pardft.crystal.structure import Structure
from pardft.crystal.symmetry import Symmetry
from pardft.crystal.tetrahedra import LINEAR, Tetrahedra

_EDGES = np.linspace(-14, 14, 57)  # of the energies about a metal's chemical potential, over kT
_MIDDLES = (_EDGES[1:] + _EDGES[:-1]) / 2
_DEPTH = 12  # kT, to which the carriers of an insulator are followed


def fermi(x: Array) -> Array:
    """The occupation at (ε - μ) / kT."""
    return np.exp(-np.logaddexp(0, x))


class FineGrid:
    def __init__(self, structure: Structure, symmetry: Symmetry, shape: tuple[int, ...]) -> None:
        self.structure, self.symmetry, self.shape = structure, symmetry, shape
        self.all = monkhorst_pack(shape, (0, 0, 0))
        self.member = stars(self.all, symmetry.on_k)
        self.firsts = np.unique(self.member, return_index=True)[1]
        self.points, self.weights = self.all.points[self.firsts], np.bincount(self.member) / len(self.member)

    @cached_property
    def tetrahedra(self) -> Tetrahedra:
        return Tetrahedra(LINEAR, self.structure.reciprocal, self.shape, self.member)

    def level_spacings(self, products: Array) -> Array:
        """How much a level changes from one point to the next, given v ⊗ v."""
        steps = self.structure.reciprocal / np.array(self.shape)[:, None] * np.array(self.structure.periodic)[:, None]
        return np.sqrt(np.abs(np.tensordot(products, steps.T @ steps, 2)))


class Samples(NamedTuple):
    """The nodes of a sum over the zone. In a metal, a state stands for several energies."""

    states: Array  # in the flattened levels
    energies: Array
    weights: Array  # with the electrons of a full band


class FineBands:
    """`levels` are (irreducible points, the bands of one spin and then of the other).

    A metal is integrated by tetrahedra. The few carriers of an insulator lie within a few points, between which
    straight lines would be far off, and there a plain sum converges much sooner.
    """

    def __init__(self, grid: FineGrid, levels: Array, capacity: float, is_filled: Array | None) -> None:
        """`is_filled` says for each band of an insulator whether it is."""
        self.grid, self.levels, self.capacity, self.is_filled = grid, levels, capacity, is_filled

    def _below(self, energies: Array) -> tuple[list[int], Array]:
        """The bands that these cut, and their weights (bands, energies, points) below each."""
        is_cut = (self.levels.min(axis=0) < energies[-1]) & (self.levels.max(axis=0) >= energies[0])
        cut = np.flatnonzero(is_cut).tolist()
        weights = [self.grid.tetrahedra.below(self.levels[:, band], energies) for band in cut]
        return cut, np.reshape(weights, (len(cut), len(energies), len(self.levels)))

    def electrons(self, potential: float, kt: float) -> float:
        """In these bands; or in an insulator, beyond those of the filled ones."""
        if self.is_filled is not None:
            signs = np.where(self.is_filled, -1, 1)
            return float(self.capacity * self.grid.weights @ fermi(signs * (self.levels - potential) / kt) @ signs)
        energies, shares = potential + kt * _MIDDLES, fermi(_MIDDLES) * fermi(-_MIDDLES)
        whole = np.count_nonzero(self.levels.max(axis=0) < energies[0])
        return float(self.capacity * (whole + self._below(energies)[1].sum(axis=(0, 2)) @ shares / shares.sum()))

    def chemical_potential(self, electrons: float, kt: float) -> float:
        return potential_for(lambda potential: self.electrons(potential, kt) - electrons, self.levels)

    def samples(self, potential: float, kt: float) -> Samples:
        if self.is_filled is not None:
            top, bottom = self.levels[:, self.is_filled].max(), self.levels[:, ~self.is_filled].min()
            is_near = (self.levels > min(top, potential) - _DEPTH * kt) & (
                self.levels < max(bottom, potential) + _DEPTH * kt
            )
            return Samples(
                np.flatnonzero(is_near), self.levels[is_near], self.capacity * self.grid.weights[is_near.nonzero()[0]]
            )
        cut, below = self._below(potential + kt * _EDGES)
        weights = np.diff(below, axis=1)
        band, energy, point = np.nonzero(weights > 1e-14)
        states = point * self.levels.shape[1] + np.array(cut, int)[band]
        return Samples(states, potential + kt * _MIDDLES[energy], self.capacity * weights[band, energy, point])


def potential_for(excess: Callable[[float], float], levels: Array) -> float:
    from scipy.optimize import brentq

    return float(brentq(excess, levels.min() - 1, levels.max() + 1, xtol=1e-10))


def side_by_side(of_spins: Sequence[Array]) -> Array:
    """Values (points, bands, ...) of each spin, in the order of `FineBands.levels`."""
    return np.concatenate(of_spins, axis=1)
