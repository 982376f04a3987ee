"""The Fourier transforms of functions f(r) Y_lm about the origin."""

from collections.abc import Mapping

import numpy as np

from pardft.arrays import Array
from pardft.kernels import kernels
from pardft.maths.radial import RadialTable

_STEP = 1e-4  # 1/bohr, of central differences; their error is 1e-9, below that of the splines


class Forms:
    """The transform of a function is (-i)^l F(q) with a real form F. Rows go by l, radial function, and m."""

    def __init__(self, tables: Mapping[int, RadialTable]) -> None:
        self.ls = np.array([l for l, table in tables.items() for _ in range(len(table))], np.intc)
        self.factors = np.repeat((-1j) ** self.ls, 2 * self.ls + 1)  # of each row
        if tables:
            self._splines = (
                np.concatenate([table.polynomials for table in tables.values()], 1).transpose(2, 0, 1).copy()
            )

    def __len__(self) -> int:
        return len(self.factors)

    def __call__(self, vectors: Array) -> Array:
        """(rows, n) at wave vectors (3, n)."""
        return kernels.forms(self._splines, RadialTable.STEP, self.ls, vectors)

    def gradient(self, vectors: Array, weights: Array) -> Array:
        """Σ_rows weights ∇F, as (3, n), for weights (rows, n)."""
        steps = _STEP * np.eye(3)[:, :, None]
        rises = [np.einsum("fn,fn->n", weights, self(vectors + step) - self(vectors - step)) for step in steps]
        return np.array(rises) / (2 * _STEP)
