"""-χ₀(q, iω) = Σ (f_n - f_m) 2Δ / (ω² + Δ²) ρ ⊗ ρ* / Ω of independent particles, over transitions of energy Δ > 0.

Each transition is shared between two fixed energies, so that its product ρ ⊗ ρ* serves for all frequencies.
"""

from collections.abc import Sequence

import numpy as np

from pardft.arrays import Array
from pardft.fields.grid import Grid
from pardft.manybody.transfers import Pair, Transfer, Truncation
from pardft.spaces.planewave.basis import Basis
from pardft.states.bloch import SAME_LEVEL
from pardft.states.pairs import symmetric_mean
from pardft.timing import timed

_RATIO = 1.15  # between those energies; the sum is then right to 0.1 %, and exact at ω = 0 and for large ω
BYTES_OF_TRANSITIONS = 1.5e8  # that wait to be added


def within(waves: Basis, cutoff: float) -> Array:
    """The components of a basis up to a lower cutoff."""
    return np.flatnonzero(np.repeat(waves.kinetic <= cutoff * (1 + 1e-10), 1 + waves.real))


class _Sum:
    """Matrices (frequencies, rows, rows), of which the upper triangles are kept up."""

    def __init__(self, frequencies: Array, size: int, dtype: type) -> None:
        self.frequencies = frequencies
        self.matrices: Array = np.zeros((len(frequencies), size, size), dtype)
        self._waiting: list[tuple[Array, Array, Array]] = []

    def add(self, vectors: Array, weights: Array, energies: Array) -> None:
        self._waiting.append((vectors, weights, energies))
        if sum(each[0].nbytes for each in self._waiting) > BYTES_OF_TRANSITIONS:
            self.flush()

    @timed("polarisability")
    def flush(self) -> None:
        from scipy.linalg import blas

        if not sum(len(each[1]) for each in self._waiting):
            return
        vectors, weights, energies = map(np.concatenate, zip(*self._waiting, strict=True))
        self._waiting, steps = [], np.floor(np.log(energies) / np.log(_RATIO)).astype(int)
        above = energies / _RATIO**steps
        upper = _RATIO * (above - 1 / above) / (_RATIO**2 - 1)  # the shares keep both Δ and 1 / Δ
        shares = weights * np.maximum([above - _RATIO * upper, upper], 0)
        square, axpy = blas.cherk if np.iscomplexobj(vectors) else blas.ssyrk, blas.saxpy
        for step in np.unique([steps, steps + 1]):
            near = np.flatnonzero((steps == step) | (steps == step - 1))
            scaled = vectors[near] * np.sqrt(shares[step - steps[near], near], dtype=np.float32)[:, None]
            product = square(1.0, scaled.T).T.reshape(-1).view(np.float32)
            for matrix, frequency in zip(self.matrices, self.frequencies, strict=True):
                factor = 2 * _RATIO**step / (frequency**2 + _RATIO ** (2.0 * step))
                axpy(product, matrix.reshape(-1).view(np.float32), a=factor)

    def whole(self) -> Array:
        self.flush()
        for matrix in self.matrices:  # BLAS has filled a triangle of the transpose
            matrix[:] = matrix.T + np.tril(matrix, -1).conj()
        return self.matrices


def _with_positions(transfer: Transfer, pair: Pair, densities: Array) -> Array:
    """At q = 0, with ⟨n|r|m⟩ in front of the waves: the slope of ρ(G = 0) by q, but for a factor -i."""
    levels, lower = transfer.states.levels[pair.lower], len(densities)
    gaps = levels[pair.bands, None] - levels[:lower]
    commutators = transfer.states.commutators[pair.lower][:, pair.bands, :lower]
    positions = commutators / np.where(gaps > SAME_LEVEL, gaps, np.inf)
    return np.concatenate([positions.T.conj().astype(densities.dtype), densities], axis=2)


def polarizabilities(
    transfer: Transfer, grid: Grid, waves: Basis, levels: Array, truncations: Sequence[Truncation], frequencies: Array
) -> list[Array]:
    """For each truncation, the matrices of this rank's frequencies, which are dealt out in turn. Collective.

    Their rows are the components `within` its cutoff, after three for the position if q = 0.
    """
    states, extra, world = transfer.states, 3 * (not transfer.q.any()), transfer.states.world
    inside = [within(waves, truncation.cutoff) for truncation in truncations]
    columns = [np.concatenate([np.arange(extra), extra + own]) for own in inside]
    sums = [_Sum(frequencies, len(own), np.float32 if waves.real else np.complex64) for own in columns]
    scale = states.model.spin.band_capacity / states.model.structure.volume
    for pair in transfer.own_pairs(grid, truncations[0].bands):
        if not (lower := int(states.occupied[pair.lower])):
            continue
        densities = transfer.densities(grid, waves, pair, slice(0, lower))
        densities = _with_positions(transfer, pair, densities) if extra else densities
        energies = levels[pair.upper][pair.bands] - levels[pair.lower][:lower, None]
        weights = states.fractions[pair.lower][:lower, None] - states.fractions[pair.upper][pair.bands]
        for truncation, own, total in zip(truncations, columns, sums, strict=True):
            is_kept = np.arange(pair.bands.start, pair.bands.stop) < states.uncut(pair.upper, truncation.bands)
            counts = (weights > 1e-7) & (energies > SAME_LEVEL) & is_kept
            total.add(densities[counts].take(own, axis=1), scale * pair.weight * weights[counts], energies[counts])
    found = []
    for own in inside:
        matrices = sums.pop(0).whole()
        for matrix in matrices:
            matrix[:] = world.sum(matrix)
        matrices = matrices[world.rank :: world.size].copy()
        if not waves.real:
            matrices = symmetric_mean(
                matrices, states.model.structure, transfer.group, transfer.q, waves.miller[:, own]
            )
        found.append(matrices)
    return found
