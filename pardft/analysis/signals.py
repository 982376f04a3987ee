"""Spectra from what electrons do in time. Yabana and Bertsch, Phys. Rev. B 54, 4484 (1996); for crystals, Bertsch et
al., Phys. Rev. B 62, 7998 (2000)."""

from functools import reduce

import numpy as np

from pardft.arrays import Array

DAMPED = 4.0  # widths of the Gaussian that damps a signal, after which it is over
_VALUES_AT_ONCE = 10**6


def line_width(duration: float) -> float:
    """The full width at half height of the lines that a signal of this length resolves."""
    return float(np.sqrt(8 * np.log(2)) * DAMPED / duration)


def _transform(times: Array, values: Array, frequencies: Array) -> Array:
    """Σ values exp(iωt)."""
    pieces = np.array_split(frequencies, 1 + len(times) * len(frequencies) // _VALUES_AT_ONCE)
    return np.concatenate([np.exp(1j * np.outer(piece, times)) @ values for piece in pieces])


def _damping(times: Array, width: float) -> Array:
    return np.exp(-((times * width) ** 2) / (16 * np.log(2)))


def admittance_of_dipoles(dipoles: Array, step: float, width: float, frequencies: Array) -> Array:
    """∫ v(t) exp(iωt) dt for the electrons' velocity v after a unit kick, from their ∫ n r at each step.

    Its real part is π/2 times the dipole strength, in Gaussian lines of this `width`.
    """
    times = (np.arange(len(dipoles) - 1) + 0.5) * step
    of_the_step = np.sinc(frequencies * step / (2 * np.pi))  # a difference is the mean slope over a step
    return _transform(times, np.diff(dipoles) * _damping(times, width), frequencies) / of_the_step


def static_limit(dipoles: Array, step: float) -> float:
    """∫ δ(∫ n r) dt, the static polarisability after a unit kick. A window with a flat top does not broaden it."""
    x = (DAMPED * np.linspace(0, 1.15, len(dipoles))) ** 2 / 2
    # The first step's slope is Euler and Maclaurin's correction to the sum.
    return float(step * ((dipoles - dipoles[0]) @ ((1 + x) * np.exp(-x)) + (dipoles[1] - dipoles[0]) / 12))


def admittance_of_currents(velocities: Array, step: float, width: float, frequencies: Array, has_gap: bool) -> Array:
    """The same from the velocity itself. In an insulator its mean comes from the finite k-grid, and is taken off."""
    times = np.arange(len(velocities)) * step
    weights = _damping(times, width) * np.where(times > 0, step, step / 2)
    return _transform(times, weights * (velocities - has_gap * np.average(velocities, weights=weights)), frequencies)


def radiated(accelerations: Array, step: float, frequencies: Array) -> Array:
    """|a(ω)|² = ω⁴ |d(ω)|², within a window that ends the signal smoothly."""
    window = np.sin(np.pi * (np.arange(len(accelerations)) + 0.5) / len(accelerations)) ** 2
    return np.abs(_transform(np.arange(len(accelerations)) * step, accelerations * window * step, frequencies)) ** 2


def charge_states(norms: Array) -> Array:
    """The probabilities that 0, 1, 2, ... independent electrons have left, given what remains of each."""
    return reduce(np.convolve, ([norm, 1 - norm] for norm in np.clip(norms, 0, 1)), np.ones(1))
