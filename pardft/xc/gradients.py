"""Between the gradients of the spins' densities and the variables σ of a functional."""

import numpy as np

from pardft.arrays import Array


def gradient_products(gradients: Array, out: Array | None = None) -> Array:
    """σ, or (σ↑↑, σ↑↓, σ↓↓), from gradients (spins, axes, points); no rows if there are no axes."""
    spins, axes, points = gradients.shape
    first, second = np.triu_indices(spins if axes else 0)
    out = np.empty((len(first), points)) if out is None else out
    for row, a, b in zip(out, first, second, strict=True):
        np.einsum("an,an->n", gradients[a], gradients[b], out=row)
    return out


def fluxes(slopes: Array, gradients: Array, spin: int) -> Array:
    """∂e/∂∇n of one spin along the axis of `gradients` (spins, points), from the derivatives by all variables."""
    flux = 2 * slopes[len(gradients) + 2 * spin] * gradients[spin]
    return flux + slopes[3] * gradients[1 - spin] if len(gradients) == 2 else flux
