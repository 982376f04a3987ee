"""Preconditioned conjugate gradients for A x = b. Hestenes and Stiefel, J. Res. Natl. Bur. Stand. 49, 409 (1952)."""

from collections.abc import Callable

import numpy as np

from pardft.arrays import Array
from pardft.solvers.eigenproblem import V


def conjugate_gradients(
    apply: Callable[[V, Array], V],
    precondition: Callable[[V, Array], Array],
    unconverged: Callable[[Array, V, V], Array],
    solutions: V,
    residuals: V,
    most_steps: int,
) -> bool:
    """Improve several `solutions` x with their `residuals` r = b - Ax in place. Return whether all converged.

    Each has its own positive A, so `apply` and `precondition` are also given the indices of the vectors.
    `precondition` writes K r over r and returns ⟨r|K|r⟩. `unconverged` says from that, K r and x which ones go on.
    """
    active = np.arange(len(solutions))
    x, r = solutions, residuals
    directions, previous = None, np.zeros(0)
    for _ in range(most_steps):
        steps = r.copy()
        errors = precondition(steps, active)
        going_on = unconverged(errors, steps, x)
        if directions is not None:
            steps.add(directions, errors / previous)
        if not going_on.all():
            solutions[active], residuals[active] = x, r
            if not going_on.any():
                return True
            active, errors = active[going_on], errors[going_on]
            x, r, steps = x[going_on], r[going_on], steps[going_on]
        directions, previous = steps, errors
        applied = apply(directions, active)
        curvatures = directions.products(applied)
        if not curvatures.min() > 0:
            break
        x.add(directions, errors / curvatures)
        r.add(applied, -errors / curvatures)
    return False
