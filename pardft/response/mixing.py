"""Self-consistency of a linear response."""

import numpy as np

from pardft.arrays import Array
from pardft.planewave.waves import Waves
from pardft.scf.screening import uniform_dielectric
from pardft.timing import timed

_HISTORY = 12
_REGULARIZATION = 1e-6


class LinearMixer:
    """Anderson's method. All perturbations are screened alike, so each learns from the steps of the others too."""

    def __init__(self, waves: Waves, spins: int, fermi_density: float, density: float) -> None:
        """The two densities are means over the cell."""
        self.comm, self.screening = waves.grid.comm, uniform_dielectric(waves.norms, fermi_density, density)
        # As in the ground state; but the Coulomb energy of a long wave would hide all others.
        inverse_squares = [np.minimum(waves.inverse_squares(), 25), np.full(len(waves), (2 * np.pi) ** -2)]
        self.roots = np.sqrt(2 * np.pi * waves.structure.volume * waves.weights * np.array(inverse_squares[:spins]))
        self.previous: Array | None = None
        self.steps: list[Array] = []

    def _rows(self, fields: Array) -> Array:
        return (fields * self.roots).reshape(len(fields), self.roots.size)

    def error(self, residuals: Array) -> float:
        """The largest of the perturbations (perturbations, components, waves)."""
        rows = self._rows(residuals)
        return self.comm.broadcast(float(self.comm.sum(np.vecdot(rows, rows).real).max()))

    @timed("mixing")
    def mix(self, inputs: Array, outputs: Array) -> Array:
        best = current = np.array([inputs, outputs - inputs])
        if self.previous is not None:
            self.steps = [*self.steps[1 - _HISTORY :], (current - self.previous).astype(np.complex64)]
            steps = np.concatenate(self.steps, axis=1)
            rows = self._rows(steps[1])
            gram = self.comm.sum(rows.conj() @ np.vstack([rows, self._rows(current[1])]).T)

            def least_squares() -> Array:
                norms = np.sqrt(np.diagonal(gram).real)[:, None] + 1e-30
                matrix = gram[:, : len(rows)] / (norms * norms.T) + _REGULARIZATION * np.eye(len(rows))
                return np.linalg.solve(matrix, gram[:, len(rows) :] / norms) / norms

            factors = self.comm.decide(least_squares)
            best = current - np.array([np.tensordot(factors.T, part, 1) for part in steps])
        self.previous, step = current, best[1].copy()
        step[:, 0] /= self.screening
        return best[0] + step
