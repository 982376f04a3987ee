"""The electron-phonon coupling between Wannier functions, from coarse grids to any k and q.

Giustino, Cohen and Louie, Phys. Rev. B 76, 165108 (2007). The field of a polar phonon has no finite range, and is taken
out before and put back after: Verdi and Giustino, Phys. Rev. Lett. 115, 176401 (2015), and for sheets Sohier, Calandra
and Mauri, Phys. Rev. B 94, 085415 (2016).
"""

import numpy as np

from pardft.analysis.phonons.gamma import Polar
from pardft.analysis.phonons.sheets import PolarSheet
from pardft.analysis.wannier.hoppings import between
from pardft.arrays import Array
from pardft.crystal.kpoints import monkhorst_pack
from pardft.crystal.neighbours import Images, grid_cells
from pardft.crystal.structure import Structure
from pardft.linalg.vectors import SINGLE
from pardft.timing import timed

_SMOOTHING, _REACH = 1.3, 3.2  # bohr, of the dipoles' Gaussians; and of the wave vectors, times that


def long_range(structure: Structure, polar: Polar | PolarSheet, centres: Array, points: Array) -> Array:
    """The potential (points, 3N, functions) that each displacement's dipoles make at each centre."""
    counts = (
        np.ceil(_REACH / _SMOOTHING * np.linalg.norm(structure.cell, axis=1) / (2 * np.pi) + 0.5) * structure.periodic
    )
    cells, total = grid_cells(tuple(2 * counts.astype(int) + 1)) - counts, []
    for some in np.array_split(points - np.round(points), 1 + len(points) * len(cells) // 50_000):
        waves = (some[:, None] + cells) @ structure.reciprocal @ structure.along_periodic
        squares = np.vecdot(waves, waves)
        kept = (squares * _SMOOTHING**2 < _REACH**2).any(axis=0)
        waves, squares = waves[:, kept], squares[:, kept]
        if isinstance(polar, Polar):
            screened = structure.volume * np.vecdot(waves, waves @ polar.dielectric) / (4 * np.pi)
        else:
            area = structure.volume / structure.heights[structure.is_open][0]
            screened = area * np.sqrt(squares) / (2 * np.pi) + np.vecdot(waves, waves @ polar.polarizability)
        kernel = 1j * np.exp(-squares * _SMOOTHING**2) / np.where(squares > 1e-20, screened, np.inf)
        charges = np.tensordot(waves, polar.born, (2, 1)) * np.exp(-1j * waves @ structure.positions.T)[..., None]
        total.append(charges.reshape(*kernel.shape, -1).mT @ (kernel[..., None] * np.exp(1j * waves @ centres.T)))
    return np.concatenate(total)


class Coupling:
    """⟨m 0|∂H/∂u(R_p)|n R_e⟩, with each cell at its image nearest to the function m."""

    @timed("interpolating the coupling")
    def __init__(
        self,
        structure: Structure,
        centres: Array,
        polar: Polar | PolarSheet | None,
        k_grid: tuple[int, ...],
        q_grid: tuple[int, ...],
        elements: Array,
    ) -> None:
        """`elements` (functions, functions, k-points, q-points, 3N) are overwritten."""
        from scipy.fft import fftn

        self.structure, self.centres, self.polar, count = structure, centres, polar, len(centres)
        if polar:
            fields = self.long_range(monkhorst_pack(q_grid, (0, 0, 0)).points)
            elements[np.arange(count), np.arange(count)] -= fields.transpose(2, 0, 1)[:, None]
        for row in elements:
            row[:] = fftn(row.reshape(count, *k_grid, *q_grid, -1), axes=range(1, 7), norm="forward").reshape(row.shape)
        self._on_cells, self._electrons = elements, Images.of(structure, k_grid, between(centres))
        self.phonons = Images.of(structure, q_grid, (structure.positions[:, None] - centres).reshape(-1, 3))
        by_atom = self.phonons.weights.reshape(-1, len(structure.species), count)
        self._phonon_weights = np.repeat(by_atom, 3, 1).astype(np.float32)

    def long_range(self, points: Array) -> Array:
        assert self.polar is not None
        return long_range(self.structure, self.polar, self.centres, points).astype(SINGLE)

    def from_points(self, points: Array) -> Array:
        """(points, the images of `phonons`, 3N, final functions, initial ones), without the long range."""
        images, (count, _, cells, wave_vectors, moves) = self._electrons, self._on_cells.shape
        order = np.argsort(images.origins, kind="stable")
        weighted = images.weights.T[:, None, order].astype("f") * images.phases(points)[:, order].astype(SINGLE)
        phases = np.add.reduceat(weighted, np.searchsorted(images.origins[order], np.arange(cells)), axis=2)
        summed = (phases @ self._on_cells.reshape(count**2, cells, -1)).reshape(
            count, count, len(points), wave_vectors, moves
        )
        return summed.transpose(2, 3, 4, 0, 1)[:, self.phonons.origins] * self._phonon_weights[..., None]
