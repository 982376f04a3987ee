"""The self-interaction correction of Perdew and Zunger, Phys. Rev. B 23, 5048 (1981), in a molecule.

It depends on which orbitals span the filled ones. These are Foster and Boys's, as in Garza, Nichols and Dixon, J. Chem.
Phys. 112, 7880 (2000).
"""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from pardft.arrays import Array
from pardft.fields.field import Field
from pardft.linalg.vectors import DOUBLE
from pardft.methods.grid.kli import as_potential, by_spin
from pardft.methods.grid.system import System
from pardft.parallel.comm import Comm
from pardft.solvers.stiefel import minimize, nearest_orthonormal
from pardft.spaces.orbitals import Channel, Orbitals
from pardft.spaces.planewave.localization import localized
from pardft.timing import timed


class Corrected(NamedTuple):
    energy: float
    rotations: dict[Channel, Array]  # from the filled orbitals to the localised ones
    orbitals: dict[Channel, Orbitals]
    actions: dict[Channel, Orbitals]


def _most_compact(moments: Array, start: Array) -> Array:
    """The rotation that makes the squares of these matrices' diagonals largest."""

    def cost(rotations: Array) -> tuple[float, Array]:
        applied = moments @ rotations[0]
        diagonals = np.einsum("mn,amn->an", rotations[0], applied)
        slope = -4 * np.einsum("amn,an->mn", applied, diagonals)
        return float(np.vdot(moments, moments) - np.sum(diagonals**2) + 1e-9), slope[None]

    return minimize(cost, start[None], Comm(), 10, 1e-14, 2000).matrices[0]


class SelfInteraction:
    def __init__(self, system: System, coulomb: Array) -> None:
        """`coulomb` is the interaction on the grid's waves, or zero if exact exchange has the Hartree part."""
        self.space = system.plane_waves
        self.functional = system.model.functional
        self.coulomb = coulomb
        grid = system.grid
        spins, self._before, self._positions = self.space.spin.channels, dict[Channel, Orbitals](), []
        for step, length in zip(np.eye(3, dtype=int), np.linalg.norm(grid.structure.reciprocal, axis=1), strict=True):
            plus, minus = ((sign * step == grid.miller.T).all(axis=1) / (2 * length) for sign in (1, -1))
            for wave in plus + minus + 0j, 1j * (minus - plus):  # the cosine and the sine
                self._positions.append(self.space.multiplier(Field(grid, np.array([wave, 0 * wave])[:spins]), DOUBLE))

    def _rotation(self, channel: Channel, filled: Orbitals) -> Array:
        """From the last one, so that a self-consistent field stays with one of several that are as good."""
        if len(filled) < 2:
            return np.eye(len(filled))
        if channel in self._before:
            start = filled.inner(self._before[channel])
        else:
            noise = 0.01 * np.random.default_rng(0).normal(size=(len(filled),) * 2)
            start = localized(filled, self.space.smooth, len(filled)).mixture + noise
        moments = np.array([filled.inner(position.times(channel.spin, filled)) for position in self._positions])
        return filled.basis.comm.decide(partial(_most_compact, moments, nearest_orthonormal(start)))

    @timed("self-interaction")
    def __call__(self, filled: Mapping[Channel, Orbitals], weights: Array) -> Corrected:
        """Collective."""
        space = self.space
        grid = self.space.grid
        energy = 0.0
        filled = {c: block.astype(DOUBLE) for c, block in filled.items()}
        rotations = {channel: self._rotation(channel, block) for channel, block in filled.items()}
        self._before = orbitals = {channel: block.combine(rotations[channel]) for channel, block in filled.items()}
        actions = {channel: block.empty_like() for channel, block in orbitals.items()}
        for band in np.flatnonzero(weights.any(axis=(0, 1))).tolist():
            own = {channel: block[band : band + 1] for channel, block in orbitals.items()}
            densities = np.maximum(by_spin(space.squares(own, 1.0 * (weights[None, ..., band : band + 1] > 0))[0]), 0)
            potentials = np.zeros_like(densities)
            for density, potential, weight in zip(densities, potentials, weights[:, 0, band], strict=True):
                of_xc, slopes = self.functional.evaluate(np.array([density.ravel(), 0 * density.ravel()]))
                hartree = grid.to_real(grid.to_fourier(density) * self.coulomb)
                potential -= hartree + slopes[0].reshape(density.shape)
                energy -= weight * grid.integrate(of_xc.reshape(density.shape) + hartree * density / 2)
            multiplier = space.multiplier(as_potential(space, potentials), DOUBLE)
            for channel, orbital in own.items():
                if len(orbital):
                    actions[channel][band : band + 1] = multiplier.times(channel.spin, orbital)
        return Corrected(energy, rotations, orbitals, actions)
