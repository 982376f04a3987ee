"""Sums over the final states and phonons into which an electron is scattered, by Fermi's golden rule.

Giustino, Rev. Mod. Phys. 89, 015003 (2017). A delta function is a Gaussian exp(-x²/σ²); unless σ is given, it follows
the spacing of the levels, as in Yates, Wang, Vanderbilt and Souza, Phys. Rev. B 75, 195121 (2007).
"""

from typing import NamedTuple

import numpy as np

from pardft.analysis.phonons.dispersion import Interpolation
from pardft.analysis.transport.bands import FineGrid, fermi
from pardft.analysis.transport.coupling import Coupling
from pardft.analysis.wannier.hoppings import Hoppings, Interpolated
from pardft.arrays import Array
from pardft.crystal.neighbours import grid_cells, index_in
from pardft.linalg.vectors import SINGLE
from pardft.parallel.comm import Comm
from pardft.timing import timed
from pardft.units import EV, WAVENUMBER

WIDENINGS = np.array([1, 1.5, 2])  # of the Gaussians on the Fermi surface, to see how much they matter
REACH = 3.0  # of a Gaussian, in its widths
SOFTEST = 2 * WAVENUMBER  # of the modes that scatter
BINS = np.geomspace(SOFTEST, 5000 * WAVENUMBER, 160)  # of their frequencies
_OF_THE_SPACING, _NARROWEST = 0.4, 0.003 * EV


def gaussian(x: Array, width: Array | float) -> Array:
    return np.exp(-np.minimum((x / width) ** 2, 60)) / (np.sqrt(np.pi) * width)


def widths_of(grid: FineGrid, states: Interpolated, given: float | None) -> Array:
    spacings = grid.level_spacings(states.products)
    return np.full(spacings.shape, given) if given else np.maximum(_OF_THE_SPACING * spacings, _NARROWEST)


def rates(spectra: Array, energies: Array, potential: float, kt: float) -> Array:
    """1/τ of electrons at these energies, from their states' `spectra` (n, emission and absorption, `BINS`)."""
    phonons, above = 1 / np.expm1(np.minimum(BINS / kt, 700)), (energies[:, None] - potential) / kt
    emitted, absorbed = phonons + fermi(BINS / kt - above), phonons + fermi(above + BINS / kt)
    return 2 * np.pi * (np.vecdot(spectra[:, 0], emitted) + np.vecdot(spectra[:, 1], absorbed))


class Modes(NamedTuple):
    """At some points of the grid of q."""

    places: Array  # of each point of that grid among these
    frequencies: Array
    amplitudes: Array  # (points, 3N, modes), with 1 / √2ω
    fields: Array | None  # the long range (points, 3N, functions)


