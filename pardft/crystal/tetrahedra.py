"""Integration over the Brillouin zone with bands that are interpolated between the points of a grid."""

from itertools import permutations

import numpy as np

from pardft.arrays import Array
from pardft.errors import InputError
from pardft.maths.simplices import levelling, linear_weights, node_pairs, quadratic_form, quadratic_weights

METHODS = ("linear-tetrahedra", "tetrahedra", "quadratic-tetrahedra", "optimized-tetrahedra")
LINEAR, CORRECTED, QUADRATIC, OPTIMIZED = METHODS
_DIAGONALS = np.array([[1, 1, 1], [-1, 1, 1], [1, -1, 1], [1, 1, -1]])
_DEGENERATE = 1e-6  # hartree
_AT_ONCE = {False: 200_000, True: 400}  # simplices, linear or quadratic


class Tetrahedra:
    """Each cell of the grid is split into six about a diagonal. Quadratic ones span two cells along each axis, and are
    triangles or segments where the grid has one point along some axes. Optimised ones are fitted to twenty points."""

    def __init__(
        self, method: str, reciprocal: Array, grid: tuple[int, ...] | None, member: Array,
        diagonal: tuple[float, ...] | None = None,
    ) -> None:  # fmt: skip
        """`member` is the irreducible point of each point of the grid. The shortest diagonal is the default."""
        self.method, self.quadratic = method, method == QUADRATIC
        if grid is None or max(grid) == 1:
            raise InputError(f"{method} need a uniform grid of more than one k-point; give one, or use a smearing")
        sampled = np.array(grid) > 1
        if self.quadratic and (np.array(grid)[sampled] % 2).any():
            raise InputError(f"{method} need an even number of k-points along each axis, not {list(grid)}")
        lengths = np.linalg.norm(_DIAGONALS * sampled / grid @ reciprocal, axis=1)
        steps = np.diag(np.sign(diagonal).astype(int) if diagonal else _DIAGONALS[np.round(lengths, 9).argmin()])
        steps = steps[sampled] if self.quadratic else steps
        self.corners = len(steps) + 1
        paths = np.cumsum([[0 * steps[0], *path] for path in permutations(steps)], axis=1)
        origins = np.indices(grid).reshape(3, -1).T
        if self.quadratic:
            first, second = node_pairs(self.corners)
            paths, origins = paths[:, first] + paths[:, second], origins[~(origins % 2).any(axis=1)]
        elif method == OPTIMIZED:
            paths = levelling()[0] @ paths
        nodes = member[np.ravel_multi_index(tuple(np.moveaxis(origins[:, None, None] + paths, -1, 0)), grid, "wrap")]
        nodes = nodes.reshape(-1, paths.shape[1])
        self.nodes, counts = np.unique(
            np.sort(nodes) if method in (LINEAR, CORRECTED) else nodes, axis=0, return_counts=True
        )
        self.volumes = counts / counts.sum()
        self.k_weights = np.bincount(member) / len(member)
        self._full = self._weights(-np.ones((1, self.nodes.shape[1])), False)[0]

    def _weights(self, levels: Array, accurate: bool) -> Array:
        if self.quadratic:
            return quadratic_weights(levels, self.corners, 14 if accurate else 5)
        if self.method == OPTIMIZED:
            return linear_weights(levels @ levelling()[1].T, False) @ levelling()[1]
        return linear_weights(levels, self.method == CORRECTED)

    def _bounds(self, levels: Array) -> Array:
        """Values (some, simplices) between which the interpolated band lies."""
        if self.quadratic:
            return quadratic_form(levels, self.corners).reshape(-1, len(levels))
        return levelling()[1] @ levels.T if self.method == OPTIMIZED else levels.T

    @property
    def overshoots(self) -> bool:
        """Whether a band may leave the range of its levels."""
        return self.method in (QUADRATIC, OPTIMIZED)

    def below(self, band: Array, energies: Array, accurate: bool = False) -> Array:
        """The weights (energies, k-points) of the states of a band (k-points,) below each of some rising energies."""
        levels, size = band[self.nodes], (len(energies) + 1) * len(band)
        bounds = self._bounds(levels)
        first, end = (np.searchsorted(energies, edge, "right") for edge in (bounds.min(axis=0), bounds.max(axis=0)))
        filled = np.bincount(
            (end[:, None] * len(band) + self.nodes).ravel(), np.outer(self.volumes, self._full).ravel(), size
        )
        weights = np.cumsum(filled.reshape(-1, len(band)), axis=0).ravel()
        ends = np.cumsum(end - first)
        for start in range(0, ends[-1], _AT_ONCE[self.quadratic]):
            cuts = np.arange(start, min(start + _AT_ONCE[self.quadratic], ends[-1]))
            simplex = np.searchsorted(ends, cuts, "right")
            energy = end[simplex] - (ends[simplex] - cuts)
            parts = self._weights(levels[simplex] - energies[energy, None], accurate) * self.volumes[simplex, None]
            np.add.at(weights, energy[:, None] * len(band) + self.nodes[simplex], parts)
        return weights.reshape(-1, len(band))[:-1]

    def fill(self, levels: Array, filled: float) -> tuple[float, Array]:
        """The Fermi level and the occupied fractions of levels (spins, k-points, bands) for so many filled bands."""
        from scipy.optimize import brentq

        lowest, highest = np.sort(levels.min(axis=1).ravel()), np.sort(levels.max(axis=1).ravel())
        whole = round(filled)
        if abs(filled - whole) < 1e-9 and whole < len(lowest):
            top = highest[whole - 1] if whole else lowest[0] - 2 * _DEGENERATE
            if top + _DEGENERATE < lowest[whole]:  # an insulator
                return float(top + lowest[whole]) / 2, (levels <= top).astype(float)

        def weights(mu: float) -> Array:
            rows = [[self.below(band, np.array([mu]), True)[0] for band in by_spin.T] for by_spin in levels]
            return np.transpose(rows, (0, 2, 1))

        mu = brentq(
            lambda mu: weights(mu).sum() - filled, 2 * lowest[0] - highest[-1], 2 * highest[-1] - lowest[0], xtol=1e-13
        )
        fractions = weights(mu) / self.k_weights[:, None]
        if abs(fractions.sum(axis=(0, 2)) @ self.k_weights - filled) > 1e-7:
            raise InputError("a band at the Fermi level is flat, so tetrahedra cannot fill it; use a smearing")
        # Degenerate states are any mixtures of each other, so they must be filled alike.
        alike = np.cumsum(np.diff(levels, prepend=-np.inf).ravel() > _DEGENERATE) - 1
        return mu, (np.bincount(alike, fractions.ravel()) / np.bincount(alike))[alike].reshape(levels.shape)
