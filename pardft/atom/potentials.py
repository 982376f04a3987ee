"""Exchange and correlation for spherical densities, and the mixing of radial potentials."""

import numpy as np

from pardft.arrays import Array
from pardft.atom.mesh import Mesh
from pardft.solvers.anderson import Anderson
from pardft.xc.functional import Functional

_FLOOR = 1e-18
_DAMPING, _HISTORY = 0.4, 6  # with which every atom up to uranium converges
_REGULARIZATION = 1e-14  # no more than keeps the least squares from being singular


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
    """Anderson mixing, with the residual weighted by where the electrons are."""

    def __init__(self) -> None:
        self._anderson = Anderson(_HISTORY, _REGULARIZATION)

    def forget(self) -> None:
        self._anderson = Anderson(_HISTORY, _REGULARIZATION)

    def mix(self, potential: Array, residual: Array, weights: Array) -> Array:
        iterate = np.array([potential, residual]).reshape(2, 1, -1)
        best, best_residual = iterate + self._anderson.correction(iterate, np.sqrt(weights).ravel())
        return (best + _DAMPING * best_residual).reshape(potential.shape)
