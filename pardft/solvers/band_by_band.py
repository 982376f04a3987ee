"""Many bands, each improved alone by conjugate gradients: Teter, Payne and Allan, Phys. Rev. B 40, 12255 (1989).

The bands of a group take their steps together, so that they share each application of H and each reduction. A band
that has converged is locked. Only at the end are all made orthonormal and diagonal again, as in Vecharynski, Yang and
Pask, J. Comput. Phys. 290, 73 (2015).
"""

from collections.abc import Callable

import numpy as np

from pardft.arrays import Array
from pardft.linalg.matrices import band_matrix
from pardft.linalg.vectors import SINGLE
from pardft.solvers.deflation import Deflation
from pardft.solvers.eigenproblem import Eigenpairs, Eigenproblem, V
from pardft.solvers.rayleigh_ritz import Ritz

_MOST_STEPS = 10
# While bands are still finding their states, they gain more from each other than from further steps.
_STEPS_FROM_AFAR = 4
# A band that has grown by more has found another state, which others may be finding too: it waits for them.
_LARGEST_NORM = 1.5
_INSIDE = 1e-3  # of a step; if deflation leaves less, that is rounding, as where the bands fill the whole basis


def improved_band_by_band(
    problem: Eigenproblem[V], ritz: Ritz[V], tolerances: Array, interrupted: Callable[[], bool], eager: bool
) -> Eigenpairs[V]:
    """If `eager`, each band gets a step. `ritz` is overwritten."""
    # A solve that had to be restarted is a hard one, and takes no short cut.
    deflate = Deflation(ritz.vectors, ritz.overlapped, ritz.levels, problem.kinetic if eager else None)
    rough, errors = problem.for_corrections(), np.empty(len(tolerances))
    for first in range(0, len(tolerances), problem.group):
        bands = slice(first, first + problem.group)
        errors[bands] = _descend(rough, ritz.block(bands), deflate, tolerances[bands], interrupted, eager)
    del deflate
    # The residuals spare applying H again: X†HX = X†R + X†SX ε.
    vectors = ritz.vectors
    overlap = band_matrix(vectors, ritz.overlapped if vectors.precision == SINGLE else problem.overlap(vectors))
    levels, mixture = band_matrix(vectors.astype(SINGLE), ritz.residuals).plus(overlap, ritz.levels).ritz_pairs(overlap)
    if len(levels) < len(vectors):  # the restart mends that
        return Eigenpairs(vectors.normalized(), ritz.levels, errors + np.inf)
    return Eigenpairs(mixture.mix(vectors, len(vectors)), levels, errors)


def _descend(
    problem: Eigenproblem[V],
    ritz: Ritz[V],
    deflate: Deflation,
    tolerances: Array,
    interrupted: Callable[[], bool],
    eager: bool,
) -> Array:
    """Improve a group in place, and return its errors. Its rows are reordered, to keep the active ones in front."""
    x, count = ritz.vectors, len(tolerances)
    precondition = problem.preconditioner(x)
    steps, directions = (x.empty(x.basis, count, SINGLE) for _ in range(2))
    bands, norms, errors = np.arange(count), np.ones(count), np.zeros(count)
    for step in range(_MOST_STEPS + 1):
        active, before = bands[:count], errors.copy()
        steps[:count] = ritz.residuals[:count]
        errors[active] = precondition(steps[:count], active)
        if step == 0:
            floor = problem.roughness * errors
            tolerances = np.maximum(tolerances, floor)
        is_rough = errors[active] > (0 if eager and step == 0 else tolerances[active])
        goes_on = is_rough & (norms[:count] < _LARGEST_NORM)
        last_step = _MOST_STEPS if eager and norms.max() < _LARGEST_NORM else _STEPS_FROM_AFAR
        if not goes_on.any() or step >= last_step or interrupted():
            break
        count = int(goes_on.sum())
        locked, last = np.flatnonzero(~goes_on[:count]), count + np.flatnonzero(goes_on[count:])
        blocks = [x, ritz.residuals, steps, directions, *[ritz.overlapped] * problem.has_overlap]
        for rows in (bands, norms, ritz.levels, *(block.coefficients for block in blocks)):
            rows[locked], rows[last] = rows[last], rows[locked]

        deflate(steps[:count])
        if step:
            steps[:count].add(directions[:count], (errors / (before + 1e-300))[bands[:count]])
        steps, directions = directions, steps
        _minimize_along(
            problem, ritz.block(slice(count)), norms[:count], errors[bands[:count]], directions[:count], steps[:count]
        )
    return np.maximum(errors, floor)


def _minimize_along(problem: Eigenproblem[V], ritz: Ritz[V], norms: Array, errors: Array, d: V, hd: V) -> None:
    """x + t d with the lowest Rayleigh quotient, for each band. `norms` are ⟨x|S|x⟩, and `hd` is room for H d."""
    sd = d.empty_like() if problem.has_overlap else d
    problem.apply(d, hd, sd)
    hd.add(sd, -ritz.levels)
    products = np.array([d.partial_products(other) for other in (ritz.residuals, hd, ritz.overlapped, sd)], float)
    slope, curvature, cross, length = d.basis.comm.sum(products)

    # The level changes by (2 t slope + t² curvature) / (norm + 2 t cross + t² length), whose derivative is quadratic.
    root = np.sqrt(np.maximum((curvature * norms) ** 2 - 4 * slope * norms * (curvature * cross - slope * length), 0))
    farthest = np.sqrt(norms / (length + 1e-300))
    t = np.clip(-2 * slope * norms / (curvature * norms + root + 1e-150), -farthest, farthest)
    t[np.abs(slope) < _INSIDE * errors] = 0
    norms += t * (2 * cross + t * length)
    change = t * (2 * slope + t * curvature) / norms

    ritz.vectors.add(d, t)
    if problem.has_overlap:
        ritz.overlapped.add(sd, t)
    ritz.residuals.add(hd, t)
    ritz.residuals.add(ritz.overlapped, -change)
    ritz.levels[:] += change
