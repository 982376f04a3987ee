"""Many bands at every point of a k-grid, for sums over pairs of states. Every rank has the irreducible ones whole."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from pardft.arrays import Array
from pardft.linalg.vectors import SINGLE
from pardft.maths.degeneracy import averaging, degenerate_sets
from pardft.methods.grid.solution import Solution
from pardft.methods.grid.terms.term import Bands
from pardft.model.smearing import bell, gaussian_step
from pardft.parallel.comm import Comm
from pardft.scf.occupations import band_gap, fermi_level
from pardft.spaces.orbitals import Channel, Orbitals
from pardft.spaces.planewave.transfer import transferred
from pardft.states.dense import many_states
from pardft.states.spectrum import Spectrum
from pardft.states.velocity import k_derivatives
from pardft.units import EV

SAME_LEVEL = 1e-4  # hartree
SPARE_BANDS = 6  # beyond a count, to see where a degenerate set ends
_LEAST_WIDTH = 0.05 * EV  # of a metal's smearing
_EMPTY = 1e-7


class _Solved(NamedTuple):
    coefficients: Array
    levels: Array
    commutators: Array  # ⟨m|[H, r]|n⟩ (3, bands, the lowest few)


def _solved(spectrum: Spectrum, channel: Channel, exact: int, bands: int) -> _Solved:
    system = spectrum.solution.problem.system
    basis = system.space.bases[channel]
    lowest, _ = spectrum.solve(basis, channel.spin, exact)
    orbitals, levels = many_states(system, spectrum.hamiltonian, channel.spin, lowest, bands)
    movable = transferred(orbitals[:exact], system.space.basis_at(basis.k))
    slopes = k_derivatives(spectrum.hamiltonian, Bands(channel.spin, movable, levels[:exact]))
    images = (transferred(slope.times(np.full(1, -1j)), basis).astype(orbitals.precision) for slope in slopes)
    return _Solved(orbitals.coefficients, levels, np.array([orbitals.inner(image) for image in images]))


class BlochStates:
    """Arrays are (spins, irreducible k-points, bands). Only sums over whole degenerate sets have a meaning."""

    def __init__(
        self, alone: Solution, ground: Solution, exact: int, bands: int, pause: Callable[[float], None]
    ) -> None:
        """`alone` is the `ground` state on this rank by itself. The first `exact` bands are those of its eigensolver.

        Collective, as `pause` is, which hears how much is done.
        """
        self.model, self.space, self.world = alone.model, alone.problem.system.plane_waves, ground.world
        self.zone, self.weights, spectrum = self.space.whole_zone(), self.space.kpoints.weights, Spectrum(alone)
        channels, solved = sorted(self.space.bases), dict[Channel, _Solved]()

        def solve(some: list[Channel]) -> list[_Solved]:
            return [_solved(spectrum, channel, exact, bands + SPARE_BANDS) for channel in some]

        for first in range(0, len(channels), self.world.size):
            turn = channels[first : first + self.world.size]
            own = self.world.together(partial(solve, turn[self.world.rank :][:1]))
            solved |= {channel: _shared(self.world, own, rank) for rank, channel in enumerate(turn)}
            pause((first + len(turn)) / len(channels))
        count = min(len(each.levels) for each in solved.values())
        shape = (self.space.spin.channels, len(self.weights), -1)
        self.orbitals = {c: Orbitals(self.space.bases[c], each.coefficients[:count]) for c, each in solved.items()}
        self.commutators = {channel: each.commutators[:, :count] for channel, each in solved.items()}
        self.levels = np.reshape([solved[channel].levels[:count] for channel in channels], shape)
        self._fill(ground)

    def _fill(self, ground: Solution) -> None:
        """A metal gets Gaussian smearing, whose occupations lie between 0 and 1."""
        filling, model = ground.filling, self.model
        counts, is_whole = filling.filled_counts, band_gap(ground.levels, filling, self.weights) != 0
        self.fractions = (
            np.broadcast_to(np.arange(self.levels.shape[2]) < counts[:, None, None], self.levels.shape) * 1.0
        )
        top, bottom = self.levels[self.fractions > 0].max(), self.levels[self.fractions == 0].min()
        self.has_gap, self.fermi_level = bool(is_whole and bottom > top + SAME_LEVEL), (top + bottom) / 2
        if not self.has_gap:
            self.width = max(model.width, _LEAST_WIDTH)
            weights = np.broadcast_to(self.weights[:, None], self.levels.shape)
            self.fermi_level = fermi_level(
                self.levels.ravel(), weights.ravel(), sum(model.filled_bands), gaussian_step, self.width
            )
            self.fractions = gaussian_step((self.fermi_level - self.levels) / self.width)
        self.occupied = (self.fractions > _EMPTY).sum(axis=2)

    def source_of(self, point: Array) -> int:
        return int(self.zone.source[self.zone.find(point[None])[0]])

    def at(self, spin: int, point: Array, bands: slice) -> Orbitals:
        """In the basis of exactly this point of the grid."""
        index = int(self.zone.find(point[None])[0])
        block = self.orbitals[Channel(spin, self.zone.source[index])][bands]
        return block if np.array_equal(point, block.basis.k) else self.zone.image(block, index, point)

    def whole_sets(self, channel: Channel, bands: slice) -> slice:
        """These bands and any that are degenerate with them."""
        sets = degenerate_sets(self.levels[channel], SAME_LEVEL)
        return slice(
            int(np.searchsorted(sets, sets[bands.start])), int(np.searchsorted(sets, sets[bands.stop - 1], "right"))
        )

    def uncut(self, channel: Channel, bands: int) -> int:
        """So many bands, or fewer if the last would be part of a degenerate set."""
        count = self.levels.shape[2]
        return self.whole_sets(channel, slice(bands, bands + 1)).start if bands < count else count

    def averaged(self, values: Array) -> Array:
        """Values (spins, k-points, some first bands, ...), with the mean over each degenerate set."""
        return np.einsum("sknm,skm...->skn...", averaging(self.levels[..., : values.shape[2]], SAME_LEVEL), values)

    def fermi_surface(self) -> tuple[float, Array]:
        """The states at the Fermi level for a volume, and their Σ v ⊗ v, which is ω_p² / 4π; both roughly."""
        density, tensor = 0.0, np.zeros((3, 3))
        if self.has_gap:
            return density, tensor
        structure = self.model.structure
        grid = len(self.zone.points) ** (1 / max(sum(self.model.structure.periodic), 1))
        width = max(self.width, 0.2 * np.linalg.norm(structure.reciprocal, axis=1).max() / grid)
        for channel, table in self.commutators.items():
            levels = self.levels[channel][: table.shape[2]]
            weights = bell((levels - self.fermi_level) / width) / width * self.weights[channel.k]
            within = table[:, : len(levels)] * (np.abs(np.subtract.outer(levels, levels)) < SAME_LEVEL)
            density = density + weights.sum()
            tensor = tensor + np.einsum("amn,bmn,n->ab", within, within.conj(), weights).real
        scale = self.model.spin.band_capacity / structure.volume
        return scale * density, scale * self.space.symmetry.average_tensor(structure, tensor)


def _shared(world: Comm, own: list[_Solved], rank: int) -> _Solved:
    """From one rank to all, the coefficients in pieces that MPI can count."""
    shape, rest = world.broadcast(own and (own[0].coefficients.shape, own[0][1:]), rank)
    solved = own[0] if world.rank == rank else _Solved(np.empty(shape, SINGLE), *rest)
    for piece in np.array_split(solved.coefficients, 1 + solved.coefficients.nbytes // 2**26):
        piece[:] = world.broadcast(piece, rank)
    return solved
