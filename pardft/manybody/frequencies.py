"""Frequencies on the imaginary axis, and the way from there to the real one."""

from typing import NamedTuple

import numpy as np

from pardft.arrays import Array

_STEP = 0.62  # between the logarithms of the poles; they then give any spectrum in their range to 4e-4
_LOWEST = 1e-3  # hartree, which stands for zero frequency
_DEGREES, _REWEIGHTINGS = (3, 4, 5, 6, 7), 6
SIGMA_FREQUENCIES = np.geomspace(0.01, 3, 24)  # from the Fermi level, at which the self-energy is summed


class Poles(NamedTuple):
    """W - v = -Σ c 2Ω / (ω² + Ω²) with fixed poles Ω, fitted at as many frequencies.

    Its convolution with G is then a sum, with no integral. Kaye, Chen and Parcollet, Phys. Rev. B 105, 235115 (2022).
    """

    energies: Array

    @staticmethod
    def between(lowest: float, highest: float) -> "Poles":
        return Poles(np.geomspace(lowest, highest, int(np.log(highest / lowest) / _STEP) + 2))

    @property
    def frequencies(self) -> Array:
        return np.concatenate([[_LOWEST], self.energies[1:]])

    def convolutions(self, levels: Array, fractions: Array) -> Array:
        """(bands, frequencies, `SIGMA_FREQUENCIES`): Σ from a unit W - v at each. Levels count from the Fermi level."""
        z, poles, f = 1j * SIGMA_FREQUENCIES - levels[:, None, None], self.energies[:, None], fractions[:, None, None]
        shapes = 2 * poles / (poles**2 + self.frequencies**2)
        return -np.linalg.inv(shapes) @ ((1 - f) / (z - poles) + f / (z + poles))


def quadrature(count: int, scale: float) -> tuple[Array, Array]:
    """Frequencies and weights for ∫ dω from 0 to infinity, half of them below the `scale`."""
    x, weights = np.polynomial.legendre.leggauss(count)
    return scale * (1 + x) / (1 - x), 2 * scale * weights / (1 - x) ** 2


class Continuation:
    """Of one self-energy, by rational functions with real coefficients that are fitted to it in least squares.

    Any one may have a false pole nearby, so the value is the median of several degrees.
    """

    def __init__(self, values: Array) -> None:
        self._fits = [_rational(values, degree) for degree in _DEGREES]

    def __call__(self, energies: Array | complex) -> Array:
        """From the Fermi level. They need an imaginary part to see the width of a level."""
        found = np.array([np.polyval(above, energies) / np.polyval(below, energies) for above, below in self._fits])
        return np.median(found.real, axis=0) + 1j * np.median(np.imag(found), axis=0)

    def slope(self, energy: complex, step: float = 0.01) -> float:
        return float((self(energy + step) - self(energy - step)).real / (2 * step))


def _rational(values: Array, degree: int) -> tuple[Array, Array]:
    """By the iteration of Sanathanan and Koerner, IEEE Trans. Autom. Control 8, 56 (1963)."""
    z = 1j * SIGMA_FREQUENCIES
    powers, below = np.vander(z, degree + 1), np.ones(1)
    weights = 1 / np.abs(1 + z / 0.7) ** degree
    for _ in range(_REWEIGHTINGS):
        matrix = np.hstack([powers[:, 1:], -values[:, None] * powers[:, :-1]]) * weights[:, None]
        matrix = np.vstack([matrix.real, matrix.imag])
        right = np.concatenate([(values * weights).real, (values * weights).imag])
        scales = np.maximum(np.linalg.norm(matrix, axis=0), 1e-30)
        solution = np.linalg.lstsq(matrix / scales, right, rcond=1e-9)[0] / scales
        below = np.append(solution[degree:], 1)
        weights = 1 / np.abs(np.polyval(below, z))
    return solution[:degree], below
