"""Levels that are equal within a tolerance."""

import numpy as np

from pardft.arrays import Array


def degenerate_sets(levels: Array, tolerance: float) -> Array:
    """The number of each one's set, from 0, for levels that are in order along the last axis."""
    return np.cumsum(np.abs(np.diff(levels, prepend=levels[..., :1])) > tolerance, axis=-1)


def averaging(levels: Array, tolerance: float) -> Array:
    """The matrices (..., levels, levels) that give each level the mean over its set."""
    sets = degenerate_sets(levels, tolerance)
    together = sets[..., None] == sets[..., None, :]
    return together / together.sum(axis=-1, keepdims=True)
