"""The dielectric function of independent particles, without local fields or excitons.

ε(ω) = 1 + (8π/Ω) Σ (f_n - f_m) Re v_nm ⊗ v_mn / Δ / (Δ² - ω²) - ω_p² / ω(ω + iγ), over transitions of energy Δ > 0.
Ambrosch-Draxl and Sofo, Comput. Phys. Commun. 175, 1 (2006).
"""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from pardft.analysis.gaps import band_edges
from pardft.analysis.zone import Zone
from pardft.arrays import Array
from pardft.methods.grid.solution import Solution
from pardft.model.smearing import gaussian_step
from pardft.scf.occupations import fermi_level
from pardft.storage.records import Result
from pardft.units import ANGSTROM, EV, LIGHT_SPEED

COMPONENTS = np.triu_indices(3)  # of a symmetric tensor
VALUES_AT_ONCE = 10**6  # which bounds their memory

DEGENERATE = 1e-4  # hartree; closer levels are one, and what joins them is part of the Drude term
_BEYOND_THE_PLOT = 2 * EV  # from there on, the shape of a transition no longer shows below the largest energy


@dataclass
class Optics(Result):
    method: str
    grid: tuple[int, ...] | None
    complete_below: Annotated[float, EV]
    energies: Annotated[Array, EV]
    dielectric_real: Array  # (energies, 3, 3)
    dielectric_imaginary: Array
    joint_density_of_states: Annotated[Array, 1 / EV]
    # (3, energies), for light that is polarised along x, y and z.
    refractive_index: Array
    extinction: Array
    reflectance: Array
    absorption: Annotated[Array, 1e-8 / ANGSTROM]  # 1/cm
    plasma_frequencies: Annotated[Array | None, EV] = None
    static_dielectric_tensor: Array | None = None  # a plain sum over the k-points


def velocity_products(v: Array) -> Array:
    """Re v_mn ⊗ v_nm (bands, lower, 6), from the `velocity_matrices`."""
    return (v[COMPONENTS[0]] * v[COMPONENTS[1]].conj()).real.transpose(1, 2, 0)


