"""From χ₀ to the screened interaction W, and to the correlation energy of the random-phase approximation (RPA)."""

from typing import NamedTuple

import numpy as np

from pardft.arrays import Array
from pardft.manybody.coulomb import Coulomb
from pardft.timing import timed

_IN_DOUBLE_UP_TO = 1500  # rows


class Metal(NamedTuple):
    """The transitions within a band as q → 0, which no k-grid has. As `BlochStates.fermi_surface`."""

    states: float
    velocities: Array

    def polarizability(self, q: Array, frequency: float) -> Array:
        """Drude's for large ω, and Thomas and Fermi's for small."""
        if not self.states:
            return np.zeros(len(q))
        drude = np.einsum("sa,ab,sb->s", q, self.velocities, q)
        return drude / (frequency**2 + drude / self.states)


class Dielectric:
    """ε = 1 - √v χ₀ √v at one imaginary frequency. At q = 0 its head and wings are averaged over the `samples`."""

    @timed("dielectric matrices")
    def __init__(
        self, polarizability: Array, interaction: Array, origin: int | None, coulomb: Coulomb, intraband: Array
    ) -> None:
        """`polarizability` is -χ₀, `interaction` is v on its waves, and `origin` is the place of any q + G = 0."""
        from scipy.linalg import cholesky, solve_triangular

        self.coulomb, self.origin, extra = coulomb, origin, len(polarizability) - len(interaction)
        matrix = polarizability.astype(
            np.result_type(polarizability, float if len(interaction) < _IN_DOUBLE_UP_TO else "f")
        )
        self.roots = np.sqrt(np.where(np.arange(len(interaction)) == origin, 0, interaction)).astype(matrix.real.dtype)
        body = matrix[extra:, extra:] * self.roots * self.roots[:, None]
        self._diagonal = body.diagonal().real.astype(float)
        body[np.diag_indices(len(body))] += 1
        self.factor = cholesky(body, lower=True, overwrite_a=True, check_finite=False)
        if origin is not None:
            self._wings = solve_triangular(self.factor, matrix[3:, :3] * self.roots[:, None], lower=True)
            bare = matrix[:3, :3].real
            self.susceptibility = bare - (self._wings.conj().T @ self._wings).real  # (3, 3), with local fields
            q, v = coulomb.samples, coulomb.on_samples
            self._bare_heads, self._heads = (
                v * (np.vecdot(q @ part, q) + intraband) for part in (bare, self.susceptibility)
            )

    @property
    def correlation(self) -> float:
        """ln det ε - tr(ε - 1), whose integral over ω / 2π is the energy."""
        # The factor's own diagonal is rounded about 1, and always down, which high frequencies would add up to 0.5 eV.
        rest = np.array([np.vdot(row[:place], row[:place]).real for place, row in enumerate(self.factor)], float)
        total = np.sum(np.log1p(self._diagonal - rest) - self._diagonal)
        return float(total if self.origin is None else total + np.mean(np.log1p(self._heads) - self._bare_heads))

    @timed("dielectric matrices")
    def screened(self) -> Array:
        """W - v. The wings are odd in q, and vanish in the mean."""
        from scipy.linalg import get_lapack_funcs, solve_triangular

        inverse = np.tril(get_lapack_funcs("potri", (self.factor,))(self.factor, lower=True)[0])
        inverse += np.tril(inverse, -1).conj().T
        inverse[np.diag_indices(len(inverse))] -= 1
        if self.origin is not None:
            q, v = self.coulomb.samples, self.coulomb.on_samples
            sides = solve_triangular(self.factor, self._wings, lower=True, trans="C")
            inverse += sides @ ((q.T * (v / (1 + self._heads))) @ q / len(q)).astype(sides.dtype) @ sides.conj().T
        inverse *= self.roots * self.roots[:, None]
        if self.origin is not None:
            screened = np.average(self._heads / (1 + self._heads), weights=v)
            inverse[self.origin, self.origin] = -self.coulomb.to_screen * screened
        return inverse


def plasmon_poles(static: Array, at_plasma: Array, plasma: float, frequencies: Array) -> Array:
    """W - v at these frequencies, with one pole for each element, from two of its values.

    Godby and Needs, Phys. Rev. Lett. 62, 1169 (1989). An element that has no real pole gets one at 1 hartree.
    """
    fall = static - at_plasma
    squares = plasma**2 * (at_plasma * fall.conj()).real / np.maximum(np.abs(fall) ** 2, 1e-30)
    squares = np.where(squares > 0, squares, 1)
    return static * (squares / (squares + frequencies[:, None, None].astype(squares.dtype) ** 2))
