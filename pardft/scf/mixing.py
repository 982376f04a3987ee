"""Choosing the next input density from the inputs and outputs so far."""

import numpy as np

from pardft.arrays import Array, as_real
from pardft.planewave.field import Field
from pardft.scf.problem import KohnSham
from pardft.scf.screening import Screening
from pardft.timing import timed

_SPIN_ENHANCEMENT = 1.3  # exchange amplifies a change of the magnetisation
_KINETIC_WEIGHT = 0.03  # 1/hartree², of the kinetic-energy density against the magnetisation
_REGULARIZATION = 1e-5  # of the least squares, whose products are in single precision


def _points_uphill(products: Array) -> bool:
    return bool(products[0, 1] < -0.2 * np.sqrt(products[0, 0] * products[1, 1]))


def error_metric(problem: KohnSham) -> Array:
    """Weights of |residual|², for a packed field, that give pw.x's estimate of the error in the energy.

    That is the Hartree energy of the charge, for the magnetisation the same with G² fixed at (2π / bohr)², and the
    quadratic part of the Hubbard energy.
    """
    grid, spins = problem.grid, problem.model.spins
    scale, flat = 2 * np.pi * grid.structure.volume * grid.multiplicity, np.full(len(grid), (2 * np.pi) ** -2)
    kinetic = scale * np.array([_KINETIC_WEIGHT * flat] * spins) if problem.model.functional.uses_kinetic else None
    matrices = np.array([problem.hubbard.strengths * spins / 4 / grid.comm.size] * spins) if problem.hubbard else None
    return Field(grid, scale * np.array([grid.inverse_squares(), flat][:spins]), kinetic, matrices).packed


class Mixer:
    """Anderson's method, J. ACM 12, 547 (1965). With no history it is linear mixing.

    The history holds differences between iterations, for which single precision is enough.
    """

    def __init__(self, problem: KohnSham, damping: float, history: int, screening: bool) -> None:
        self.damping, self._screens = damping, screening
        self.move_to(problem)
        self._steps = np.empty((history, 2, *self.metric.shape), np.complex64)
        self._count = 0

    def move_to(self, problem: KohnSham) -> None:
        """Go on with moved atoms. The steps still tell how the residual answers the input."""
        self.grid, self.metric = problem.grid, error_metric(problem)
        self.screening = Screening(problem.grid) if self._screens else None
        self.previous: Array | None = None  # the last input and its residual, packed

    @property
    def steps(self) -> Array:
        """The changes (steps, 2, ...) of the packed input and residual, oldest first."""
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
        return float(self._products(residual.packed)[0, 0])

    @timed("mixing")
    def mix(self, density: Field, output: Field, fermi_density: Field | None) -> Field:
        """The next input. `fermi_density` is the local density of states at the Fermi level, if there is any."""
        current = np.array([density.packed, output.packed])
        current[1] -= current[0]
        current[1, 0, self.grid.origin] = 0  # the number of electrons is not to drift
        if self.previous is not None:
            self.remember(current - self.previous)
        self.previous = current
        towards_best = -self._explained(current[1]) if self._count else np.zeros_like(current)
        step = current[1] + towards_best[1]
        if self.screening:
            densities = density.unpacked(step).coefficients
            densities[0] = self.screening(densities[0], density, fermi_density)
            densities[1:] *= _SPIN_ENHANCEMENT
        step *= self.damping
        # A step against the residual leads up to a saddle, as on a shoulder of a magnet's energy. Go down instead.
        if self.grid.comm.broadcast(_points_uphill(self._products(step + towards_best[0], current[1]))):
            towards_best, self._count = -towards_best, 0
        mixed, totals = density.unpacked(current[0] + towards_best[0] + step), output.integrals()
        # An empty spin is to stay exactly so: functionals are singular there, and magnify what mixing leaves in it.
        if len(totals) == 2 and self.grid.comm.broadcast(bool(abs(totals[1]) > totals[0] * (1 - 1e-7))):
            for rows in (mixed.coefficients, mixed.kinetic):
                if rows is not None:
                    rows[1] = np.sign(totals[1]) * rows[0]
        return mixed

    def _products(self, *vectors: Array) -> Array:
        """All scalar products of some vectors under the metric."""
        weighted = [self.metric * vector for vector in vectors]
        return self.grid.comm.sum(np.array([[np.vdot(a, b).real for b in weighted] for a in vectors]))

    def _explained(self, residual: Array) -> Array:
        """The combination of the steps whose change of residual is closest to `residual`."""
        count, comm = self._count, self.grid.comm
        weights = np.sqrt(self.metric)
        rows = np.empty((count + 1, *residual.shape), np.complex64)
        np.multiply(self.steps[:, 1], weights.astype(np.float32), out=rows[:count])
        rows[count] = residual * weights
        flat = as_real(rows.reshape(count + 1, residual.size))
        gram = comm.sum((flat @ flat.T).astype(float))

        def least_squares() -> Array:
            norms = np.sqrt(np.diagonal(gram)[:count]) + 1e-150
            matrix = gram[:count, :count] / np.outer(norms, norms) + _REGULARIZATION * np.eye(count)
            return np.linalg.solve(matrix, gram[:count, count] / norms) / norms

        factors = comm.decide(least_squares).astype(np.float32)
        total = factors @ as_real(self.steps.reshape(count, 2 * residual.size))
        return total.view(np.complex64).reshape(2, *residual.shape)
