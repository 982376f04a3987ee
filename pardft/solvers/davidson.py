"""The lowest eigenpairs of H x = ε S x by block Davidson iteration, J. Comput. Phys. 17, 87 (1975).

The corrections are always in single precision. Every quantity that they enter is small with the residual,
so their rounding errors are too, and vectors that are in double precision stay that accurate.

Many bands are improved a block at a time, orthogonally to all the others, as in Vecharynski, Yang and Pask,
J. Comput. Phys. 290, 73 (2015). That keeps the search space and its eigenproblem small.
"""

from collections.abc import Callable
from functools import partial
from typing import Generic, NamedTuple

import numpy as np

from pardft.arrays import Array, even_bounds, share
from pardft.linalg.vectors import SINGLE
from pardft.solvers.eigenproblem import Eigenproblem, V
from pardft.solvers.preconditioner import preconditioner_near
from pardft.solvers.subspace import Subspace, ritz_pairs
from pardft.timing import timed

BLOCK_BANDS = 128  # beyond which the small eigenproblems cost more than the matrix products gain
MAX_RESTARTS = 8  # the caller gets the errors, and the next SCF iteration goes on from there
_MAX_REFILLS = 9  # of a dependent guess; one nearly always does
ROUNDING_SHOWS = 1e-9  # hartree, the tolerance below which single precision needs care


class Eigenpairs(NamedTuple, Generic[V]):
    vectors: V
    levels: Array
    errors: Array  # an estimate of how far each level is above its limit


class _Ritz(NamedTuple, Generic[V]):
    """The best vectors X within some span."""

    vectors: V
    levels: Array  # ε
    residuals: V  # HX - SXε, in single precision
    overlapped: V  # SX, in single precision; or X itself

    def block(self, bands: slice) -> "_Ritz[V]":
        """Views."""
        return _Ritz(self.vectors[bands], self.levels[bands], self.residuals[bands], self.overlapped[bands])


def search_capacity(bands: int) -> int:
    """The most vectors that the search space of a block holds."""
    return max(4 * bands, bands + 24)


