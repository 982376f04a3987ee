"""The peak memory of a rank, from the arrays that the code holds at once."""

from math import ceil

from pardft.parallel.layout import Layout
from pardft.planewave.centred import BLOCK_SIZE
from pardft.scf.davidson import BLOCK_BANDS, search_capacity
from pardft.scf.workload import Workload
from pardft.terms.exchange import SOURCES_AT_ONCE, TARGET_BYTES

INTERPRETER = 82e6  # Python, NumPy, MPI and HDF5


def peak_bytes(work: Workload, layout: Layout) -> float:
    (nx, ny, nz), n = work.shape, work.bands
    channels = ceil(work.channels / layout.k)
    row = 8 * work.coefficients / (layout.band * layout.g)  # one function in single precision
    points, vectors = work.points / nz * ceil(nz / layout.ranks), work.density_vectors / min(layout.ranks, nz)
    slab = nx * ny * ceil(nz / layout.g)

    # Held throughout: bases and projector forms, the grid with its fields, and the mixer's history.
    held = ceil(channels / work.spins) * (row * (work.forms + 1 + layout.band) + 80 * work.columns + 6e3)
    held += vectors * (100 + 64 * work.symmetric + work.spins * (1 + work.meta) * (90 + 16 * min(work.history, 9)))
    held += row * (2 * work.hubbard * ceil(channels / work.spins) + work.exchange * n * channels)
    held += 4 * slab * work.spins + 50 * work.channels * n

    lanes = min(16, max(4, 1 << (ceil(n / layout.band / (1 + work.real)) - 1).bit_length()))
    transform = 8 * lanes * nz * work.columns / layout.g * (1 + (layout.g > 1))
    projectors = row * (min(work.projectors, BLOCK_SIZE) + 2 * work.forms)
    block = min(n, BLOCK_BANDS)
    search = work.starting_orbitals + (2 + 3 * (n > block)) * n + 2 * search_capacity(block)
    solving = row * (max(search, 3 * work.starting_orbitals) + 2 * block * (layout.band > 1)) + projectors + transform
    solving += 40 * max(work.starting_orbitals, search_capacity(block)) ** 2 * (2 - work.real)
    exchange_correlation = 8 * points * (work.spins * (2 + 6 * work.gradient) + 4) + 64 * vectors * work.spins
    density = 8 * slab * (1 + work.metallic) + transform
    iterating = row * n * channels + max(solving, exchange_correlation, density)
    finishing = 2 * row * n * channels + max(2 * (row * n + projectors), exchange_correlation)
    finishing += 4 * row * work.starting_orbitals * bool(work.hubbard)
    # Targets and results in real space, the buffers of one batch, and a few sources; at the end in double precision.
    batch = 16 * min(lanes, 8) * slab
    targets = min(max(TARGET_BYTES, 2 * batch), 16 * slab * channels * max(n / layout.band / (1 + work.real), 4))
    pairs = work.exchange * (
        3 * row * n * channels + targets + batch * (2 + (layout.g > 1)) + 32 * slab * min(n, SOURCES_AT_ONCE)
    )
    return INTERPRETER + held + max(iterating, finishing, pairs)


def checkpoint_bytes(work: Workload) -> float:
    orbitals = work.kpoints * work.coefficients * (16 * work.spins * work.bands + 12)
    return orbitals + work.density_vectors * (12 + 16 * work.spins * (3 + work.history))
