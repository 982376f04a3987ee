"""LDAs and GGAs at points where the density, the magnetisation and their gradients are known.

A non-collinear magnetisation is taken along a local axis, as in Kübler, Höck, Sticht and Williams, J. Phys. F 18, 469
(1988). Their axis is m itself. That swings round wherever m goes through zero, where a GGA still feels ∇m, and the
kinks keep the density from converging. Here it is the principal axis of m mᵀ + λ² Σ ∇m ∇mᵀ: the same but within about
λ of such a node, where it follows the gradient. A collinear magnet has its usual energy, however it is turned.
"""

import numpy as np

from pardft.arrays import CHUNK, Array
from pardft.xc.functional import Functional
from pardft.xc.gradients import fluxes, gradient_products

_NODE_WIDTH = 0.1  # λ in bohr; a wider one shows in the energy of twisted moments
# Below this gap between the tensor's eigenvalues, as in a vortex of m or the noise of a vacuum, the axis would spin at
# the least change. The potential then follows it less and less, and is not quite the energy's derivative.
DEGENERATE = 0.2
_TO_SPINS = {1: np.eye(1), 2: np.array([[0.5, 0.5], [0.5, -0.5]])}
_ONE = np.eye(3)[..., None]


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


def _adjugate(matrices: Array) -> tuple[Array, Array]:
    """Of symmetric ones (3, 3, n), with the determinant."""
    (a, b, c), (_, d, e), (_, _, f) = matrices
    first = [d * f - e * e, c * e - b * f, b * e - c * d]
    mixed = b * c - a * e
    rows = [first, [first[1], a * f - c * c, mixed], [first[2], mixed, a * d - b * b]]
    return np.array(rows), a * first[0] + b * first[1] + c * first[2]


def _principal_axes(tensors: Array) -> tuple[Array, Array]:
    """The largest eigenvalues (n,) and their vectors (3, n), of tensors (3, 3, n) with a trace of 1 or 0.

    Smith, Commun. ACM 4, 168 (1961).
    """
    deviations = tensors - _ONE * np.trace(tensors) / 3
    spread = np.sqrt((deviations**2).sum(axis=(0, 1)) / 6) + 1e-30
    cosines = np.clip(_adjugate(deviations)[1] / (2 * spread**3), -1, 1)
    largest = np.trace(tensors) / 3 + 2 * spread * np.cos(np.arccos(cosines) / 3)
    # Each column is a multiple of the vector. The shift leaves one that is not zero even if the value is degenerate.
    columns = _adjugate(_ONE * (largest + 1e-13) - tensors)[0]
    axes = np.take_along_axis(columns, np.diagonal(columns).argmax(axis=1)[None, None], axis=1)[:, 0]
    return largest, axes / (np.sqrt((axes**2).sum(axis=0)) + 1e-300)


def _noncollinear(functional: Functional, fields: Array) -> tuple[Array, Array]:
    vectors, scales = fields[1:], np.array([1, *[_NODE_WIDTH**2] * 3])[: fields.shape[1], None]
    tensors = np.einsum("avn,bvn->abn", scales * vectors, vectors)
    sizes = np.trace(tensors) + 1e-100
    tensors /= sizes
    largest, axes = _principal_axes(tensors)
    along = np.einsum("an,avn->vn", axes, vectors)
    energy, (by_charge, by_along) = _collinear(functional, np.array([fields[0], along]))

    # The axis turns with the tensor, as first-order perturbation theory has it.
    torques = np.einsum("avn,vn->an", vectors - axes[:, None] * along, by_along)
    adjugate, gaps = _adjugate(_ONE * largest - tensors + axes[:, None] * axes)
    turns = np.einsum("abn,bn->an", adjugate, torques) * (gaps / np.maximum(gaps, DEGENERATE) ** 2 / sizes)
    by_vector = axes[:, None] * (by_along + scales * np.einsum("an,avn->vn", turns, vectors))
    by_vector += turns[:, None] * (scales * along)
    return energy, np.concatenate([by_charge[None], by_vector])


def at_points(functional: Functional, fields: Array) -> tuple[Array, Array]:
    """The energy per volume (points,), and its derivatives by the fields.

    Those are (components, 1 or 4, points): n and any m, each with its value and, for a GGA, its gradient.
    """
    energy, slopes = np.empty(fields.shape[2]), np.empty_like(fields)
    evaluate = _noncollinear if len(fields) == 4 else _collinear
    for first in range(0, len(energy), CHUNK):
        some = slice(first, first + CHUNK)
        energy[some], slopes[..., some] = evaluate(functional, fields[..., some])
    return energy, slopes
