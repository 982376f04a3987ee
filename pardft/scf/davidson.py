"""The lowest eigenpairs of H by block Davidson iteration, J. Comput. Phys. 17, 87 (1975).

The corrections are always in single precision. Every quantity that they enter is small with the residual,
so their rounding errors are too, and orbitals that are in double precision stay that accurate.

Many bands are improved a block at a time, orthogonally to all the others, as in Vecharynski, Yang and Pask,
J. Comput. Phys. 290, 73 (2015). That keeps the search space and its eigenproblem small.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from pardft.arrays import Array, even_bounds, share
from pardft.kernels import kernels
from pardft.planewave.orbitals import SINGLE, Orbitals
from pardft.scf.hamiltonian import Operator
from pardft.scf.subspace import Subspace, ritz_pairs
from pardft.timing import timed

BLOCK_BANDS = 128
_MAX_RESTARTS = 8
_ROUNDING_SHOWS = 1e-9
_LEAST_KINETIC = 0.3  # hartree, for the preconditioner of a band that is nearly a constant


class Eigenpairs(NamedTuple):
    orbitals: Orbitals
    levels: Array
    errors: Array  # an estimate of how far each level is above its limit


def search_capacity(bands: int) -> int:
    """The most functions that the search space of a block holds."""
    return max(4 * bands, bands + 24)


@timed("eigensolver, other")
def lowest_eigenpairs(
    apply: Operator, guess: Orbitals, tolerances: Array, interrupted: Callable[[], bool] = lambda: False
) -> Eigenpairs:
    """As many pairs as there are tolerances, in hartree on each level. The guess may have more functions."""
    bands, orbitals = len(tolerances), guess
    blocks = even_bounds(bands, -(-bands // BLOCK_BANDS))
    errors = np.full(bands, np.inf)
    for restart in range(_MAX_RESTARTS):
        orbitals, levels, residuals = _rayleigh_ritz(apply, orbitals, bands)
        if orbitals.precision == SINGLE and tolerances.min() < _ROUNDING_SHOWS:
            # Rounding leaves a part of the residuals inside the span, where no correction could remove it.
            orbitals.combine(-orbitals.overlap(residuals), residuals, add=True)
        others = Orbitals(orbitals.basis, orbitals.coefficients.astype(SINGLE)) if len(blocks) > 2 else None
        for block in (share(blocks, index) for index in range(len(blocks) - 1)):
            search = _Search(orbitals[block], levels[block], residuals[block], others)
            # Each band gets at least one step: without it the density would not follow a small change of H.
            errors[block] = search.run(apply, tolerances[block], interrupted, eager=restart == 0)
            levels[block] = search.finish()
        if others is not None:
            orbitals, levels = _joined(orbitals, levels, residuals)
        if (errors <= tolerances).all() or interrupted():
            break
    return Eigenpairs(orbitals, levels, errors)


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
    residuals = applied.combine(vectors[:, :bands])
    del applied
    orbitals = guess.combine(vectors[:, :bands])
    residuals.add(orbitals, -levels[:bands])
    return orbitals, levels[:bands].copy(), residuals.astype(SINGLE)


def _joined(orbitals: Orbitals, levels: Array, residuals: Orbitals) -> tuple[Orbitals, Array]:
    """Blocks that were improved apart are orthogonal only to first order. The residuals spare applying H again."""
    overlap = orbitals.overlap(orbitals)
    hamiltonian = overlap * levels + orbitals.astype(SINGLE).overlap(residuals)
    new_levels, vectors = orbitals.basis.comm.decide(partial(ritz_pairs, hamiltonian, overlap, 0.0))
    return orbitals.combine(vectors), new_levels


class _Search:
    """The search space of a block of Ritz vectors X, which it improves in place.

    The functions [X, W] grow upward from the middle of one array and their images [HX - Xε, HW] downward,
    so that one matrix product covers both.
    """

    def __init__(self, orbitals: Orbitals, levels: Array, residuals: Orbitals, others: Orbitals | None) -> None:
        self.orbitals, self.residuals, self.others = orbitals, residuals, others
        self.size = bands = len(orbitals)
        self.middle = middle = search_capacity(bands)
        self.space = Orbitals.empty(orbitals.basis, 2 * middle, SINGLE)
        self.space[middle : middle + bands], self.space[middle - bands : middle] = orbitals, residuals
        self.images = np.arange(-bands, 0)  # the place of each function's image, from the middle
        self.start_levels = self.levels = levels.copy()
        self.vectors = np.eye(bands)  # the Ritz vectors in terms of [X, W]

    def run(self, apply: Operator, tolerances: Array, interrupted: Callable[[], bool], eager: bool) -> Array:
        """Add corrections until every band has converged or the space is full. Return the estimated errors."""
        basis, bands, middle = self.orbitals.basis, self.size, self.middle
        kinetic = np.repeat(basis.kinetic, 2).astype(np.float32)
        band_kinetic = np.maximum(self.space[middle : middle + bands].expectation(basis.kinetic) / 2, _LEAST_KINETIC)
        subspace, active, errors = Subspace(self.levels), np.arange(bands), np.zeros(bands)
        steps = self.space[middle + bands : middle + 2 * bands]
        steps[:] = self.residuals
        while True:
            errors[active] = basis.comm.sum(kernels.precondition(steps.coefficients, kinetic, band_kinetic[active]))
            unconverged = errors[active] > (0 if eager and self.size == bands else tolerances[active])
            count = int(unconverged.sum())
            if count == 0 or self.size + count > middle or interrupted():
                return errors
            corrections = self.space[middle + self.size : middle + self.size + count]
            if count < len(active) or not np.may_share_memory(steps.coefficients, corrections.coefficients):
                corrections[:] = steps[unconverged]
            previous = self.levels
            self._extend(apply, corrections, subspace)
            # A band is locked when it has converged, unless its level moves again.
            moved = previous - self.levels > tolerances
            moved[active[unconverged]] = True
            active = np.flatnonzero(moved)
            room = self.space[middle + self.size : middle + self.size + len(active)]
            steps = self._residuals(active, room if len(room) == len(active) else None)

    def _extend(self, apply: Operator, corrections: Orbitals, subspace: Subspace) -> None:
        if self.others is not None:
            self.others.combine(-self.others.overlap(corrections), corrections, add=True)
        middle, old, size = self.middle, self.size, self.size + len(corrections)
        apply(corrections, self.space[middle - size : middle - old])
        self.size, self.images = size, np.concatenate([self.images, np.arange(-size, -old)])
        products = self.space[middle - size : middle + size].overlap(corrections)
        solve = partial(subspace.extend, products[size:], products[size + self.images])
        self.levels, self.vectors = corrections.basis.comm.decide(solve)

    def _residuals(self, bands: Array, out: Orbitals | None) -> Orbitals:
        """(H - θ)(X a + W b) = (HX - Xε) a + HW b + X (ε - θ) a - W θ b, in which every term is small."""
        size, vectors = self.size, self.vectors[:, bands]
        mixture = np.empty((2 * size, len(bands)), vectors.dtype)
        mixture[size + self.images] = vectors
        mixture[size:] = vectors * -self.levels[bands]
        count = len(self.start_levels)
        mixture[size : size + count] += vectors[:count] * self.start_levels[:, None]
        return self.space[self.middle - size : self.middle + size].combine(mixture, out)

    def finish(self) -> Array:
        """Write the improved orbitals, and their residuals if there are other blocks. Return the levels."""
        bands, functions = len(self.orbitals), self.space[self.middle : self.middle + self.size]
        if self.others is not None:
            self._residuals(np.arange(bands), self.residuals)
        if self.orbitals.precision == SINGLE:
            functions.combine(self.vectors, self.orbitals)
        else:
            self.orbitals[:] = self.orbitals.combine(self.vectors[:bands])
            self.orbitals.add(functions[bands:].combine(self.vectors[bands:]))
        return self.levels
