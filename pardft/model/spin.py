"""How spin is treated, and the sizes that follow from that."""

from typing import NamedTuple

import numpy as np

from pardft.arrays import Array


class Spin(NamedTuple):
    name: str
    channels: int  # eigenproblems at each k-point
    density_components: int  # n, and the magnetisation m if there is any
    band_capacity: int  # the electrons in a full band

    @property
    def is_magnetic(self) -> bool:
        return self.density_components > 1


UNPOLARIZED = Spin("none", channels=1, density_components=1, band_capacity=2)
COLLINEAR = Spin("collinear", channels=2, density_components=2, band_capacity=1)


def sum_and_difference(pair: Array) -> Array:
    """(a + b, a - b) along the first axis; a single component stays as it is.

    It takes densities (n↑, n↓) to (n, m), and potentials (v, b) to (v↑, v↓).
    """
    if len(pair) == 1:
        return pair
    first, second = pair
    return np.array([first + second, first - second])
