"""What one wave vector q adds to the exchange, the self-energy Σ = iGW, and the RPA's correlation energy.

Hybertsen and Louie, Phys. Rev. B 34, 5390 (1986). Each irreducible k-point gathers the terms of its whole star, which
gives its own sum over the zone, once that is averaged over degenerate states.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from pardft.arrays import Array
from pardft.manybody.coulomb import Coulomb
from pardft.manybody.frequencies import SIGMA_FREQUENCIES, Poles
from pardft.manybody.polarizability import polarizabilities, within
from pardft.manybody.screening import Dielectric, Metal, plasmon_poles
from pardft.manybody.transfers import Pair, Transfer, Truncation
from pardft.spaces.planewave.basis import Basis
from pardft.states.bloch import SPARE_BANDS, BlochStates
from pardft.states.pairs import pair_grid
from pardft.timing import timed


class Sums:
    """For a `window` of bands, and falling `truncations`. Tables go from band 0 to a little beyond the window.

    All methods are collective, and return what is still to be weighted with the share of q.
    """

    def __init__(
        self,
        states: BlochStates,
        grid: tuple[int, ...],
        window: slice,
        truncations: Sequence[Truncation],
        pause: Callable[[], None],
    ) -> None:
        self.states, self.window, self.truncations, self.pause = states, window, truncations, pause
        self.world = states.world
        self.structure = states.model.structure
        self.coulomb = Coulomb(states.model.structure, grid)
        self.grid, self.metal = pair_grid(states.space, truncations[0].cutoff), Metal(*states.fermi_surface())
        self.shape = (*states.levels.shape[:2], min(window.stop + SPARE_BANDS, states.levels.shape[2]))

    def _bands(self, pair: Pair) -> tuple[slice, float]:
        """Those of the window at k, and the weight of this pair in their sums."""
        bands = self.states.whole_sets(pair.lower, self.window)
        weight = pair.weight / (self.states.weights[pair.lower.k] * self.structure.volume)
        return slice(bands.start, min(bands.stop, self.shape[2])), weight

    @timed("exact exchange")
    def exchange(self, q: Array) -> Array:
        """⟨n|Σ_x|n⟩, with nearly all the waves that products of orbitals have."""
        states, transfer, total = self.states, Transfer(self.states, q, self.pause), np.zeros(self.shape)
        grid, margin = states.space.smooth, 2 * np.pi / np.linalg.norm(self.structure.cell, axis=1).min()
        waves = transfer.waves(grid, (grid.radius - margin) ** 2 / 2)
        interaction = self.coulomb.on(waves).astype(np.float32)
        for pair in transfer.own_pairs(grid, int(states.occupied.max())):
            bands, weight = self._bands(pair)
            energies = np.abs(transfer.densities(grid, waves, pair, bands)) ** 2 @ interaction
            total[pair.lower][bands] -= weight * energies @ states.fractions[pair.upper][pair.bands]
        return self.world.sum(total)

    def _dielectrics(
        self, transfer: Transfer, waves: Basis, levels: Array, frequencies: Array
    ) -> Iterator[tuple[int, int, Dielectric]]:
        """Those of this rank, with the numbers of their truncation and frequency."""
        found = polarizabilities(transfer, self.grid, waves, levels, self.truncations, frequencies)
        coulomb = self.coulomb.on(waves)
        for number, truncation in enumerate(self.truncations):
            own, matrices = within(waves, truncation.cutoff), found.pop(0)
            origin = None if transfer.q.any() else int(np.repeat(waves.kinetic, 1 + waves.real)[own].argmin())
            for place, matrix in zip(range(self.world.rank, len(frequencies), self.world.size), matrices, strict=True):
                intraband = self.metal.polarizability(self.coulomb.samples, frequencies[place])
                yield number, place, Dielectric(matrix, coulomb[own], origin, self.coulomb, intraband)

    def correlation(self, q: Array, frequencies: Array) -> tuple[Array, Array]:
        """The integrand of its energy (truncations, frequencies); and at q = 0, the susceptibilities (..., 3, 3)."""
        transfer = Transfer(self.states, q, self.pause)
        waves = transfer.waves(self.grid, self.truncations[0].cutoff)
        values = np.zeros((len(self.truncations), len(frequencies)))
        tensors = np.zeros((*values.shape, 3, 3))
        for number, place, dielectric in self._dielectrics(transfer, waves, self.states.levels, frequencies):
            values[number, place] = dielectric.correlation
            tensors[number, place] = 0 if q.any() else dielectric.susceptibility
        return self.world.sum(values), self.world.sum(tensors)

    def _screened(
        self, transfer: Transfer, waves: Basis, levels: Array, frequencies: Array, plasma: float | None
    ) -> list[Array]:
        """W - v (frequencies, waves, waves) for each truncation, on every rank."""
        computed = frequencies if plasma is None else np.array([frequencies[0], plasma])
        sizes = [len(within(waves, each.cutoff)) for each in self.truncations]
        kind = np.float32 if waves.real else np.complex64
        found = [np.zeros((len(computed), size, size), kind) for size in sizes]
        for number, place, dielectric in self._dielectrics(transfer, waves, levels, computed):
            found[number][place] = dielectric.screened()
        for matrices in found:
            for place, matrix in enumerate(matrices):
                matrix[:] = self.world.broadcast(matrix, place % self.world.size)
        return found if plasma is None else [plasmon_poles(pair[0], pair[1], plasma, frequencies) for pair in found]

    @timed("self-energies")
    def self_energy(self, q: Array, green: Array, screening: Array, poles: Poles, plasma: float | None) -> Array:
        """⟨n|Σ_c|n⟩ (truncations, *table, `SIGMA_FREQUENCIES`), given the levels in G and those in W.

        The first count from the Fermi level. With a `plasma` frequency, W is a model with one pole.
        """
        states, transfer = self.states, Transfer(self.states, q, self.pause)
        waves = transfer.waves(self.grid, self.truncations[0].cutoff)
        screened = self._screened(transfer, waves, screening, poles.frequencies, plasma)
        total = np.zeros((len(self.truncations), *self.shape, len(SIGMA_FREQUENCIES)), complex)
        for pair in transfer.own_pairs(self.grid, self.truncations[0].bands):
            bands, weight = self._bands(pair)
            densities = transfer.densities(self.grid, waves, pair, bands)
            convolutions = poles.convolutions(green[pair.upper][pair.bands], states.fractions[pair.upper][pair.bands])
            for table, truncation, matrices in zip(total, self.truncations, screened, strict=True):
                kept = densities[:, : max(states.uncut(pair.upper, truncation.bands) - pair.bands.start, 0)]
                rows = kept.take(within(waves, truncation.cutoff), axis=2).reshape(-1, matrices.shape[1])
                elements = np.array(
                    [np.vecdot(rows.view("f"), (rows @ matrix.T).view("f")) for matrix in matrices], float
                )
                elements = elements.reshape(len(matrices), *kept.shape[:2])
                table[pair.lower][bands] += weight * np.tensordot(
                    elements, convolutions[: kept.shape[1]], ([2, 0], [0, 1])
                )
        return self.world.sum(total)