def _lorentz_sum(edges: Array, strengths: Array, energies: Array, damping: float) -> Array:
    """∫ strength(Δ) / (Δ² - ω² - iΓω) dΔ, exactly for a strength that is constant within each bin."""
    z = np.sqrt(energies**2 + 1j * energies * max(damping, 1e-12))[:, None]
    pieces = np.array_split(z, 1 + len(z) * len(edges) // VALUES_AT_ONCE)
    return np.concatenate(
        [np.tensordot(np.diff(np.log(edges - z) - np.log(edges + z)) / (2 * z), strengths, 1) for z in pieces]
    )


class Transitions:
    """Between levels (spins, k-points, bands) on a dense grid, with the `velocity_products` of each channel."""

    def __init__(self, solution: Solution, zone: Zone, levels: Array, products: Array, is_metal: bool) -> None:
        self.model, self.space = solution.problem.model, solution.problem.space
        self.zone, self.levels, self.products = zone, levels, products
        self.prefactor = 8 * np.pi / self.model.structure.volume * self.model.spin.band_capacity
        counts, self.fermi_levels = solution.filling.filled_counts, solution.filling.fermi_levels
        self.has_gap = not is_metal and band_edges(levels, counts) is not None
        if self.has_gap:
            self.fractions = np.broadcast_to(np.arange(levels.shape[2]) < counts[:, None, None], levels.shape) * 1.0
            return
        if self.model.total_moment is None:
            weights = np.broadcast_to(zone.kpoints.weights[:, None], levels.shape).ravel()
            common = fermi_level(levels.ravel(), weights, sum(self.model.filled_bands), gaussian_step, zone.width)
            self.fermi_levels = np.full(len(levels), common)
        self.fractions = gaussian_step((self.fermi_levels[:, None, None] - levels) / zone.width)

    def _as_tensors(self, components: Array) -> Array:
        tensors = np.zeros((*components.shape[:-1], 3, 3))
        tensors[..., COMPONENTS[0], COMPONENTS[1]] = tensors[..., COMPONENTS[1], COMPONENTS[0]] = components
        return self.space.symmetry.average_tensor(self.model.structure, tensors)

    def plasma_tensor(self) -> Array:
        """ω_p², from the velocities at the Fermi surface."""
        total = np.zeros(6)
        for spin, n in () if self.has_gap else np.ndindex(len(self.levels), self.products.shape[3]):
            levels = self.levels[spin]
            within = np.einsum(
                "km,kmc->kc", np.abs(levels - levels[:, n, None]) < DEGENERATE, self.products[spin, :, :, n]
            )
            around = self.fermi_levels[spin] + self.zone.width * np.array([-1, 1])
            total += self.prefactor / 2 * self.zone.density(levels[:, n], within, around)[0]
        return self._as_tensors(total)

    def _interband(self, edges: Array, scissor: float, largest_energy: float) -> tuple[Array, Array, Array]:
        """In each bin of Δ the strength (3, 3) and the pairs of states; and the static susceptibility. Collective."""
        zone, levels, world = self.zone, self.levels, self.space.ranks.world
        spins, _, bands, lower, _ = self.products.shape
        pairs = [(spin, m, n) for spin, m, n in np.ndindex(spins, bands, lower) if m > n]
        binned, static = np.zeros((len(edges) - 1, 7)), np.zeros(6)
        for spin, m, n in pairs[world.rank :: world.size]:
            gaps = levels[spin, :, m] - levels[spin, :, n]
            difference = (self.fractions[spin, :, n] - self.fractions[spin, :, m]) * (gaps > DEGENERATE)
            if np.abs(difference).max() <= 1e-9:
                continue
            gaps = np.maximum(gaps, DEGENERATE)
            # A scissor leaves the matrix elements of the position alone.
            positions = (self.prefactor * difference / gaps**2)[:, None] * self.products[spin, :, m, n]
            gaps += scissor
            static += zone.kpoints.weights / gaps @ positions
            values = np.column_stack([positions * gaps[:, None], difference * self.model.spin.band_capacity])
            if gaps.min() < largest_energy + _BEYOND_THE_PLOT:
                binned += zone.density(gaps, values, edges)
            else:
                np.add.at(binned, np.searchsorted(edges, gaps) - 1, values * zone.kpoints.weights[:, None] / zone.step)
        binned = world.sum(binned)
        return self._as_tensors(binned[:, :6]), binned[:, 6], self._as_tensors(world.sum(static))

    def spectrum(
        self, largest_energy: float, scissor: float, broadening: float, drude_damping: float
    ) -> tuple[Optics, Array]:
        """Also return the limit of its interband part at zero frequency. Collective."""
        zone = self.zone
        edges = zone.edges(0, np.ptp(self.levels) + abs(scissor) + zone.margin)
        strengths, pairs, static = self._interband(edges, scissor, largest_energy)
        shown = slice(1, max(round(largest_energy / zone.step), 1) + 1)
        energies, plasma = ((edges[1:] + edges[:-1]) / 2)[shown], self.plasma_tensor()
        dielectric = np.eye(3) + _lorentz_sum(edges[1:], strengths[1:], energies, broadening)
        dielectric -= plasma / (energies * (energies + 1j * drude_damping))[:, None, None]
        diagonal = np.einsum("eaa->ae", dielectric)
        index = np.sqrt(diagonal.real + 1j * np.abs(diagonal.imag))
        optics = Optics(
            method=zone.method,
            grid=zone.grid,
            complete_below=self.levels[..., -1].min() - self.levels[self.fractions > 0.5].max() + scissor,
            energies=energies,
            dielectric_real=dielectric.real,
            dielectric_imaginary=dielectric.imag,
            joint_density_of_states=pairs[shown],
            refractive_index=index.real,
            extinction=index.imag,
            reflectance=np.abs((index - 1) / (index + 1)) ** 2,
            absorption=2 * energies * index.imag / LIGHT_SPEED,
        )
        if plasma.any():
            optics.plasma_frequencies = np.sqrt(np.abs(np.diagonal(plasma)))
        else:
            optics.static_dielectric_tensor = np.eye(3) + static
        return optics, np.eye(3) + np.tensordot(-np.diff(1 / edges[1:]), strengths[1:], 1)
