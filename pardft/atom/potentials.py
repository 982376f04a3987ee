"""Exchange and correlation for spherical densities, and the mixing of radial potentials."""

import numpy as np

from pardft.arrays import Array
from pardft.atom.mesh import Mesh
from pardft.xc.functional import Functional

_FLOOR = 1e-18


def radial_xc(mesh: Mesh, functional: Functional, densities: Array) -> tuple[float, Array]:
    """The energy, and the potential for each spin, of densities (spins, mesh)."""
    spins, area = len(densities), 4 * np.pi * mesh.r**2
    if not functional.uses_gradient:
        energy, slopes = functional.evaluate(densities, _FLOOR)
        return mesh.integrate(area * energy), slopes
    gradients = np.array([mesh.derivative(density) for density in densities])
    sigmas = [gradients[a] * gradients[b] for a in range(spins) for b in range(a, spins)]
    energy, slopes = functional.evaluate(np.vstack([densities, sigmas]), _FLOOR)
    fluxes = 2 * slopes[spins::2] * gradients + (slopes[3] * gradients[::-1] if spins == 2 else 0)
    divergences = np.array([mesh.derivative(flux) for flux in fluxes]) + 2 * fluxes / mesh.r
    return mesh.integrate(area * energy), slopes[:spins] - divergences


class PotentialMixer:
    """Anderson's method, with the residual weighted by where the electrons are."""

    def __init__(self, damping: float = 0.4, history: int = 6) -> None:
        self.damping, self.history = damping, history
        self.past: list[tuple[Array, Array]] = []

    def mix(self, potential: Array, residual: Array, weights: Array) -> Array:
        best, best_residual = potential, residual
        if self.past:
            steps, changes = (
                np.array([now - then[i] for then in self.past]) for i, now in enumerate((potential, residual))
            )
            rows = (changes * np.sqrt(weights)).reshape(len(changes), -1)
            factors = np.linalg.lstsq(rows.T, (residual * np.sqrt(weights)).ravel(), rcond=1e-9)[0]
            best, best_residual = (
                potential - np.tensordot(factors, steps, 1),
                residual - np.tensordot(factors, changes, 1),
            )
        self.past = [*self.past[1 - self.history :], (potential, residual)]
        return best + self.damping * best_residual
