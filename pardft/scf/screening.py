"""A model of how the electrons screen a change of the density, to precondition mixing.

States at the Fermi level respond in proportion to their local density D(r), as in Herbst and Levitt,
J. Phys.: Condens. Matter 33, 085503 (2021). Bound electrons respond like a plasmon pole with a gap. Both vanish
in vacuum, so one model serves metals, insulators, slabs and molecules:

    -χ₀ = L (D - |D⟩⟨D| / ∫D) L + P n P,    with L and P diagonal in G.
"""

import numpy as np

from pardft.arrays import Array
from pardft.planewave.field import Field
from pardft.planewave.grid import Grid

SCREENING_RADIUS = 5.0  # 1/bohr; shorter waves are hardly screened
# Typical values, not those of any one material: the mixer's history makes up the difference.
_TWICE_FERMI = 3.0  # 1/bohr, beyond which free electrons respond less
_GAP = 0.2  # hartree, the mean excitation energy of bound electrons
_DISPERSION = 0.3  # a third of the squared Fermi velocity
_SATURATION = 0.25  # 1/bohr³; denser regions are tightly bound, and count as no more than this
_TOLERANCE = 1e-2
_MAX_STEPS = 100


def _couplings(norms: Array) -> tuple[Array, Array]:
    """√v L and √v P."""
    q2 = np.where(norms > 1e-12, norms, np.inf) ** 2
    fade = 1 - np.minimum(q2 / SCREENING_RADIUS**2, 1) ** 2
    free = np.sqrt(4 * np.pi / q2) * fade / np.sqrt(1 + (q2 / _TWICE_FERMI**2) ** 2)
    return free, fade * np.sqrt(4 * np.pi / (_GAP**2 + _DISPERSION * q2 + q2**2 / 4))


def uniform_dielectric(norms: Array, fermi_density: float, density: float) -> Array:
    """The model's dielectric function if the densities were the same everywhere."""
    free, bound = _couplings(norms)
    return 1 + free**2 * fermi_density + bound**2 * density / (1 + density / _SATURATION)


class Screening:
    """Solves (1 - χ₀ v) x = residual by conjugate gradients on a coarse grid."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid.coarse(SCREENING_RADIUS)
        self.root_coulomb = np.sqrt(4 * np.pi * self.grid.inverse_squares())
        self.free, self.bound = _couplings(self.grid.norms)

    def _local(self, field: Field) -> Array:
        return np.maximum(self.grid.to_real(field.scalar[self.grid.in_parent]), 0)

    def __call__(self, residual: Array, density: Field, fermi_density: Field | None) -> Array:
        """The change of density that would remove the residual (this rank's G), if the model were exact."""
        grid, volume = self.grid, self.grid.structure.volume
        valence = self._local(density)
        valence /= 1 + valence / _SATURATION
        states = 0 * valence if fermi_density is None else self._local(fermi_density)
        total_states = grid.integrate(states)

        def dielectric(x: Array) -> Array:
            """1 - √v χ₀ √v, which is symmetric and positive."""
            result = x + self.bound * grid.to_fourier(valence * grid.to_real(self.bound * x))
            if total_states > 1e-6:
                potential = grid.to_real(self.free * x)
                fermi_shift = grid.integrate(states * potential) / total_states
                result += self.free * grid.to_fourier(states * (potential - fermi_shift))
            return result

        def dot(a: Array, b: Array) -> float:
            return grid.total((a.conj() * b).real)

        uniform = 1 + (self.free**2 * total_states + self.bound**2 * grid.integrate(valence)) / volume
        remainder = self.root_coulomb * residual[self.grid.in_parent]
        solution, direction = np.zeros_like(remainder), remainder / uniform
        size = dot(remainder, direction)
        for _ in range(_MAX_STEPS):
            if dot(remainder, remainder / uniform**2) <= _TOLERANCE**2 * dot(solution, solution):
                break
            image = dielectric(direction)
            step = size / dot(direction, image)
            solution += step * direction
            remainder -= step * image
            previous, size = size, dot(remainder, remainder / uniform)
            direction = remainder / uniform + size / previous * direction
        result = residual.copy()
        result[self.grid.in_parent] = solution * grid.norms / np.sqrt(4 * np.pi)
        return result
