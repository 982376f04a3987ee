"""Radial meshes, and calculus on them to sixth order."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pardft.arrays import Array


@dataclass(frozen=True, eq=False)
class Mesh:
    """Points r > 0 that are a smooth function of their index."""

    r: Array
    dr: Array  # the derivative of r by the index

    @staticmethod
    def logarithmic(first: float, last: float, step: float) -> Mesh:
        r = last * np.exp(step * np.arange(-int(np.log(last / first) / step), 1))
        return Mesh(r, step * r)

    @staticmethod
    def uniform(last: float, step: float) -> Mesh:
        r = step * np.arange(1, round(last / step) + 1)
        return Mesh(r, np.full_like(r, step))

    def integrate(self, values: Array) -> float:
        """By the trapezoid rule, which converges exponentially for functions that vanish smoothly at both ends."""
        return float(values @ self.dr)

    def running_integral(self, values: Array, inward: bool = False) -> Array:
        """From the origin to each point, or from each point to the end."""
        pieces = np.convolve(values * self.dr, np.array([11, -93, 802, 802, -93, 11]) / 1440)[2:-2]
        return np.cumsum(pieces[:0:-1])[::-1] if inward else np.cumsum(pieces[:-1])

    def derivative(self, values: Array) -> Array:
        slopes = np.gradient(values, edge_order=2)
        slopes[3:-3] = np.convolve(values, np.array([1, -9, 45, 0, -45, 9, -1]) / 60, "valid")
        return slopes / self.dr

    def derivatives_at(self, values: Array, radius: float, count: int) -> Array:
        """The value and the next `count` - 1 derivatives, from a polynomial through the nearby points."""
        middle = int(np.searchsorted(self.r, radius))
        near = slice(middle - 9, middle + 9)
        polynomial = np.polynomial.Polynomial.fit(self.r[near], values[near], 8)
        return np.array([polynomial.deriv(order)(radius) for order in range(count)])

    def coulomb(self, charge: Array, l: int = 0) -> Array:
        """∫ charge(r') r_<^l / r_>^(l+1) dr'. For l = 0 and charge = 4π r² n this is the Hartree potential."""
        power = self.r**l
        inner = self.running_integral(charge * power) / (power * self.r)
        return inner + power * self.running_integral(charge / (power * self.r), inward=True)
