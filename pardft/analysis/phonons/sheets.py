"""The long-range force constants of a polar sheet, from the dipoles that its atoms make as they move.

They vanish at Gamma as |q|, which no interpolation follows. Sohier et al., Nano Lett. 17, 3758 (2017), with the dipoles
across the sheet and the separation of ranges of Royo and Stengel, Phys. Rev. X 11, 041027 (2021).
"""

from typing import NamedTuple

import numpy as np

from pardft.arrays import Array
from pardft.crystal.structure import Structure

_SHORTEST_RANGE = 4.0  # bohr
_REACH = 16.0  # of the wave vectors, times the range


class PolarSheet(NamedTuple):
    polarizability: Array  # (3, 3) of the electrons of one cell
    born: Array  # [atom, field, displacement]

    def constants(self, structure: Structure, points: Array) -> Array:
        """C (points, 3N, 3N), for displacements u exp(iq·r), and up to what is the same at every q."""
        (axis,), inside = np.flatnonzero(structure.is_open).tolist(), structure.along_periodic
        normal = structure.normal(axis)
        area = structure.volume / structure.heights[axis]
        alpha = self.polarizability / area
        # It must exceed the thickness, 4π α across the sheet, or the screening there would have a pole.
        length = max(_SHORTEST_RANGE, 5 * np.pi * normal @ alpha @ normal)
        lattice = np.delete(structure.reciprocal, axis, axis=0) @ inside
        counts = np.ceil(_REACH / length * np.linalg.norm(np.linalg.pinv(lattice), axis=0)).astype(int)
        steps = np.indices(2 * counts + 1).reshape(2, -1).T - counts

        def at(q: Array) -> Array:
            waves = (np.delete(q - np.round(q), axis) + steps) @ lattice
            waves = waves[np.linalg.norm(waves, axis=1) > 1e-12]
            sizes = np.linalg.norm(waves, axis=1)
            kernel = 2 * np.pi * (1 - np.tanh(sizes * length / 2)) / sizes
            phases = np.exp(1j * (waves - q @ structure.reciprocal) @ structure.positions.T)[:, :, None]
            total = np.zeros((self.born[:, 0].size,) * 2, complex)
            for sign, fields in ((1, waves), (-1, np.outer(sizes, normal))):
                charges = (np.einsum("ga,sab->gsb", fields, self.born) * phases).reshape(len(waves), -1)
                screened = sign * kernel / (1 + sign * kernel * np.vecdot(fields, fields @ alpha))
                total += (charges.T * screened) @ charges.conj() / area
            return total

        return np.array([at(q) for q in points])
