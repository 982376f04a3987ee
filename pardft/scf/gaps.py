"""Band edges."""

from typing import NamedTuple

import numpy as np

from pardft.arrays import Array


class Edges(NamedTuple):
    """Each is (spin, k-point, band)."""

    valence: tuple[int, ...]
    conduction: tuple[int, ...]
    direct: tuple[int, ...]  # the valence state of the least gap at one k-point and spin


def filled_counts(fractions: Array) -> Array:
    """For each spin of an insulator, how many bands are full."""
    return (fractions[:, 0] > 0.5).sum(axis=1)


def band_edges(levels: Array, counts: Array) -> Edges | None:
    """Of levels (spins, k-points, bands) of which `counts` are full for each spin. None if the bands overlap."""
    full = np.broadcast_to(np.arange(levels.shape[2]) < counts[:, None, None], levels.shape)
    if full.all(axis=2).any() or levels[full].max() >= levels[~full].min():
        return None
    steps = np.where(full[..., :-1] & ~full[..., 1:], np.diff(levels), np.inf)
    # Of degenerate places the first is taken, whatever the rounding.
    places = [np.where(full, -levels, np.inf), np.where(full, np.inf, levels), steps]
    return Edges(*(tuple(np.argwhere(values < values.min() + 1e-6)[0].tolist()) for values in places))
