"""A partial core for boron to fluorine, whose 1s core is too small for the density's grid.

One broad Gaussian stands in for it. Its height is that at which the exchange-correlation energy falls as far as the
true atom's when the p electrons obey Hund's rules, with the orbitals frozen. That energy is most of what such
potentials get wrong in atomisation energies. The idea is that of Willand et al., J. Chem. Phys. 138, 104109 (2013).
"""

import numpy as np

from pardft.arrays import Array
from pardft.atom.mesh import Mesh
from pardft.atom.scf import Atom
from pardft.xc.functional import Functional
from pardft.xc.gas import model_kinetic_density

_COSINES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
_HEIGHTS = np.geomspace(0.3, 20, 24)  # 1/bohr³


def _energy(xc: Functional, mesh: Mesh, spherical: Array, p: Array, electrons: list[tuple[float, float]]) -> float:
    """`spherical` has the rows n and τ of all else. Each spin has some `electrons` in p_z and some in the other two."""
    d, squares, (n, tau) = mesh.derivative, _COSINES**2, spherical[:, :, None] / 2
    densities, gradients, kinetic = [], [], []
    for along, across in electrons:
        shape = 3 * along * squares + 1.5 * across * (1 - squares)
        turning = 3 * along * (1 - squares) + 1.5 * across * (1 + squares)
        densities.append(n + np.outer(p * p, shape))
        sideways = np.outer(p * p / mesh.r, (6 * along - 3 * across) * _COSINES * np.sqrt(1 - squares))
        gradients.append(np.array([d(n[:, 0])[:, None] + np.outer(d(p * p), shape), sideways]))
        kinetic.append(tau + (np.outer(d(p) ** 2, shape) + np.outer((p / mesh.r) ** 2, turning)) / 2)
    sigmas = [(gradients[a] * gradients[b]).sum(axis=0) for a, b in ((0, 0), (0, 1), (1, 1))]
    values = xc.evaluate(np.reshape([*densities, *sigmas, *kinetic], (7, -1))[: (2, 5, 7)[xc.rung]])[0]
    return mesh.integrate(2 * np.pi * mesh.r**2 * (values.reshape(len(mesh.r), -1) @ _WEIGHTS))


def hund_core(atom: Atom, smooth: list[Array], gaussian: Array, xc: Functional) -> Array:
    """The Gaussian at the right height. `smooth` are the normalised pseudo functions r R of 2s and 2p."""
    mesh, shell = atom.mesh, list(atom.waves)[-1].shell
    *true, true_p = (
        wave.large / np.sqrt(4 * np.pi * mesh.integrate(wave.large**2)) / mesh.r for wave in atom.waves.values()
    )
    s, p = (function / np.sqrt(4 * np.pi) / mesh.r for function in smooth)

    def pair(function: Array) -> Array:
        return np.array([2 * function**2, mesh.derivative(function) ** 2])

    def fall(spherical: Array, p: Array) -> float:
        whole, even = [(count % 2, count - count % 2) for count in shell.by_spin], shell.electrons / 6
        return _energy(xc, mesh, spherical, p, whole) - _energy(xc, mesh, spherical, p, [(even, 2 * even)] * 2)

    cores = (
        np.array([core, model_kinetic_density(core, mesh.derivative(core) ** 2)])
        for core in np.outer(_HEIGHTS, gaussian)
    )
    errors = np.array([fall(pair(s) + core, p) for core in cores]) - fall(pair(true[0]) + pair(true[1]), true_p)
    for first in np.flatnonzero((errors[:-1] < 0) & (errors[1:] >= 0)):
        return gaussian * np.interp(0, errors[first : first + 2], _HEIGHTS[first : first + 2])
    return gaussian * _HEIGHTS[np.abs(errors).argmin()]
