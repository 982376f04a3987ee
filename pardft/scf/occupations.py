"""Filling the levels with electrons."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pardft.arrays import Array
from pardft.crystal.tetrahedra import Tetrahedra
from pardft.model.model import Model
from pardft.model.smearing import gaussian_step
from pardft.timing import timed

_COUNT_TOLERANCE = 1e-11  # in filled bands
_BISECTION_TOLERANCE = 1e-10  # electrons
_GAP_EXCESS = 1e-3  # filled bands; a count that is missed by no more, over a whole width, means a gap
_TOP_BAND_LIMIT = 1e-4  # occupation; the bands that are left out then cost under 0.1 meV


@dataclass(frozen=True, eq=False)
class Filling:
    fractions: Array  # (spins, k-points, bands), from 0 for empty to 1 for full
    weights: Array  # the electrons in each state, k-point weight included
    fermi_levels: Array  # (spins,); they differ if the moment is fixed. Without smearing, the highest occupied
    smearing_energy: float = 0.0  # -TS

    @property
    def needs_more_bands(self) -> bool:
        """With smearing: whether the top band is occupied somewhere, so that those above it may be too."""
        return bool(np.abs(self.fractions[..., -1]).max() > _TOP_BAND_LIMIT)

    @property
    def filled_counts(self) -> Array:
        """For each spin of an insulator, how many bands are full."""
        return (self.fractions[:, 0] > 0.5).sum(axis=1)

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


def fermi_level(levels: Array, weights: Array, filled: float, step: Callable[[Array], Array], width: float) -> float:
    """The μ with Σ weights step((μ - levels) / width) = filled.

    Steps that overshoot give spurious solutions at the edges of a gap. The physical one is next to the Gaussian
    step's (dos Santos and Marzari, Phys. Rev. B 107, 195122 (2023)); in a gap it may miss the count by a little.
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
        if distance > width and abs(first) < _GAP_EXCESS:
            break
        for end in (start - np.sign(first) * distance, start + np.sign(first) * distance):
            if excess(end) * first <= 0:
                return _bisect(excess, *((start, end) if first < 0 else (end, start)))
        distance *= 1.3
    return start


def _first_bisection(levels: Array, weights: Array, filled: float, model: Model) -> float | None:
    """The first point of pw.x's bisection at which the count is right. In a gap, any such point is a Fermi level."""
    assert model.smearing is not None
    low, high = levels.min() - 10 * model.width, levels.max() + 10 * model.width
    tolerance = _BISECTION_TOLERANCE / model.spin.band_capacity
    while high - low > 1e-3 * model.width:
        mu = (low + high) / 2
        x = (mu - levels) / model.width
        excess = np.sum(weights * gaussian_step(x)) - filled
        if abs(excess) < tolerance:
            return float(mu) if abs(np.sum(weights * model.smearing.occupation(x)) - filled) < tolerance else None
        low, high = (mu, high) if excess < 0 else (low, mu)
    return None


@timed("occupations")
def fill(model: Model, levels: Array, k_weights: Array, tetrahedra: Tetrahedra | None = None) -> Filling:
    """Occupy levels (spins, k-points, bands)."""
    capacity = np.broadcast_to(model.spin.band_capacity * k_weights[:, None], levels.shape)
    if not model.free_occupations:
        rows: Array
        if model.occupations is None:
            rows = np.arange(levels.shape[2]) < np.round(model.filled_bands)[:, None]
        else:
            rows = model.occupations / model.spin.band_capacity
        fractions = np.broadcast_to(rows[:, None], levels.shape).astype(float)
        highest = np.where(fractions > 0, levels, levels.min()).max(axis=(1, 2))
        return Filling(fractions, fractions * capacity, highest)

    if model.total_moment is None:
        groups = [(slice(None), sum(model.filled_bands))]
    else:
        groups = [(slice(spin, spin + 1), filled) for spin, filled in enumerate(model.filled_bands)]
    fractions, mu, entropy = np.empty_like(levels), np.empty(len(levels)), 0.0
    for spins, filled in groups:
        if model.smearing is None:
            assert tetrahedra is not None
            mu[spins], fractions[spins] = tetrahedra.fill(levels[spins], filled)
            continue
        weights = np.broadcast_to(k_weights[:, None], levels[spins].shape)
        mu[spins] = fermi_level(levels[spins].ravel(), weights.ravel(), filled, model.smearing.occupation, model.width)
        if model.bisects_gaps and (found := _first_bisection(levels[spins], weights, filled, model)) is not None:
            mu[spins] = found
        x = (mu[spins, None, None] - levels[spins]) / model.width
        smeared, whole = model.smearing.occupation(x), x > 0
        # Where the count is missed, in a gap, the tails are scaled down until it is right.
        missed, in_tails = np.sum(weights * smeared) - filled, np.sum(weights * (smeared - whole))
        share = 1 - missed / in_tails if 10 * _COUNT_TOLERANCE < abs(missed) <= 2 * abs(in_tails) else 1.0
        fractions[spins] = whole + share * (smeared - whole)
        entropy += share * float(np.sum(capacity[spins] * model.smearing.entropy(x)))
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