class Scattering:
    """Of one spin, from the `initial` states (irreducible points, bands) on a grid of k, by phonons on one of q."""

    @timed("scattering")
    def __init__(
        self,
        world: Comm,
        grids: tuple[FineGrid, FineGrid],
        hoppings: Hoppings,
        coupling: Coupling,
        phonons: Interpolation,
        states: Interpolated,
        widths: Array,
        initial: Array,
        fermi_levels: Array | None,
        highest: float,
    ) -> None:
        """A metal has `fermi_levels` for each of the `WIDENINGS`. `highest` is the largest frequency. Collective."""
        (self.grid, self.q_grid), self.coupling, self.highest = grids, coupling, highest
        self.states, self.widths, self.initial, self.fermi_levels = states, widths, initial, fermi_levels
        known = np.sort(states.levels[initial])
        places = np.clip(np.searchsorted(known, states.levels), 1, max(len(known) - 1, 1))
        distances = np.minimum(
            *(np.abs(states.levels - known[np.minimum(p, len(known) - 1)]) for p in (places - 1, places))
        )
        is_final = (distances < highest + REACH * widths)[self.grid.member]
        points = np.flatnonzero(is_final.any(axis=1))
        self._point_of, bands = np.nonzero(is_final[points])
        final, sources = hoppings.states(self.grid.all.points[points], world), self.grid.member[points[self._point_of]]
        self._levels, self._widths = states.levels[sources, bands], widths[sources, bands]
        self._bras = final.vectors[self._point_of, :, bands].conj().astype(SINGLE)
        self._headings = _unit(final.velocities[self._point_of, bands])
        self._cells = grid_cells(self.grid.shape)[points]
        self._phases = np.vstack(
            [coupling.phonons.phases(some).astype(SINGLE) for some in np.array_split(self.grid.all.points[points], 16)]
        )
        self.modes = self._modes(world, phonons)

    def _transfers(self, point: int) -> Array:
        """From an irreducible point to each final one, the index of q; or -1, if its grid lacks that."""
        steps = self._cells - np.unravel_index(self.grid.firsts[point], self.grid.shape)
        coarse, rest = np.divmod(steps, np.floor_divide(self.grid.shape, self.q_grid.shape))
        return np.where(rest.any(axis=1), -1, index_in(self.q_grid.shape, coarse))

    def _modes(self, world: Comm, phonons: Interpolation) -> Modes:
        is_needed = np.zeros(len(self.q_grid.member) + 1, bool)
        for point in np.flatnonzero(self.initial.any(axis=1))[world.rank :: world.size].tolist():
            is_needed[self._transfers(point)] = True
        is_needed = world.sum(is_needed[:-1].astype(np.int32)) > 0
        own = np.array_split(self.q_grid.all.points[is_needed], world.size)[world.rank]
        counts, some = np.array(world.gather(len(own))), np.vstack([own, np.zeros(3)])
        frequencies, vectors = phonons.displacements(some)
        amplitudes = vectors * (frequencies > SOFTEST)[:, None] / np.sqrt(2 * np.maximum(frequencies, SOFTEST))[:, None]
        return Modes(
            np.cumsum(is_needed) - 1,
            world.concatenate(np.maximum(frequencies[:-1], SOFTEST), counts),
            world.concatenate(amplitudes[:-1].astype(SINGLE), counts),
            world.concatenate(self.coupling.long_range(some)[:-1], counts) if self.coupling.polar else None,
        )

    def _squares(self, point: int, table: Array, finals: Array, transfers: Array) -> Array:
        """|g|² (final states, modes, initial bands)."""
        kets = self.states.vectors[point][:, self.initial[point]].astype(SINGLE)
        back = self.coupling.phonons.phases(self.grid.points[point][None])[0].conj().astype(SINGLE)
        table = (table @ kets) * back[:, None, None, None]
        points, member = np.unique(self._point_of[finals], return_inverse=True)
        between = (self._phases[points] @ table.reshape(len(table), -1)).reshape(-1, *table.shape[1:])[member]
        places = self.modes.places[transfers]
        if self.modes.fields is not None:
            between += self.modes.fields[places][..., None] * kets
        moved = np.einsum("sm,sjmn->sjn", self._bras[finals], between)
        return np.abs(np.einsum("sjv,sjn->svn", self.modes.amplitudes[places], moved)) ** 2

    @timed("scattering")
    def add(self, points: Array, spectra: Array, on_the_surface: Array) -> None:
        """For some irreducible points, add to two tables.

        `spectra` (initial states, 2, emission and absorption, `BINS`) has Σ |g|² δ(ε - ε' ∓ ω), and the same with the
        factor 1 - cos θ by which a current decays. `on_the_surface` (widenings, irreducible q, modes) has
        Σ |g|² δ(ε - μ) δ(ε' - μ), summed over the star of q.
        """
        firsts = np.concatenate([[0], np.cumsum(self.initial.sum(axis=1))])
        for point, table in zip(points.tolist(), self.coupling.from_points(self.grid.points[points]), strict=True):
            levels, widths = (values[point, self.initial[point]] for values in (self.states.levels, self.widths))
            transfers, gaps = self._transfers(point)[self._point_of], levels - self._levels[:, None]
            counts = np.abs(gaps).min(axis=1) < self.highest + REACH * self._widths
            if self.fermi_levels is not None:
                counts |= np.abs(self._levels - self.fermi_levels[0]) < REACH * WIDENINGS[-1] * self._widths
            finals = np.flatnonzero(counts & (transfers >= 0))
            squares = self._squares(point, table, finals, transfers[finals])
            frequencies = self.modes.frequencies[self.modes.places[transfers[finals]]]
            turns = 1 - self._headings[finals] @ _unit(self.states.velocities[point, self.initial[point]]).T
            for band, spectrum in enumerate(spectra[firsts[point] : firsts[point + 1]]):
                self._add_spectrum(
                    spectrum, squares[..., band], frequencies, gaps[finals, band], finals, turns[:, band]
                )
            for sums, widening, level in zip(
                on_the_surface, WIDENINGS, () if self.fermi_levels is None else self.fermi_levels, strict=False
            ):
                here = self.grid.weights[point] * gaussian(levels - level, widening * widths)
                there = gaussian(self._levels[finals] - level, widening * self._widths[finals])
                for mode, values in enumerate((squares @ here).T * there):
                    sums[:, mode] += np.bincount(self.q_grid.member[transfers[finals]], values, len(sums))

    def _add_spectrum(
        self, spectrum: Array, squares: Array, frequencies: Array, gaps: Array, finals: Array, turns: Array
    ) -> None:
        """Each phonon is shared between two bins."""
        near = np.abs(gaps) < self.highest + REACH * self._widths[finals]
        frequencies, widths = frequencies[near], self._widths[finals[near], None]
        places = np.clip(np.log(frequencies / BINS[0]) / np.log(BINS[1] / BINS[0]), 0, len(BINS) - 1.001).ravel()
        lower, share = places.astype(int), places % 1
        for process, sign in enumerate((1, -1)):
            values = squares[near] * gaussian(gaps[near, None] - sign * frequencies, widths) / len(self.q_grid.member)
            for row, weighted in zip(
                spectrum[:, process], (values.ravel(), (values * turns[near, None]).ravel()), strict=True
            ):
                row += np.bincount(lower, weighted * (1 - share), len(BINS))
                row += np.bincount(lower + 1, weighted * share, len(BINS))


def _unit(vectors: Array) -> Array:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-4)
