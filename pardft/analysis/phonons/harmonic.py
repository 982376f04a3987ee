"""Sums over the phonons of a mesh of wave vectors: their density of states, and the harmonic crystal's thermodynamics.

Frequencies (q, modes) and temperatures are energies, in hartree.
"""

from typing import NamedTuple

import numpy as np

from pardft.arrays import Array
from pardft.crystal.tetrahedra import Tetrahedra
from pardft.kernels import kernels
from pardft.units import WAVENUMBER

_SOFTEST = 1 * WAVENUMBER  # lower modes, and unstable ones, are left out of the thermodynamics
_BINS = 400  # up to the highest frequency
_BINS_IN_A_WIDTH = 4  # of the Gaussian, where there are no tetrahedra
_WEIGHTS_AT_ONCE = 1_000_000


class Thermodynamics(NamedTuple):
    """Of one cell, at each temperature. Entropy and heat capacity are in units of Boltzmann's constant."""

    free_energies: Array
    entropies: Array
    heat_capacities: Array


def thermodynamics(frequencies: Array, weights: Array, temperatures: Array) -> Thermodynamics:
    stable = frequencies > _SOFTEST
    quanta, counts = frequencies[stable], np.broadcast_to(weights[:, None], frequencies.shape)[stable]
    zero_point = counts @ quanta / 2
    rows = []
    for temperature in temperatures:
        x = quanta / max(temperature, 1e-3 * _SOFTEST)
        boltzmann = np.exp(-x)
        phonons, logarithm = boltzmann / (1 - boltzmann), np.log1p(-boltzmann)
        free_energy = zero_point + temperature * counts @ logarithm
        rows.append([free_energy, counts @ (x * phonons - logarithm), counts @ (x**2 * phonons * (1 + phonons))])
    return Thermodynamics(*np.transpose(rows))


def density_of_states(
    frequencies: Array, shares: Array, weights: Array, tetrahedra: Tetrahedra | None
) -> tuple[Array, Array]:
    """The middles of bins; and for each of the `shares` (q, modes, n), the mean modes for each unit of frequency."""
    step = max(np.abs(frequencies).max(), _SOFTEST) / _BINS
    width = _BINS_IN_A_WIDTH * step
    edges = np.arange(frequencies.min() - 5 * width, frequencies.max() + 5 * width, step)
    below = np.zeros((len(edges), shares.shape[2]))
    for part in np.array_split(np.arange(len(edges)), 1 + len(edges) * len(weights) // _WEIGHTS_AT_ONCE):
        for branch, of_branch in zip(frequencies.T, shares.swapaxes(0, 1), strict=True):
            if tetrahedra:
                below[part] += tetrahedra.below(branch, edges[part]) @ of_branch
            else:
                below[part] += (
                    kernels.erfc((branch - edges[part, None]) / (np.sqrt(2) * width)) * weights @ of_branch / 2
                )
    return edges[1:] - step / 2, np.diff(below.T) / step
