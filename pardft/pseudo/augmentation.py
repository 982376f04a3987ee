"""The augmentation charges of one species: Q_ij(r) = Σ_LM ⟨Y_LM|Y_i Y_j⟩ Q_ij^L(r) Y_LM."""

from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from pardft.arrays import Array
from pardft.maths.harmonics import gaunt_coefficients, rotation_matrix, rows_of
from pardft.maths.radial import RadialTable, simpson_weights
from pardft.pseudo.data import Pseudopotential, multipole_orders
from pardft.pseudo.forms import Forms


def projector_labels(pseudo: Pseudopotential) -> tuple[Array, Array]:
    """For each function in the order of `Forms`: the number of its projector in the file, and its harmonic."""
    ls = [shell.l for shell in pseudo.projectors]
    labels = [(i, ls[i] ** 2 + m) for i in np.argsort(ls, kind="stable") for m in range(2 * ls[i] + 1)]
    numbers, harmonics = np.array(labels, int).reshape(-1, 2).T
    return numbers, harmonics


class Multipoles:
    """A density matrix ρ_ij makes a charge Σ c_row Q_row(r) Y_LM. A *row* is an L, a pair of projectors, and an M.

    There are far fewer radial functions than pairs ij, and fewer rows too.
    """

    def __init__(self, pseudo: Pseudopotential) -> None:
        assert pseudo.augmentation is not None
        self.pseudo, self.charges, shells = pseudo, pseudo.augmentation, pseudo.projectors
        self.l_max = max(shell.l for shell in shells)
        pairs = list(combinations_with_replacement(range(len(shells)), 2))
        self.pairs = {
            order: np.array([(i, j) for i, j in pairs if order in multipole_orders(shells[i], shells[j])])
            for order in range(2 * self.l_max + 1)
        }
        self.pairs = {order: found for order, found in self.pairs.items() if len(found)}

        numbers, harmonics = projector_labels(pseudo)
        self.size = len(numbers)
        gaunt = gaunt_coefficients(self.l_max)[:, harmonics[:, None], harmonics]
        low, high = np.minimum.outer(numbers, numbers), np.maximum.outer(numbers, numbers)
        rows = [gaunt[rows_of(L)] * ((low == i) & (high == j)) for L, found in self.pairs.items() for i, j in found]
        self.couplings = np.concatenate(rows).reshape(-1, self.size**2)  # of each row to each ρ_ij
        self.harmonics = np.concatenate(
            [np.arange(L * L, (L + 1) ** 2) for L, found in self.pairs.items() for _ in found]
        )

    def of(self, matrices: Array) -> Array:
        """The coefficients (..., rows) of matrices (..., i, j)."""
        return matrices.reshape(*matrices.shape[:-2], self.size**2) @ self.couplings.T

    def as_matrices(self, values: Array) -> Array:
        """The derivatives (..., i, j) by ρ_ij from those (..., rows) by the coefficients."""
        return (values @ self.couplings).reshape(*values.shape[:-1], self.size, self.size)

    def by_row(self, radial: Array) -> Array:
        """(rows, ...) from functions (L, projectors, projectors, ...)."""
        return np.concatenate([np.repeat(radial[L, *found.T], 2 * L + 1, axis=0) for L, found in self.pairs.items()])

    def _weighted(self) -> Array:
        return self.charges * simpson_weights(self.pseudo.dr[: self.charges.shape[3]])

    def forms(self, q_max: float) -> Forms:
        r, weighted = self.pseudo.r[: self.charges.shape[3]], self._weighted()
        return Forms({L: RadialTable(r, weighted[L, *found.T], L, q_max) for L, found in self.pairs.items()})

    @cached_property
    def overlap(self) -> Array:
        """q_ij = ∫ Q_ij."""
        return self.as_matrices(np.sqrt(4 * np.pi) * self.by_row(self._weighted().sum(axis=3)) * (self.harmonics == 0))

    @cached_property
    def dipoles(self) -> Array:
        """∫ r Q_ij (3, i, j), about the atom."""
        moments = self.by_row(self._weighted() @ self.pseudo.r[: self.charges.shape[3]])
        along_x_y_z = np.array([3, 1, 2])[:, None]
        return self.as_matrices(np.sqrt(4 * np.pi / 3) * moments * (self.harmonics == along_x_y_z))

    def rotation_matrices(self, rotations: Array) -> Array:
        """(operations, i, j), with which Cartesian rotations (operations, 3, 3) mix the projections."""
        numbers, harmonics = projector_labels(self.pseudo)
        of_harmonics = np.zeros((len(rotations), *[(self.l_max + 1) ** 2] * 2))
        for l in range(self.l_max + 1):
            of_harmonics[:, rows_of(l), rows_of(l)] = rotation_matrix(l, rotations)
        return of_harmonics[:, harmonics[:, None], harmonics] * np.equal.outer(numbers, numbers)
