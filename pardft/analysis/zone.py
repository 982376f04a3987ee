"""Integrals over the Brillouin zone that are resolved in energy."""

from dataclasses import dataclass

import numpy as np

from pardft.arrays import Array
from pardft.crystal.kpoints import KPoints
from pardft.crystal.tetrahedra import Tetrahedra
from pardft.model.smearing import SMEARINGS

_WEIGHTS_AT_ONCE = 2_000_000  # which bounds their memory


@dataclass(frozen=True, eq=False)
class Zone:
    kpoints: KPoints  # irreducible
    grid: tuple[int, ...] | None  # that they come from
    method: str  # of tetrahedra, or a smearing
    tetrahedra: Tetrahedra | None
    width: float  # of a smearing
    step: float  # between the energies

    def bytes(self, energies: float) -> float:
        """Of the tetrahedra, and of the weights that `density` works on at once for so many energies."""
        weights = min(_WEIGHTS_AT_ONCE, len(self.kpoints) * energies)
        return 16 * weights + (0 if self.tetrahedra is None else 1500 * np.prod(self.grid or 0))

    @property
    def margin(self) -> float:
        """How far a level's weight spreads beyond the range of its band."""
        return 2 * self.step + (0 if self.tetrahedra else 5 * self.width)

    def edges(self, low: float, high: float) -> Array:
        """Of bins of the energy whose middles are multiples of the step."""
        step = self.step
        return step * (np.arange(np.floor(low / step), np.ceil(high / step) + 2) - 0.5)

    def density(self, band: Array, values: Array, edges: Array) -> Array:
        """The mean over each bin (bins, columns) of ∫ δ(E - band) values, for a band (k,) and values (k, columns)."""
        result, step = np.zeros((len(edges) - 1, values.shape[1])), edges[1] - edges[0]
        spread = self.margin + (np.ptp(band) if self.tetrahedra and self.tetrahedra.overshoots else 0)
        first, end = np.searchsorted(edges, [band.min() - 4 * spread, band.max() + 4 * spread])
        at_once = max(_WEIGHTS_AT_ONCE // len(band), 2)
        for start in range(max(first - 1, 0), min(end, len(result)), at_once):
            part = edges[start : min(start + at_once, end) + 1]
            if self.tetrahedra:
                below = self.tetrahedra.below(band, part)
            else:
                x = (part[:, None] - band) / self.width
                below = SMEARINGS[self.method].occupation(x) * self.kpoints.weights
            result[start : start + len(part) - 1] = np.diff(below @ values, axis=0) / step
        return result
