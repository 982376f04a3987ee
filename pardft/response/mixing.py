"""Self-consistency of a linear response."""

import numpy as np

from pardft.arrays import Array
from pardft.fields.screening import uniform_dielectric
from pardft.fields.waves import Waves
from pardft.solvers.anderson import Anderson
from pardft.timing import timed

_HISTORY = 12  # iterations, which is about as many as a response takes
_REGULARIZATION = 1e-6  # of the least squares, whose steps are in single precision
_LONGEST_WAVE = 25.0  # bohr², the most that 1/|q + G|² counts; the Coulomb energy of a long wave would hide all others


class ResponseMixer:
    """Anderson mixing. All perturbations are screened alike, so each learns from the steps of the others too."""

    def __init__(self, waves: Waves, components: int, entries: int, ldos: float, density: float) -> None:
        """`entries` of density matrices follow the waves. The density and its LDOS are means over the cell."""
        self.comm = waves.grid.comm
        self.screening = np.concatenate([uniform_dielectric(waves.norms, ldos, density), np.ones(entries)])
        # The metric is that of the ground state.
        charge, flat = np.minimum(waves.inverse_squares(), _LONGEST_WAVE), np.full(len(waves), (2 * np.pi) ** -2)
        metric = 2 * np.pi * waves.structure.volume * waves.weights * np.array([charge, *[flat] * (components - 1)])
        self.weights = np.pad(np.sqrt(metric), [(0, 0), (0, entries)]).ravel()
        self.anderson = Anderson(_HISTORY, _REGULARIZATION, np.complex64, self.comm)

    def error(self, residuals: Array) -> float:
        """The largest of the perturbations (perturbations, components, waves)."""
        rows = residuals.reshape(len(residuals), len(self.weights)) * self.weights
        return self.comm.broadcast(float(self.comm.sum(np.vecdot(rows, rows).real).max()))

    @timed("mixing")
    def mix(self, inputs: Array, outputs: Array) -> Array:
        iterate = np.array([inputs, outputs - inputs]).reshape(2, len(inputs), len(self.weights))
        best, residuals = (iterate + self.anderson.correction(iterate, self.weights)).reshape(2, *inputs.shape)
        residuals[:, 0] /= self.screening
        return best + residuals
