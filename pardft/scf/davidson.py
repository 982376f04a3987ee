"""The lowest eigenpairs of H by block Davidson iteration, J. Comput. Phys. 17, 87 (1975).

The corrections are always in single precision. Every quantity that they enter is small with the residual,
so their rounding errors are too, and orbitals that are in double precision stay that accurate.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from pardft.arrays import Array
from pardft.kernels import kernels
from pardft.planewave.orbitals import SINGLE, Orbitals
from pardft.scf.hamiltonian import Operator
from pardft.scf.subspace import Subspace, ritz_pairs
from pardft.timing import timed
from pardft._tune import T

_MAX_RESTARTS = 8


class Eigenpairs(NamedTuple):
    orbitals: Orbitals
    levels: Array
    errors: Array  # an estimate of how far each level is above its limit


def search_capacity(bands: int) -> int:
    """The most functions that the search space holds."""
    return max(4 * bands, bands + 24)


@timed("eigensolver, other")
def lowest_eigenpairs(
    apply: Operator, guess: Orbitals, tolerances: Array, interrupted: Callable[[], bool] = lambda: False
) -> Eigenpairs:
    """As many pairs as there are tolerances, in hartree on each level. The guess may have more functions."""
    for _ in range(_MAX_RESTARTS):
        pairs = _improve(apply, guess, tolerances, interrupted)
        guess = pairs.orbitals
        if (pairs.errors <= tolerances).all() or interrupted():
            break
    return pairs


def _rayleigh_ritz(apply: Operator, guess: Orbitals, bands: int) -> tuple[Orbitals, Array, Orbitals]:
    """The best orbitals X within the span of the guess, their levels ε, and the residuals HX - Xε."""
    basis = guess.basis
    for attempt in range(1, 10):
        applied = Orbitals.empty(basis, len(guess), guess.precision)
        apply(guess, applied)
        levels, vectors = basis.comm.decide(partial(ritz_pairs, guess.overlap(applied), guess.overlap(guess)))
        if len(levels) >= bands:
            break
        # The guess was dependent: keep its span and fill up with random functions.
        independent = guess.combine(vectors)
        guess = Orbitals.random(basis, range(attempt * 2 * bands, (attempt + 1) * 2 * bands), guess.precision)
        guess[: len(independent)] = independent
    orbitals, residuals = guess.combine(vectors[:, :bands]), applied.combine(vectors[:, :bands])
    residuals.add(orbitals, -levels[:bands])
    return orbitals, levels[:bands], residuals


def _improve(apply: Operator, guess: Orbitals, tolerances: Array, interrupted: Callable[[], bool]) -> Eigenpairs:
    """Add corrections until every band has converged or the search space is full."""
    basis, bands = guess.basis, len(tolerances)
    orbitals, start_levels, residuals = _rayleigh_ritz(apply, guess, bands)

    # The functions [X, W] grow upward from the middle and their images [HX - Xε, HW] downward,
    # so that one matrix product covers both.
    middle = search_capacity(bands)
    space = Orbitals.empty(basis, 2 * middle, SINGLE)
    size, images = bands, np.arange(-bands, 0)  # the place of each function's image, from the middle
    space[middle : middle + bands], space[middle - bands : middle] = orbitals, residuals
    residuals = residuals.astype(SINGLE)
    kinetic = np.repeat(basis.kinetic, 2).astype(np.float32)
    band_kinetic = np.maximum(space[middle : middle + bands].expectation(basis.kinetic) * T("ek", 1.0), T("ekmin", 0.3))

    subspace, levels, vectors = Subspace(start_levels), start_levels, np.eye(bands)
    active, errors = np.arange(bands), np.zeros(bands)
    while True:
        errors[active] = basis.comm.sum(kernels.precondition(residuals.coefficients, kinetic, band_kinetic[active]))
        # The first step is taken more readily: without it the density would not follow a small change of H.
        unconverged = errors[active] > tolerances[active] * (T("first", 0.01) if size == bands else 1)
        count = int(unconverged.sum())
        if count == 0 or size + count > middle or interrupted():
            break
        corrections = space[middle + size : middle + size + count]
        corrections[:] = residuals if count == len(active) else residuals[unconverged]
        apply(corrections, space[middle - size - count : middle - size])
        images, size = np.concatenate([images, np.arange(-size - count, -size)]), size + count
        products = space[middle - size : middle + size].overlap(corrections)
        previous = levels
        levels, vectors = basis.comm.decide(partial(subspace.extend, products[size:], products[size + images]))

        # A band is locked when it has converged, unless its level moves again.
        moved = previous - levels > tolerances
        moved[active[unconverged]] = True
        active = np.flatnonzero(moved)
        mixture = np.empty((2 * size, len(active)), vectors.dtype)
        mixture[size + images] = vectors[:, active]
        mixture[size:] = vectors[:, active] * (np.pad(start_levels, (0, size - bands))[:, None] - levels[active])
        residuals = space[middle - size : middle + size].combine(mixture)

    if size > bands and orbitals.precision == SINGLE:
        space[middle : middle + size].combine(vectors, out=orbitals)
    elif size > bands:
        orbitals = orbitals.combine(vectors[:bands])
        orbitals.add(space[middle + bands : middle + size].combine(vectors[bands:]))
    return Eigenpairs(orbitals, levels, errors)
