"""Density mixing: choosing the next input from the inputs and outputs so far."""

from collections.abc import Callable, Iterable
from typing import Generic

import numpy as np

from pardft.arrays import Array, as_real
from pardft.fields.density import Density
from pardft.fields.field import Field
from pardft.fields.grid import Grid
from pardft.fields.screening import Screening
from pardft.parallel.comm import Comm
from pardft.scf.state import D
from pardft.solvers.anderson import Anderson
from pardft.timing import timed

_SPIN_ENHANCEMENT = 1.3  # exchange amplifies a change of the magnetisation
_REGULARIZATION = 1e-5  # of the least squares, whose products are in single precision
_UPHILL = -0.2  # the cosine between a step and the residual below which the step is turned round
_BALANCED = 0.1  # the net moment over the absolute one, below which a state is an antiferromagnet
_LARGE_RESIDUAL = 0.015  # hartree an electron, as where charge moves between the ions of an oxide
_FULLY_POLARIZED = 1 - 1e-7  # the moment over the electrons, but for single-precision rounding


Symmetric = Callable[[Field], Field]  # the symmetric part


def magnetization_metric(grid: Grid) -> Array:
    """The weight of each |m(G)|² in pw.x's estimate of the error: the Hartree energy's, with G² at (2π / bohr)²."""
    return grid.structure.volume * grid.multiplicity / (2 * np.pi)


def density_metric(grid: Grid, components: int) -> Field:
    """The weights of |residual|² that give pw.x's estimate of the error; for the charge, its Hartree energy."""
    hartree = 2 * np.pi * grid.structure.volume * grid.multiplicity * grid.inverse_squares()
    return Field(grid, np.array([hartree, *[magnetization_metric(grid)] * (components - 1)]))


class AndersonMixer(Generic[D]):
    """Anderson mixing of densities in any form. With no history it is linear mixing."""

    screens = False  # whether it uses the local density of states at the Fermi level

    def __init__(self, comm: Comm, damping: float, history: int, dtype: type) -> None:
        """`dtype` is that of a packed density."""
        self.comm, self.damping, self._dtype = comm, damping, dtype
        self._single = np.complex64 if dtype is complex else np.float32
        self.anderson = Anderson(history, _REGULARIZATION, np.float32, comm)

    def weigh_with(self, metric: Array) -> None:
        """The packed weights of |residual|² that estimate the error in the energy."""
        self._metric = metric
        self.forget_last_input()

    def forget_last_input(self) -> None:
        """For when the output of the same input would now be another."""
        self.anderson.previous = None

    @property
    def last(self) -> Array | None:
        """The last input and its residual, packed: (2, n)."""
        previous = self.anderson.previous
        return None if previous is None else previous[:, 0].view(self._dtype)

    @property
    def steps(self) -> list[Array]:
        """The changes of `last` between iterations, oldest first, in single precision."""
        return [step[:, 0].view(self._single) for step in self.anderson.steps]

    def restore(self, last: Array | None, steps: Iterable[Array]) -> None:
        self.anderson.previous = None if last is None else as_real(last)[:, None]
        for step in steps:
            self.anderson.remember(as_real(step)[:, None])

    def error(self, residual: D) -> float:
        """An estimate of the error in the energy."""
        return float(self._products(residual.packed)[0, 0])

    @timed("mixing")
    def mix(self, density: D, output: D, ldos: D | None) -> D:
        """The next input. `ldos` is the local density of states at the Fermi level, if there is any."""
        iterate, is_first = np.array([density.packed, output.packed]), self.last is None and not self.steps
        current, residual = iterate
        residual -= current
        self._keep_the_charge(density.unpacked(residual))
        weights = np.repeat(np.sqrt(self._metric).astype(np.float32), 1 + (self._dtype is complex))
        correction = self.anderson.correction(as_real(iterate)[:, None], weights)[:, 0]
        towards_best, change_of_residual = correction.astype(float).view(self._dtype)

        step = residual + change_of_residual
        self._precondition(density.unpacked(step), density, ldos)
        totals = output.integrals()
        step *= self.damping / (2 if is_first and self._is_far(residual, totals[0]) else 1)
        # A step against the residual leads up to a saddle, as on a shoulder of a magnet's energy. Go down instead.
        whole = step + towards_best
        if self._points_uphill(whole, residual) and not self._rebalances(density, density.unpacked(whole)):
            towards_best = -towards_best
            self.anderson.forget_steps()
        mixed = density.unpacked(current + towards_best + step)
        if len(totals) > 1 and self.comm.broadcast(bool(np.linalg.norm(totals[1:]) > _FULLY_POLARIZED * totals[0])):
            self._polarize(mixed, totals[1:] / np.linalg.norm(totals[1:]))
        return mixed

    def _products(self, *vectors: Array) -> Array:
        """All scalar products of some packed densities under the metric."""
        weighted = [self._metric * vector for vector in vectors]
        return self.comm.sum(np.array([[np.vdot(a, b).real for b in weighted] for a in vectors]))

    def _is_far(self, residual: Array, electrons: float) -> bool:
        """Whether a whole step, with nothing but the model of the screening to go by, may overshoot."""
        return self.comm.broadcast(bool(self._products(residual)[0, 0] > _LARGE_RESIDUAL * electrons))

    def _points_uphill(self, step: Array, residual: Array) -> bool:
        products = self._products(step, residual)
        return self.comm.broadcast(bool(products[0, 1] < _UPHILL * np.sqrt(products[0, 0] * products[1, 1])))

    def _rebalances(self, density: D, step: D) -> bool:
        """Whether a step takes an antiferromagnet back to no net moment. That was asked for, even if it is a saddle."""
        moment = density.integrals()[1:]
        if not len(moment):
            return False
        after = np.linalg.norm(density.unpacked(density.packed + step.packed).integrals()[1:])
        absolute = self._absolute_moment(density)
        return self.comm.broadcast(bool(after < np.linalg.norm(moment) < _BALANCED * absolute))

    # What depends on the form of the density. Those that return nothing work in place.

    def _keep_the_charge(self, residual: D) -> None:
        """Where the number of electrons could drift."""

    def _precondition(self, step: D, density: D, ldos: D | None) -> None:
        """With a model of the screening, if there is one."""

    def _absolute_moment(self, density: D) -> float:
        raise NotImplementedError

    def _polarize(self, density: D, direction: Array) -> None:
        """Empty one spin. Functionals are singular where it has no electrons, and magnify what mixing leaves in it."""
        raise NotImplementedError


