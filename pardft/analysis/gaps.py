"""Band edges and gaps."""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np

from pardft.arrays import Array
from pardft.crystal.paths import names_of
from pardft.crystal.structure import Structure
from pardft.storage.records import Result
from pardft.units import EV


@dataclass
class BandEdge(Result):
    energy: Annotated[float, EV]
    kpoint: Array
    label: str | None
    spin: int


@dataclass
class Gaps(Result):
    gap: Annotated[float, EV]
    valence_maximum: BandEdge
    conduction_minimum: BandEdge
    direct_gap: BandEdge  # whose energy is the gap


class _Edges(NamedTuple):
    """Each is (spin, k-point, band)."""

    valence: tuple[int, ...]
    conduction: tuple[int, ...]
    direct: tuple[int, ...]  # the valence state of the least gap at one k-point and spin


def band_edges(levels: Array, counts: Array) -> _Edges | None:
    """Of levels (spins, k-points, bands) of which `counts` are full for each spin. None if the bands overlap."""
    full = np.broadcast_to(np.arange(levels.shape[2]) < counts[:, None, None], levels.shape)
    if full.all(axis=2).any() or levels[full].max() >= levels[~full].min():
        return None
    steps = np.where(full[..., :-1] & ~full[..., 1:], np.diff(levels), np.inf)
    # Of degenerate places the first is taken, whatever the rounding.
    places = [np.where(full, -levels, np.inf), np.where(full, np.inf, levels), steps]
    return _Edges(*(tuple(np.argwhere(values < values.min() + 1e-6)[0].tolist()) for values in places))


def gaps_of(structure: Structure, points: Array, levels: Array, counts: Array, scissor: float = 0.0) -> Gaps | None:
    """As `band_edges`, for levels at these points, whose empty bands are raised by the `scissor`."""
    edges = band_edges(levels, counts)
    if edges is None:
        return None
    names = names_of(structure, points)

    def edge(energy: float, state: tuple[int, ...]) -> BandEdge:
        spin, k, _ = state
        return BandEdge(energy, points[k], names.get(k), spin)

    spin, k, band = edges.direct
    top, bottom = levels[edges.valence], levels[edges.conduction] + scissor
    direct = levels[spin, k, band + 1] - levels[spin, k, band] + scissor
    return Gaps(bottom - top, edge(top, edges.valence), edge(bottom, edges.conduction), edge(direct, edges.direct))
