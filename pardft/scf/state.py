"""Where the self-consistent field stands."""

import math
from dataclasses import dataclass

from pardft.arrays import Array
from pardft.fields.density import Density, Potential
from pardft.scf.occupations import Filling


@dataclass(frozen=True, eq=False)
class State:
    """All but the orbitals, which are too large to keep twice and belong to the method."""

    density: Density  # the input of the next iteration; once converged, that of the last
    bands: int
    iteration: int = 0  # completed, restarts included
    error: float = math.inf  # the estimated error of the energy
    # The rest is known after an iteration.
    levels: Array | None = None  # (spins, k-points, bands)
    filling: Filling | None = None
    potential: Potential | None = None  # in which the levels were found
    free_energy: float = math.nan  # of the Harris-Foulkes functional
    converged: bool = False
