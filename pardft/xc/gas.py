"""The variables in which functionals are written."""

from collections.abc import Callable
from functools import cached_property
from math import pi

import numpy as np

from pardft.arrays import Array
from pardft.maths.autodiff import Value, cbrt

FERMI = (3 * pi**2) ** (1 / 3)  # k_F / n^(1/3)


class Gas:
    """The electron gas at some points: from (n[, σ]) or from (n↑, n↓[, σ↑↑, σ↑↓, σ↓↓]), with σ = ∇n·∇n."""

    def __init__(self, densities: tuple[Value, ...], sigmas: tuple[Value, ...]) -> None:
        self.densities, self.sigmas = densities, sigmas
        self.polarized = len(densities) == 2
        self.n = sum(densities)

    @cached_property
    def cbrt_n(self) -> Value:
        return cbrt(self.n)

    @cached_property
    def rs(self) -> Value:
        """The Wigner-Seitz radius."""
        return (3 / (4 * pi)) ** (1 / 3) / self.cbrt_n

    @cached_property
    def shares(self) -> tuple[Value, Value]:
        """1 + ζ and 1 - ζ."""
        if not self.polarized:
            return 1.0, 1.0
        scale = 2 / self.n
        return self.densities[0] * scale, self.densities[1] * scale

    @cached_property
    def cbrt_shares(self) -> tuple[Value, Value]:
        return cbrt(self.shares[0]), cbrt(self.shares[1])

    @cached_property
    def spin_interpolation(self) -> Value:
        """f(ζ) of von Barth and Hedin: 0 without polarisation and 1 with full polarisation."""
        return (self.shares[0] * self.cbrt_shares[0] + self.shares[1] * self.cbrt_shares[1] - 2) / (2 ** (4 / 3) - 2)

    @cached_property
    def sigma(self) -> Value:
        """|∇n|² of the total density."""
        return self.sigmas[0] + 2 * self.sigmas[1] + self.sigmas[2] if self.polarized else self.sigmas[0]

    def spin_scaled(self, exchange: Callable[[Value, Value], Value]) -> Value:
        """Eₓ[n↑, n↓] = (Eₓ[2n↑] + Eₓ[2n↓]) / 2, for an unpolarised energy density exchange(n^(4/3), σ)."""
        uniform = self.n * self.cbrt_n
        sigmas = self.sigmas or (0.0, 0.0, 0.0)
        if not self.polarized:
            return exchange(uniform, sigmas[0])
        up, down = (
            exchange(uniform * share * root, 4 * sigma)
            for share, root, sigma in zip(self.shares, self.cbrt_shares, sigmas[::2], strict=True)
        )
        return (up + down) * 0.5


def model_kinetic_density(n: Array, sigma: Array) -> Array:
    """τ of an unpolarised density: that of the uniform gas plus that of one orbital, von Weizsäcker's."""
    n = np.maximum(n, 0)
    return 0.3 * (3 * pi**2) ** (2 / 3) * n ** (5 / 3) + sigma * n / (8 * n * n + 1e-12)
