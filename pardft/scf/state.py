"""Where the self-consistent field stands."""

import math
from dataclasses import dataclass, field

from pardft.arrays import Array
from pardft.planewave.field import Field
from pardft.planewave.orbitals import Channel, Orbitals
from pardft.scf.occupations import Filling


@dataclass(frozen=True, eq=False)
class State:
    density: Field  # the input of the next iteration; once converged, that of the last
    bands: int
    # This pool's, where there are any yet. All states share this dictionary, so that there is one copy in memory.
    orbitals: dict[Channel, Orbitals] = field(default_factory=dict)
    iteration: int = 0  # completed, restarts included
    error: float = math.inf  # the estimated error of the energy
    # The rest is known after an iteration.
    levels: Array | None = None  # (spins, k-points, bands)
    filling: Filling | None = None
    potential: Field | None = None  # in which the levels were found
    free_energy: float = math.nan  # of the Harris-Foulkes functional
    converged: bool = False
