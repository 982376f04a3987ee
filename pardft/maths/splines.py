"""Natural cubic splines, in the form that is linear in the values: for interpolating many functions at once."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from pardft.arrays import Array


class Places(NamedTuple):
    """Of some points. A spline there is Σ weights × table[rows], for a table of its values and then its curvatures."""

    rows: Array  # (4, points)
    weights: Array
    slopes: Array  # the derivatives of the weights


class Splines:
    def __init__(self, knots: Array) -> None:
        self.knots = knots

    def table(self, values: Array) -> Array:
        """(2 knots, ...) from the values (knots, ...): those, and the curvatures with which the slope is continuous."""
        steps, rows = np.diff(self.knots), values.reshape(len(values), -1)
        diagonal, curvatures = (steps[:-1] + steps[1:]) / 3, np.zeros_like(rows)
        curvatures[1:-1] = np.diff(np.diff(rows, axis=0) / steps[:, None], axis=0)
        for i in range(1, len(diagonal)):  # Thomas's elimination
            factor = steps[i] / 6 / diagonal[i - 1]
            diagonal[i] -= factor * steps[i] / 6
            curvatures[i + 1] -= factor * curvatures[i]
        for i in range(len(diagonal), 0, -1):
            curvatures[i] = (curvatures[i] - steps[i] / 6 * curvatures[i + 1]) / diagonal[i - 1]
        return np.concatenate([values, curvatures.reshape(values.shape)])

    @cached_property
    def _tabulate(self) -> Array:
        """The same as a matrix."""
        return self.table(np.eye(len(self.knots)))

    def locate(self, points: Array) -> Places:
        """Beyond its ends a spline is constant."""
        knots, inside = self.knots, np.clip(points, self.knots[0], self.knots[-1])
        left = np.minimum(np.searchsorted(knots, inside, "right"), len(knots) - 1) - 1
        step = knots[left + 1] - knots[left]
        b = (inside - knots[left]) / step
        a, sixth = 1 - b, step / 6
        weights = np.array([a, b, (a * a - 1) * a * step * sixth, (b * b - 1) * b * step * sixth])
        slopes = np.array([-1 / step, 1 / step, (1 - 3 * a * a) * sixth, (3 * b * b - 1) * sixth]) * (inside == points)
        return Places(left + np.array([0, 1, len(knots), len(knots) + 1])[:, None], weights, slopes)

    def cardinal(self, places: Places) -> Array:
        """(knots, points): the spline that is 1 at one knot and 0 at the others, for each knot."""
        spread = np.zeros((len(self._tabulate), places.rows.shape[1]))
        np.put_along_axis(spread, places.rows, places.weights, axis=0)
        return self._tabulate.T @ spread

    def through(self, values: Array, places: Places) -> tuple[Array, Array]:
        """The value and the slope at each point of its own spline, which has the `values` (knots, points)."""
        near = np.take_along_axis(self._tabulate @ values, places.rows, axis=0)
        return np.einsum("rn,rn->n", near, places.weights), np.einsum("rn,rn->n", near, places.slopes)