@timed("eigensolver, other")
def lowest_eigenpairs(
    problem: Eigenproblem[V], guess: V, tolerances: Array, interrupted: Callable[[], bool] = lambda: False
) -> Eigenpairs[V]:
    """As many pairs as there are tolerances, in hartree on each level. The guess may have more vectors."""
    bands = len(tolerances)
    bounds = even_bounds(bands, -(-bands // BLOCK_BANDS))
    blocks = [share(bounds, index) for index in range(len(bounds) - 1)]
    vectors, errors = guess, np.full(bands, np.inf)
    for restart in range(MAX_RESTARTS):
        ritz = _rayleigh_ritz(problem, vectors, bands)
        vectors, levels = ritz.vectors, ritz.levels
        if vectors.precision == SINGLE and tolerances.min() < ROUNDING_SHOWS:
            # Rounding leaves a part of the residuals inside the span, where no correction could remove it.
            ritz.overlapped.combine(-vectors.inner(ritz.residuals), ritz.residuals, add=True)
        others = _as_they_are_now(problem, ritz) if len(blocks) > 1 else None
        for block in blocks:
            search = _Search(problem, ritz.block(block), others)
            # Each band gets at least one step: without it the density would not follow a small change of H.
            errors[block] = search.run(tolerances[block], interrupted, eager=restart == 0)
            search.finish()
        if others:
            vectors, levels = _joined(problem, ritz)
        del ritz, search, others
        if (errors <= tolerances).all() or interrupted():
            break
    return Eigenpairs(vectors, levels, errors)


def _rayleigh_ritz(problem: Eigenproblem[V], guess: V, bands: int) -> _Ritz[V]:
    for attempt in range(1, _MAX_REFILLS + 1):
        applied = guess.empty_like()
        overlapped = guess.empty_like() if problem.has_overlap else guess
        problem.apply(guess, applied, overlapped)
        levels, mixture = guess.basis.comm.decide(partial(ritz_pairs, guess.inner(applied), guess.inner(overlapped)))
        if len(levels) >= bands:
            break
        # The guess was dependent: keep its span and fill up with random vectors.
        independent = guess.combine(mixture)
        guess = problem.random(range(attempt * 2 * bands, (attempt + 1) * 2 * bands), guess.precision)
        guess[: len(independent)] = independent
    levels, mixture = levels[:bands].copy(), mixture[:, :bands]
    residuals = applied.combine(mixture)
    del applied
    vectors = guess.combine(mixture)
    overlapped = overlapped.combine(mixture) if problem.has_overlap else vectors
    residuals.add(overlapped, -levels)
    return _Ritz(
        vectors, levels, residuals.astype(SINGLE), overlapped.astype(SINGLE) if problem.has_overlap else vectors
    )


def _as_they_are_now(problem: Eigenproblem[V], ritz: _Ritz[V]) -> tuple[V, V]:
    """X and SX of all blocks, before any is improved."""
    vectors = ritz.vectors.copy(SINGLE)
    return vectors, ritz.overlapped if problem.has_overlap else vectors


def _joined(problem: Eigenproblem[V], ritz: _Ritz[V]) -> tuple[V, Array]:
    """Blocks that were improved apart are orthogonal only to first order. The residuals spare applying H again."""
    overlap = problem.inner(ritz.vectors, ritz.vectors)
    hamiltonian = overlap * ritz.levels + ritz.vectors.astype(SINGLE).inner(ritz.residuals)
    levels, mixture = ritz.vectors.basis.comm.decide(partial(ritz_pairs, hamiltonian, overlap, 0.0))
    return ritz.vectors.combine(mixture), levels


class _Search(Generic[V]):
    """The search space [X, W] of a block of Ritz vectors X and corrections W. It improves the block in place.

    S[X, W] grows upward from the middle of one array and [HX - SXε, HW] downward, so that one matrix product covers
    both. Without an overlap operator, the upper half is the search space itself.
    """

    def __init__(self, problem: Eigenproblem[V], ritz: _Ritz[V], others: tuple[V, V] | None) -> None:
        self.problem, self.ritz, self.others = problem, ritz, others
        self.bands = self.size = bands = len(ritz.levels)
        self.capacity = middle = search_capacity(bands)
        x = ritz.vectors
        self.images = x.empty(x.basis, 2 * middle, SINGLE)
        self.images[middle - bands : middle] = ritz.residuals
        self.images[middle : middle + bands] = ritz.overlapped
        self.span = self.images[middle:]
        if problem.has_overlap:
            self.span = x.empty(x.basis, middle, SINGLE)
            self.span[:bands] = x
        self.h_places = np.arange(-bands, 0)  # of each vector's image under H, from the middle
        self.levels = ritz.levels.copy()
        self.mixture = np.eye(bands)  # the Ritz vectors in terms of [X, W]

    def run(self, tolerances: Array, interrupted: Callable[[], bool], eager: bool) -> Array:
        """Add corrections until every band has converged or the space is full. Return the estimated errors."""
        precondition = preconditioner_near(self.span[: self.bands], self.problem.kinetic)
        subspace = Subspace(self.levels)
        active, errors = np.arange(self.bands), np.zeros(self.bands)
        steps = self._room(self.bands)
        steps[:] = self.ritz.residuals
        while True:
            errors[active] = precondition(steps, active)
            is_first = self.size == self.bands
            unconverged = errors[active] > (0 if eager and is_first else tolerances[active])
            count = int(unconverged.sum())
            if count == 0 or self.size + count > self.capacity or interrupted():
                return errors
            corrections = self._room(count)
            if count < len(active) or not np.may_share_memory(steps.coefficients, corrections.coefficients):
                corrections[:] = steps[unconverged]
            previous = self.levels
            self._extend(corrections, subspace)
            # A band is locked when it has converged, unless its level moves again.
            moved = previous - self.levels > tolerances
            moved[active[unconverged]] = True
            active = np.flatnonzero(moved)
            room = self._room(len(active))
            steps = self._residuals(active, room if len(room) == len(active) else None)

    def _room(self, count: int) -> V:
        """The next free places of the span, as far as there are any."""
        return self.span[self.size : self.size + count]

    def _extend(self, corrections: V, subspace: Subspace) -> None:
        if self.others:
            vectors, overlapped = self.others
            vectors.combine(-overlapped.inner(corrections), corrections, add=True)
        middle, old = self.capacity, self.size
        self.size = size = old + len(corrections)
        self.h_places = np.concatenate([self.h_places, np.arange(-size, -old)])
        self.problem.apply(
            corrections, self.images[middle - size : middle - old], self.images[middle + old : middle + size]
        )
        products = self.images[middle - size : middle + size].inner(corrections)
        solve = partial(subspace.extend, products[size:], products[size + self.h_places])
        self.levels, self.mixture = corrections.basis.comm.decide(solve)

    def _residuals(self, bands: Array, out: V | None) -> V:
        """(H - θS)(X a + W b) = (HX - SXε) a + HW b + SX (ε - θ) a - SW θ b, in which every term is small."""
        size, mixture = self.size, self.mixture[:, bands]
        factors = np.empty((2 * size, len(bands)), mixture.dtype)
        factors[size + self.h_places] = mixture
        factors[size:] = mixture * -self.levels[bands]
        factors[size : size + self.bands] += mixture[: self.bands] * self.ritz.levels[:, None]
        return self.images[self.capacity - size : self.capacity + size].combine(factors, out)

    def finish(self) -> None:
        """Write the improved vectors and levels into the block, and its residuals if there are other blocks."""
        bands, span, vectors = self.bands, self.span[: self.size], self.ritz.vectors
        if self.others:
            self._residuals(np.arange(bands), self.ritz.residuals)
        if vectors.precision == SINGLE:
            span.combine(self.mixture, vectors)
        else:
            vectors[:] = vectors.combine(self.mixture[:bands])
            vectors.add(span[bands:].combine(self.mixture[bands:]))
        self.ritz.levels[:] = self.levels
