"""Choosing the next input density from the inputs and outputs so far."""

import numpy as np

from pardft.arrays import Array, as_real
from pardft.planewave.field import Field
from pardft.planewave.grid import Grid
from pardft.scf.screening import Screening
from pardft.timing import timed
from pardft._tune import T


def error_metric(grid: Grid, spins: int) -> Array:
    """Weights (spins, G) of |residual|² that give pw.x's estimate of the error in the energy.

    That is the Hartree energy of the charge, and for the magnetisation the same with G² fixed at (2π / bohr)².
    """
    inverse_squares = [grid.inverse_squares(), np.full(len(grid), (2 * np.pi) ** -2)]
    return 2 * np.pi * grid.structure.volume * grid.multiplicity * np.array(inverse_squares[:spins])


class Mixer:
    """Anderson's method, J. ACM 12, 547 (1965). With no history it is linear mixing.

    The history holds differences between iterations, for which single precision is enough.
    """

    def __init__(self, grid: Grid, spins: int, damping: float, history: int, screening: bool) -> None:
        self.grid, self.damping = grid, damping
        self.screening = Screening(grid) if screening else None
        self.metric = error_metric(grid, spins)
        self.previous: Array | None = None  # (2, spins, G): the last input and its residual
        self._steps = np.empty((history, 2, spins, len(grid)), np.complex64)
        self._count = 0

    @property
    def steps(self) -> Array:
        """The changes (steps, 2, spins, G) of input and residual, oldest first."""
        return self._steps[: self._count]

    def remember(self, step: Array) -> None:
        if len(self._steps):
            if self._count == len(self._steps):
                self._count -= 1
                for place in range(self._count):
                    self._steps[place] = self._steps[place + 1]
            self._steps[self._count] = step
            self._count += 1

    def error(self, residual: Field) -> float:
        """An estimate of the error in the energy."""
        return float(self.grid.comm.sum(np.vdot(residual.coefficients, self.metric * residual.coefficients).real))

    @timed("mixing")
    def mix(self, density: Field, output: Field, fermi_density: Field | None) -> Field:
        """The next input. `fermi_density` is the local density of states at the Fermi level, if there is any."""
        current = np.array([density.coefficients, output.coefficients - density.coefficients])
        current[1, 0, self.grid.origin] = 0  # the number of electrons is not to drift
        if self.previous is not None:
            self.remember(current - self.previous)
        self.previous = current
        best, residual = current - self._explained(current[1]) if self._count else current.copy()
        if self.screening:
            residual[0] = self.screening(residual[0], density, fermi_density)
        if len(residual) == 2:
            residual[1] *= T("mag", 1.0)
        return Field(self.grid, best + self.damping * residual)

    def _explained(self, residual: Array) -> Array:
        """The combination of the steps whose change of residual is closest to `residual`."""
        count, comm = self._count, self.grid.comm
        weights = np.sqrt(self.metric)
        if T("mm", 1) != 1 and len(weights) == 2:
            weights[1] *= T("mm", 1)
        rows = np.empty((count + 1, *residual.shape), np.complex64)
        np.multiply(self.steps[:, 1], weights.astype(np.float32), out=rows[:count])
        rows[count] = residual * weights
        flat = as_real(rows.reshape(count + 1, residual.size))
        gram = comm.sum((flat @ flat.T).astype(float))

        def least_squares() -> Array:
            norms = np.sqrt(np.diagonal(gram)[:count]) + 1e-150
            matrix = gram[:count, :count] / np.outer(norms, norms) + T("reg", 1e-5) * np.eye(count)
            return np.linalg.solve(matrix, gram[:count, count] / norms) / norms

        factors = comm.decide(least_squares).astype(np.float32)
        total = factors @ as_real(self.steps.reshape(count, 2 * residual.size))
        return total.view(np.complex64).reshape(2, *residual.shape)
