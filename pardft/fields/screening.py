"""A model of how the electrons screen a change of the density, to precondition mixing.

States at the Fermi level respond in proportion to their local density of states (LDOS) D(r), as in Herbst and
Levitt, J. Phys.: Condens. Matter 33, 085503 (2021). Bound electrons respond like a plasmon pole with a gap. Both
vanish in vacuum, so one model serves metals, insulators, slabs and molecules:

    -χ₀ = L (D - |D⟩⟨D| / ∫D) L + P n P,    with L and P diagonal in G.
"""

import numpy as np

from pardft.arrays import Array
from pardft.fields.field import Field
from pardft.fields.grid import Grid
from pardft.linalg.vectors import DOUBLE, Vectors
from pardft.solvers.conjugate_gradients import conjugate_gradients

SCREENING_RADIUS = 5.0  # 1/bohr; shorter waves are hardly screened
# Typical values, not those of any one material: the mixer's history makes up the difference.
_TWICE_FERMI = 3.0  # 1/bohr, beyond which free electrons respond less
_GAP = 0.2  # hartree, the mean excitation energy of bound electrons
_DISPERSION = 0.3  # a third of the squared Fermi velocity
_SATURATION = 0.25  # 1/bohr³; denser regions are tightly bound, and count as no more than this
_NO_STATES = 1e-6  # 1/hartree, at the Fermi level
_TOLERANCE = 1e-2  # relative; the model itself is no better
_MAX_STEPS = 100


def _couplings(norms: Array) -> tuple[Array, Array]:
    """√v L and √v P."""
    q2 = np.where(norms > 1e-12, norms, np.inf) ** 2
    fade = 1 - np.minimum(q2 / SCREENING_RADIUS**2, 1) ** 2
    free = np.sqrt(4 * np.pi / q2) * fade / np.sqrt(1 + (q2 / _TWICE_FERMI**2) ** 2)
    return free, fade * np.sqrt(4 * np.pi / (_GAP**2 + _DISPERSION * q2 + q2**2 / 4))


def uniform_dielectric(norms: Array, ldos: float, density: float) -> Array:
    """The model's dielectric function if the densities were the same everywhere."""
    free, bound = _couplings(norms)
    return 1 + free**2 * ldos + bound**2 * density / (1 + density / _SATURATION)


class _RealFields:
    """Fields as vectors, whose components are their coefficients times the root of their multiplicity."""

    real = True

    def __init__(self, grid: Grid) -> None:
        self.comm, self.scale = grid.comm, np.sqrt(grid.multiplicity)

    def __len__(self) -> int:
        return len(self.scale)


class Screening:
    """Solves (1 - χ₀ v) x = residual by conjugate gradients on a coarse grid."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid.coarse(SCREENING_RADIUS)
        self.space = _RealFields(self.grid)
        self.root_coulomb = np.sqrt(4 * np.pi * self.grid.inverse_squares())
        self.free, self.bound = _couplings(self.grid.norms)

    def _local(self, field: Field) -> Array:
        return np.maximum(self.grid.to_real(field.scalar[self.grid.in_parent]), 0)

    def __call__(self, residual: Array, density: Field, ldos: Field | None) -> Array:
        """The change of density that would remove the residual (this rank's G), if the model were exact.

        `ldos` is the local density of states at the Fermi level, if there is any.
        """
        grid, scale = self.grid, self.space.scale
        valence = self._local(density)
        valence /= 1 + valence / _SATURATION
        states = 0 * valence if ldos is None else self._local(ldos)
        total_states = grid.integrate(states)
        uniform = 1 + (self.free**2 * total_states + self.bound**2 * grid.integrate(valence)) / grid.structure.volume

        def dielectric(vector: Vectors, _: Array) -> Vectors:
            """1 - √v χ₀ √v, which is symmetric and positive."""
            x = vector.coefficients[0] / scale
            result = x + self.bound * grid.to_fourier(valence * grid.to_real(self.bound * x))
            if total_states > _NO_STATES:
                potential = grid.to_real(self.free * x)
                fermi_shift = grid.integrate(states * potential) / total_states
                result += self.free * grid.to_fourier(states * (potential - fermi_shift))
            return Vectors(self.space, result[None] * scale)

        def precondition(remainder: Vectors, _: Array) -> Array:
            errors = remainder.expectation(1 / uniform)
            remainder.coefficients[:] /= uniform
            return errors

        def unconverged(_: Array, step: Vectors, solution: Vectors) -> Array:
            return step.products(step) > _TOLERANCE**2 * solution.products(solution)

        remainder = Vectors(self.space, (self.root_coulomb * scale * residual[grid.in_parent])[None])
        solution = Vectors.zeros(self.space, 1, DOUBLE)
        conjugate_gradients(dielectric, precondition, unconverged, solution, remainder, _MAX_STEPS)
        result = residual.copy()
        result[grid.in_parent] = solution.coefficients[0] / scale * grid.norms / np.sqrt(4 * np.pi)
        return result