class Mixer(AndersonMixer[Density]):
    """For densities on a grid, preconditioned by a model of the screening."""

    def __init__(self, metric: Density, symmetric: Symmetric, damping: float, history: int, screens: bool) -> None:
        """`metric` has the weights of |residual|² that estimate the error in the energy."""
        super().__init__(metric.field.grid.comm, damping, history, complex)
        self.screens = screens
        self.move_to(metric, symmetric)

    def move_to(self, metric: Density, symmetric: Symmetric) -> None:
        """Go on with moved atoms. The steps still tell how the residual answers the input."""
        self.grid = grid = metric.field.grid
        self._symmetric = symmetric
        # Every rank has the whole of a matrix, and sums over ranks are to count it once.
        parts = {
            name: part if isinstance(part, Field) else part / grid.comm.size for name, part in metric.parts.items()
        }
        self._screening = Screening(grid) if self.screens else None
        self.weigh_with(Density(metric.field, parts).packed)

    def _keep_the_charge(self, residual: Density) -> None:
        residual.field.scalar[self.grid.origin] = 0

    def _precondition(self, step: Density, density: Density, ldos: Density | None) -> None:
        if self._screening:
            charge, *magnetization = step.field.coefficients
            induced = self._screening(charge, density.field, ldos.field if ldos else None) - charge
            # The model's coarse grid need not have the crystal's screw axes and glide planes.
            charge += self._symmetric(Field(self.grid, induced[None])).scalar
            for component in magnetization:
                component *= _SPIN_ENHANCEMENT

    def _absolute_moment(self, density: Density) -> float:
        return density.field.absolute_moment()

    def _polarize(self, density: Density, direction: Array) -> None:
        for field in density.fields:
            field.coefficients[1:] = np.outer(direction, field.scalar)
