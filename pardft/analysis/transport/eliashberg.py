"""What the coupling on the Fermi surface gives: α²F, λ and a superconductor's critical temperature.

Allen and Dynes, Phys. Rev. B 12, 905 (1975).
"""

import numpy as np

from pardft.analysis.transport.scattering import gaussian
from pardft.arrays import Array
from pardft.maths.degeneracy import averaging

_SAME_MODE = 1e-7  # hartree


def averaged_over_degenerate(frequencies: Array, values: Array) -> Array:
    """Of values (..., points, modes)."""
    return np.einsum("qmn,...qn->...qm", averaging(frequencies, _SAME_MODE), values)


def spectral_function(frequencies: Array, couplings: Array) -> tuple[Array, Array]:
    """Frequencies and α²F, from each mode's part of λ."""
    axis = np.linspace(0, 1.08 * frequencies.max(), 301)
    places = np.rint(frequencies.ravel() / axis[1]).astype(int)
    binned = np.bincount(places, (couplings * frequencies).ravel() / 2, len(axis))
    return axis, gaussian(axis[:, None] - axis, 5 * axis[1]) @ binned


def logarithmic_mean(frequencies: Array, couplings: Array) -> float:
    return float(np.exp(np.sum(couplings * np.log(frequencies)) / max(couplings.sum(), 1e-300)))


def critical_temperature(coupling: float, frequency: float, repulsion: float) -> float:
    """McMillan's formula with the logarithmic mean `frequency`, as an energy. It is low for λ beyond 1.5."""
    net = coupling - repulsion * (1 + 0.62 * coupling)
    return float(frequency / 1.2 * np.exp(-1.04 * (1 + coupling) / net)) if net > 0.01 else 0.0
