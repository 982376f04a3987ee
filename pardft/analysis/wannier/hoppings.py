"""The Hamiltonian between Wannier functions, and the bands that it gives at any k-point."""

from typing import NamedTuple

import numpy as np

from pardft.analysis.wannier.localization import Localized
from pardft.arrays import Array
from pardft.crystal.neighbours import Images
from pardft.crystal.structure import Structure
from pardft.parallel.comm import Comm
from pardft.states.grid import GridStates
from pardft.timing import timed

DEGENERATE = 1e-5  # hartree
_PHASES_AT_ONCE = 1_000_000
_STEEPNESS = 20  # of the penalty on hoppings that near the supercell's edge
_STIFFNESS = 1e-5  # of the penalty on any change
_MOST_STEPS, _REDUCTION = 300, 1e-6


class Interpolated(NamedTuple):
    levels: Array  # (points, bands)
    vectors: Array  # (points, functions, bands)
    velocities: Array  # (points, bands, 3)
    products: Array  # v ⊗ v (points, bands, 3, 3), which within a degenerate set has the terms between its states


def on_cells(values: Array, grid: tuple[int, ...]) -> Array:
    """Σ_k exp(-ik·R) f(k) / N at the cells R of the supercell, for values (k-points, ...)."""
    from scipy.fft import fftn

    return fftn(values.reshape(*grid, -1), axes=(0, 1, 2), norm="forward").reshape(values.shape)


def between(centres: Array) -> Array:
    """From each centre to each (functions², 3)."""
    return (centres - centres[:, None]).reshape(-1, 3)


def _smoothed(matrices: Array, exact: Array, penalties: Array) -> Array:
    """The H(k) with the same `exact` states (k-points, bands, functions) and the least Σ penalty |H(R)|².

    Where a band leaves the frozen window, H(k) has a kink, whose long hoppings spoil the bands everywhere. Beyond the
    window H is no one's true Hamiltonian, so it is free to undo that. The least squares go by conjugate gradients.
    """
    from scipy.fft import fftn, ifftn

    free = np.eye(matrices.shape[1]) - exact.conj().mT @ exact

    def penalized(values: Array) -> Array:
        on_the_cells = fftn(values.reshape(penalties.shape), axes=(0, 1, 2)) * penalties
        return free @ ifftn(on_the_cells, axes=(0, 1, 2), overwrite_x=True).reshape(values.shape) @ free

    residual = -penalized(matrices)
    direction, first = residual.copy(), (square := np.vdot(residual, residual).real)
    for _ in range(_MOST_STEPS):
        if square <= _REDUCTION * first:
            break
        applied = penalized(direction) + _STIFFNESS * direction
        step = square / np.vdot(direction, applied).real
        matrices, residual = matrices + step * direction, residual - step * applied
        before, square = square, np.vdot(residual, residual).real
        direction = residual + square / before * direction
    return matrices


class Hoppings:
    """⟨m 0|H|n R⟩, each at the image R that brings the two centres nearest."""

    def __init__(self, structure: Structure, images: Images, matrices: Array) -> None:
        self.structure, self.images, self.matrices = structure, images, matrices  # (images, functions, functions)

    @staticmethod
    @timed("hoppings")
    def of(states: GridStates, localized: Localized, levels: Array, exact: Array | None = None) -> "Hoppings":
        """For levels (k-points, bands). Given which of them are to stay `exact`, the rest of H is smoothed."""
        structure, grid, gauge, offsets = states.structure, states.grid, localized.gauge, between(localized.centres)
        images, matrices = Images.of(structure, grid, offsets), gauge.conj().mT @ (levels[..., None] * gauge)
        if exact is not None and exact.sum(axis=1).min() < len(localized.centres) and max(grid) > 1:
            lengths = np.zeros((len(gauge), len(offsets)))
            vectors = (images.cells @ structure.cell)[:, None] + offsets
            np.add.at(lengths, images.origins, images.weights * np.linalg.norm(vectors, axis=2))
            edge = np.linalg.norm(structure.cell * np.array(grid)[:, None], axis=1)[np.array(grid) > 1].min() / 2
            penalties = np.minimum(lengths / edge, 1).reshape(*grid, -1) ** _STEEPNESS
            matrices = _smoothed(matrices, gauge * exact[..., None], penalties)
        matrices = on_cells(matrices, grid)[images.origins]
        return Hoppings(structure, images, matrices * images.weights.reshape(matrices.shape))

    def _pieces(self, points: Array) -> list[Array]:
        return np.array_split(points, 1 + len(points) * len(self.matrices) // _PHASES_AT_ONCE)

    @timed("interpolating bands")
    def levels(self, points: Array, world: Comm) -> Array:
        """(points, bands). Collective."""
        own = np.array_split(points, world.size)[world.rank]
        parts = [
            np.linalg.eigvalsh(np.tensordot(self.images.phases(some), self.matrices, 1)) for some in self._pieces(own)
        ]
        return np.concatenate(world.gather(np.concatenate(parts)))

    @timed("interpolating bands")
    def states(self, points: Array, world: Comm) -> Interpolated:
        """Collective."""
        factors = np.column_stack([np.ones(len(self.matrices)), 1j * self.images.cells @ self.structure.cell])
        table, parts = factors[:, :, None, None] * self.matrices[:, None], []
        for some in self._pieces(np.array_split(points, world.size)[world.rank]):
            matrices = np.tensordot(self.images.phases(some), table, 1)
            levels, vectors = np.linalg.eigh(matrices[:, 0])
            slopes = vectors.conj().mT[:, None] @ matrices[:, 1:] @ vectors[:, None]
            slopes *= np.abs(levels[:, None, :, None] - levels[:, None, None]) < DEGENERATE
            rows = slopes.swapaxes(1, 2)
            parts.append((levels, vectors, np.einsum("kann->kna", slopes).real, (rows @ rows.conj().mT).real))
        every = [part for own in world.gather(parts) for part in own]
        return Interpolated(*map(np.concatenate, zip(*every, strict=True)))
