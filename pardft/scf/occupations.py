"""Filling the levels with electrons."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pardft.arrays import Array
from pardft.scf.model import Model
from pardft.scf.smearing import gaussian_step
from pardft.timing import timed

_COUNT_TOLERANCE = 1e-11  # in filled bands


@dataclass(frozen=True, eq=False)
class Filling:
    fractions: Array  # (spins, k-points, bands), from 0 for empty to 1 for full
    weights: Array  # the electrons in each state, k-point weight included
    fermi_levels: Array  # (spins,); they differ if the moment is fixed. Without smearing, the highest occupied
    smearing_energy: float = 0.0  # -TS

    @property
    def fermi_level(self) -> float:
        occupied = self.weights.sum(axis=(1, 2)) > 1e-8
        return float(self.fermi_levels[occupied].max())


def _bisect(function: Callable[[float], float], low: float, high: float) -> float:
    """A root of a function that is negative at `low` and positive at `high`."""
    while abs(high - low) > 1e-14 * max(1, abs(low)):
        middle = (low + high) / 2
        low, high = (middle, high) if function(middle) < 0 else (low, middle)
    return (low + high) / 2


def fermi_level(
    levels: Array, weights: Array, filled: float, step: Callable[[Array], Array], width: float
) -> float:
    """The μ with Σ weights step((μ - levels) / width) = filled.

    Steps that overshoot give several solutions in a gap. The physical one is next to the Gaussian step's
    (dos Santos and Marzari, Phys. Rev. B 107, 195122 (2023)).
    """

    def excess(mu: float, step: Callable[[Array], Array] = step) -> float:
        return float(weights @ step((mu - levels) / width)) - filled

    low, high = levels.min() - 40 * width, levels.max() + 40 * width
    # In a gap the count is flat, so take the middle of the range in which it is right.
    bottom = _bisect(lambda mu: excess(mu, gaussian_step) + _COUNT_TOLERANCE, low, high)
    flat = excess(bottom + 1e-3 * width, gaussian_step) < _COUNT_TOLERANCE
    top = _bisect(lambda mu: excess(mu, gaussian_step) - _COUNT_TOLERANCE, bottom, high) if flat else bottom
    start = (bottom + top) / 2
    first = excess(start)
    distance = width / 16
    while abs(first) > 2 * _COUNT_TOLERANCE and distance < 2 * (high - low):
        for end in (start - np.sign(first) * distance, start + np.sign(first) * distance):
            if excess(end) * first <= 0:
                return _bisect(excess, *((start, end) if first < 0 else (end, start)))
        distance *= 1.3
    return start


@timed("occupations")
def fill(model: Model, levels: Array, k_weights: Array) -> Filling:
    """Occupy levels (spins, k-points, bands)."""
    capacity = np.broadcast_to(2 / model.spins * k_weights[:, None], levels.shape)
    if model.smearing is None:
        if model.occupations is None:
            rows = np.arange(levels.shape[2]) < np.round(model.filled_bands)[:, None]
        else:
            rows = model.occupations * model.spins / 2
        fractions = np.broadcast_to(rows[:, None], levels.shape).astype(float)
        highest = np.where(fractions > 0, levels, levels.min()).max(axis=(1, 2))
        return Filling(fractions, fractions * capacity, highest)

    def solve(spins: slice, filled: float) -> float:
        assert model.smearing is not None
        weights = np.broadcast_to(k_weights[:, None], levels[spins].shape).ravel()
        return fermi_level(levels[spins].ravel(), weights, filled, model.smearing.occupation, model.width)

    if model.total_moment is None:
        mu = np.full(model.spins, solve(slice(None), sum(model.filled_bands)))
    else:
        mu = np.array([solve(slice(spin, spin + 1), filled) for spin, filled in enumerate(model.filled_bands)])
    x = (mu[:, None, None] - levels) / model.width
    fractions = model.smearing.occupation(x)
    entropy = float(np.sum(capacity * model.smearing.entropy(x)))
    return Filling(fractions, fractions * capacity, mu, -model.width * entropy)


def band_gap(levels: Array, filling: Filling, k_weights: Array) -> float | None:
    """From the highest full to the lowest empty level: 0 for a metal, None if no empty band was computed."""
    full = filling.fractions > 0.5
    if full.all(axis=2).any() or not full.any():
        return None
    counts = full.sum(axis=2)
    whole_bands = abs(counts[:, 0].sum() - filling.fractions.sum(axis=(0, 2)) @ k_weights) < 1e-4
    if (counts != counts[:, :1]).any() or not whole_bands:
        return 0.0
    return max(0.0, float(levels[~full].min() - levels[full].max()))
