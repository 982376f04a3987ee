"""A dense grid of k-points, and integrals over it that are resolved in energy."""

import numpy as np

from pardft.arrays import Array
from pardft.crystal.kpoints import irreducible, monkhorst_pack, stars, with_time_reversal
from pardft.crystal.tetrahedra import CORRECTED, LINEAR, METHODS, Tetrahedra
from pardft.errors import InputError
from pardft.io.schema import DosKeys
from pardft.scf.smearing import SMEARINGS
from pardft.tasks.build import MOST_KPOINTS
from pardft.tasks.plan import Plan, completes_kpoints

_MOST_ENERGIES = 100_000
_WEIGHTS_AT_ONCE = 2_000_000


class Zone:
    """`keys` are those of the section `name`."""

    def __init__(self, plan: Plan, keys: DosKeys, name: str, span: float) -> None:
        """`span` is a rough range of the energies."""
        structure, self.keys = plan.model.structure, keys
        self.energies = (span + 10 * keys.width) / keys.step  # roughly
        if self.energies > _MOST_ENERGIES:
            where = plan.source.where(f"{name}.step")
            raise InputError(f"{where}: that makes over {_MOST_ENERGIES} energies; use a larger step")
        grid = keys.grid or (plan.kpoints.grid and tuple(n if n == 1 else 2 * n for n in plan.kpoints.grid))
        if grid and np.prod(grid, dtype=float) > MOST_KPOINTS:
            raise InputError(f"{plan.source.where(f'{name}.grid')}: over {MOST_KPOINTS} k-points; use a coarser grid")
        kpoints = monkhorst_pack(grid, keys.shift) if grid else plan.kpoints
        if not grid and completes_kpoints(plan.settings):  # a list stands for its rotated copies too
            kpoints = plan.discretization.kpoints
        rotations = with_time_reversal(plan.discretization.symmetry.rotations)
        self.kpoints, self.grid = irreducible(kpoints, rotations), grid
        self.method = keys.method or (CORRECTED if grid and max(grid) > 1 else "gaussian")
        self.tetrahedra = None
        if self.method in METHODS:
            # Blöchl's correction moves weight between k-points, for sums up to the Fermi level; a spectrum has no use
            # for it.
            method = LINEAR if self.method == CORRECTED else self.method
            try:
                self.tetrahedra = Tetrahedra(method, structure.reciprocal, grid, stars(kpoints, rotations))
            except InputError as error:
                raise InputError(f"{plan.source.where(f'{name}.method')}: {error}") from None

    def describe(self, bands: int) -> dict[str, str]:
        """For the log."""
        grid = f" on a grid of {list(self.grid)}" if self.grid else ""
        return {"Method": self.method + grid, "Levels": f"{bands} bands at {len(self.kpoints)} k-points"}

    @property
    def bytes(self) -> float:
        """Of the tetrahedra, and of the weights that `density` works on at once."""
        weights = min(_WEIGHTS_AT_ONCE, len(self.kpoints) * self.energies)
        return 16 * weights + (0 if self.tetrahedra is None else 1500 * np.prod(self.grid or 0))

    @property
    def margin(self) -> float:
        """How far a level's weight spreads beyond the range of its band."""
        return 2 * self.keys.step + (0 if self.tetrahedra else 5 * self.keys.width)

    def edges(self, low: float, high: float) -> Array:
        """Of bins of the energy whose middles are multiples of the step."""
        step = self.keys.step
        return step * (np.arange(np.floor(low / step), np.ceil(high / step) + 2) - 0.5)

    def density(self, band: Array, values: Array, edges: Array) -> Array:
        """The mean over each bin (bins, columns) of ∫ δ(E - band) values, for a band (k,) and values (k, columns)."""
        result, step = np.zeros((len(edges) - 1, values.shape[1])), edges[1] - edges[0]
        spread = self.margin + (np.ptp(band) if self.tetrahedra and self.tetrahedra.quadratic else 0)
        first, end = np.searchsorted(edges, [band.min() - 4 * spread, band.max() + 4 * spread])
        at_once = max(_WEIGHTS_AT_ONCE // len(band), 2)
        for start in range(max(first - 1, 0), min(end, len(result)), at_once):
            part = edges[start : min(start + at_once, end) + 1]
            if self.tetrahedra:
                below = self.tetrahedra.below(band, part)
            else:
                below = (
                    SMEARINGS[self.method].occupation((part[:, None] - band) / self.keys.width) * self.kpoints.weights
                )
            result[start : start + len(part) - 1] = np.diff(below @ values, axis=0) / step
        return result
