"""The algebra of spin ½. Components come in the order 1, z, x, y, so that the first two are those of collinear spin.

Where a function of space is paired with a spin, as in a projector, the spin's index runs fastest.
"""

from functools import cache

import numpy as np

from pardft.arrays import Array
from pardft.maths.harmonics import rotation_matrix

PAULI = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]]])
ZXY, XYZ = [2, 0, 1], [1, 2, 0]  # from Cartesian components to those of spin, and back
TIME_REVERSAL = np.array([[0, 1], [-1, 0]])  # after complex conjugation


def with_spin(components: Array) -> Array:
    """Σ M_α ⊗ σ_α (2n, 2n), for one or four matrices (n, n)."""
    size = 2 * components.shape[-1]
    return np.einsum("aij,ast->isjt", components, PAULI[: len(components)]).reshape(size, size)


def spin_components(matrices: Array) -> Array:
    """Tr σ_α M over spin (4, ..., n, n), for matrices (..., 2n, 2n)."""
    size = matrices.shape[-1] // 2
    return np.einsum("ats,...isjt->a...ij", PAULI, matrices.reshape(*matrices.shape[:-2], size, 2, size, 2))


def spin_rotation(rotation: Array) -> Array:
    """U, which turns a spinor as a Cartesian rotation does a vector. Inversion leaves it alone; the sign is open."""
    proper = (rotation * np.linalg.det(rotation))[np.ix_(ZXY, ZXY)]
    turned = np.concatenate([PAULI[:1], np.tensordot(proper.T, PAULI[1:], 1)])  # U σ U†
    # For any X, Σ U σ U† X σ = 2 U Tr U† X.
    multiple = max(np.einsum("ast,xtu,auv->xsv", turned, PAULI, PAULI), key=lambda matrix: np.abs(matrix).sum())
    return multiple / np.sqrt(np.linalg.det(multiple))


@cache
def spin_orbit_product(l: int) -> Array:
    """L·S between the real harmonics of one l, each with both spins."""
    along_z = 1j * np.diag(np.arange(-l, l + 1))[::-1]
    cycle = rotation_matrix(l, np.eye(3)[ZXY])  # z → x → y
    along_x = cycle @ along_z @ cycle.T
    return with_spin(np.array([0 * along_z, along_z, along_x, cycle @ along_x @ cycle.T])) / 2


def projector_on(l: int, j: float) -> Array:
    """On the states of total angular momentum j = l ± ½, in which L·S is l/2 or -(l + 1)/2."""
    one = np.eye(4 * l + 2)
    upper = ((l + 1) * one + 2 * spin_orbit_product(l)) / (2 * l + 1)
    return upper if j > l else one - upper
