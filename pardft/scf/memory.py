"""The peak memory of a rank."""

from math import ceil

from pardft.parallel.layout import Layout
from pardft.scf.workload import Workload

INTERPRETER = 75e6  # Python, NumPy, MPI and HDF5


def peak_bytes(work: Workload, layout: Layout) -> float:
    return INTERPRETER + ceil(work.channels / layout.k) * work.bands * work.coefficients * 16 / (layout.band * layout.g) + 200 * work.points / layout.ranks


def checkpoint_bytes(work: Workload) -> float:
    return 16 * (work.channels * work.bands * work.coefficients + work.spins * work.density_vectors * (3 + work.history))
