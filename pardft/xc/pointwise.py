"""LDAs and GGAs at points where the density, the magnetisation and their gradients are known.

A non-collinear magnetisation is taken in the frame in which it points along z at each point: Kübler, Höck, Sticht and
Williams, J. Phys. F 18, 469 (1988).
"""

import numpy as np

from pardft.arrays import Array
from pardft.xc.functional import Functional
from pardft.xc.gradients import fluxes, gradient_products

_NO_MAGNETIZATION = 1e-20  # 1/bohr³
_TO_SPINS = {1: np.eye(1), 2: np.array([[0.5, 0.5], [0.5, -0.5]])}


def local_frame(magnetization: Array) -> tuple[Array, Array]:
    """The lengths of vectors (3, ...), and their directions; zero where they have none."""
    lengths = np.sqrt((magnetization**2).sum(axis=0))
    return lengths, magnetization / (lengths + _NO_MAGNETIZATION)


def _collinear(functional: Functional, fields: Array) -> tuple[Array, Array]:
    spins, to_spins = len(fields), _TO_SPINS[len(fields)]
    by_spin = np.tensordot(to_spins, fields, 1)
    gradients = by_spin[:, 1:]
    energy, derivatives = functional.evaluate_signed(np.vstack([by_spin[:, 0], gradient_products(gradients)]))
    slopes = np.empty_like(fields)
    slopes[:, 0] = derivatives[:spins]
    for spin, axis in np.ndindex(gradients.shape[:2]):
        slopes[spin, 1 + axis] = fluxes(derivatives, gradients[:, axis], spin)
    return energy, np.tensordot(to_spins, slopes, 1)


def at_points(functional: Functional, fields: Array) -> tuple[Array, Array]:
    """The energy per volume (points,), and its derivatives by the fields.

    Those are (components, 1 or 4, points): n and any m, each with its value and, for a GGA, its gradient.
    """
    if len(fields) < 4:
        return _collinear(functional, fields)
    lengths, directions = local_frame(fields[1:, 0])
    along = np.einsum("an,avn->vn", directions, fields[1:])
    energy, (by_charge, by_length) = _collinear(functional, np.array([fields[0], along]))
    by_vector = directions[:, None] * by_length
    # The frame turns with m, and takes in some of the gradient across it.
    across = fields[1:, 1:] - directions[:, None] * along[1:]
    by_vector[:, 0] += (across * by_length[1:]).sum(axis=1) / (lengths + _NO_MAGNETIZATION)
    return energy, np.concatenate([by_charge[None], by_vector])
