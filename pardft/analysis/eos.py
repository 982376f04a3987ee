"""Equations of state: energy against volume."""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np

from pardft.arrays import Array
from pardft.storage.records import INLINE, Result
from pardft.units import ANGSTROM, EV, GPA

_FURTHEST = 0.75  # widths of the scan from its middle, beyond which a minimum is only a guess


class Minimum(NamedTuple):
    energy: float
    volume: float
    modulus: float
    derivative: float  # of the bulk modulus by pressure


def birch_murnaghan(volumes: Array, minimum: Minimum) -> Array:
    """Birch, Phys. Rev. 71, 809 (1947), to third order."""
    energy, volume, modulus, derivative = minimum
    strain = (volume / volumes) ** (2 / 3) - 1
    return energy + 9 / 16 * volume * modulus * strain**2 * (2 + strain * (derivative - 4))


def murnaghan(volumes: Array, minimum: Minimum) -> Array:
    """Proc. Natl. Acad. Sci. 30, 244 (1944)."""
    energy, volume, modulus, slope = minimum
    return energy + modulus * (volumes / slope * ((volume / volumes) ** slope / (slope - 1) + 1) - volume / (slope - 1))


def fit_birch_murnaghan(volumes: Array, energies: Array) -> Minimum | None:
    """It is a cubic in V^(-2/3), so the fit is linear. None if that has no minimum."""
    cubic = np.polynomial.Polynomial.fit(volumes ** (-2 / 3), energies, 3)
    for x in (root.real for root in map(complex, cubic.deriv().roots()) if not root.imag and root.real > 0):
        if (curvature := cubic.deriv(2)(x)) > 0:
            modulus, derivative = 4 / 9 * curvature * x**3.5, 4 + 2 / 3 * x * cubic.deriv(3)(x) / curvature
            return Minimum(float(cubic(x)), x**-1.5, float(modulus), float(derivative))
    return None


def fit_murnaghan(volumes: Array, energies: Array, start: Minimum) -> Minimum:
    from scipy.optimize import least_squares

    spread = np.ptp(energies)
    fitted = least_squares(
        lambda p: (murnaghan(volumes, Minimum(*p)) - energies) / spread, start, method="lm", xtol=1e-13
    )
    return Minimum(*map(float, fitted.x))


@dataclass
class Fit(Result):
    volume_per_atom: Annotated[float, ANGSTROM**3]
    free_energy_per_atom: Annotated[float, EV]
    bulk_modulus: Annotated[float, GPA]
    bulk_modulus_derivative: float

    @staticmethod
    def of(minimum: Minimum) -> "Fit":
        return Fit(minimum.volume, minimum.energy, minimum.modulus, minimum.derivative)


@dataclass
class EquationOfState(Result):
    volumes_per_atom: Annotated[Array, ANGSTROM**3]
    free_energies_per_atom: Annotated[Array, EV]
    pressures: Annotated[Array, GPA]
    magnetic_moments: Array  # of the cell
    birch_murnaghan: Annotated[Fit | None, INLINE] = None
    murnaghan: Fit | None = None
    cells: Annotated[Array | None, ANGSTROM] = None  # if they were relaxed
    positions: Annotated[Array | None, ANGSTROM] = None

    def fit(self) -> bool:
        """Add the fits, unless their minimum is far from the scan. Return whether it is within."""
        volumes, energies = self.volumes_per_atom, self.free_energies_per_atom
        minimum = fit_birch_murnaghan(volumes, energies)
        if minimum is None:
            return False
        if abs(minimum.volume - (volumes.min() + volumes.max()) / 2) < _FURTHEST * np.ptp(volumes):
            self.birch_murnaghan, self.murnaghan = Fit.of(minimum), Fit.of(fit_murnaghan(volumes, energies, minimum))
        return bool(volumes.min() <= minimum.volume <= volumes.max())
