"""Integrals over the part of a simplex in which an interpolated band lies below an energy.

Levels are measured from that energy. Weights are those of the nodes, as fractions of the simplex's volume.
"""

from functools import cache
from itertools import combinations, combinations_with_replacement, permutations
from math import factorial, prod

import numpy as np

from pardft.arrays import Array


def linear_weights(levels: Array, corrected: bool) -> Array:
    """For the corners (n, 4) of tetrahedra that the energy cuts, with or without the correction for curvature.

    Blöchl, Jepsen and Andersen, Phys. Rev. B 49, 16223 (1994), appendix B and equation 22.
    """
    order = np.argsort(levels, axis=1)
    ordered = np.take_along_axis(levels, order, axis=1)
    weights, below = np.zeros_like(ordered), (ordered < 0).sum(axis=1)

    def tip(e: Array) -> tuple[Array, Array]:
        """The small tetrahedron at the first corner: its weights, and the slope of its volume."""
        along = e[:, :1] / (e[:, :1] - e[:, 1:])
        volume = along.prod(axis=1, keepdims=True)
        slope = 3 * along[:, 0] * along[:, 1] / np.abs(e[:, 3] - e[:, 0])
        return volume / 4 * np.column_stack([4 - along.sum(axis=1), along]), slope

    states = np.zeros(len(levels))
    weights[below == 1], states[below == 1] = tip(ordered[below == 1])
    empty, states[below == 3] = tip(ordered[below == 3, ::-1])
    weights[below == 3], weights[below == 4] = 0.25 - empty[:, ::-1], 0.25

    e1, e2, e3, e4 = ordered[below == 2].T
    a, b, c, d = e1 / (e1 - e3), e1 / (e1 - e4), e2 / (e2 - e3), e2 / (e2 - e4)
    first, second, third = a * b / 4, b * c * (1 - a) / 4, c * d * (1 - b) / 4
    two, three = first + second, first + second + third
    weights[below == 2] = np.column_stack(
        [first + two * (1 - a) + three * (1 - b), three + (second + third) * (1 - c) + third * (1 - d),
         two * a + (second + third) * c, three * b + third * d]
    )  # fmt: skip
    states[below == 2] = 3 * (-e1 - e2 - (e3 + e4 - e1 - e2) * c * d) / ((e3 - e1) * (e4 - e1))
    if corrected:
        weights += states[:, None] / 40 * (ordered.sum(axis=1, keepdims=True) - 4 * ordered)
    return np.take_along_axis(weights, np.argsort(order, axis=1), axis=1)


@cache
def levelling() -> tuple[Array, Array]:
    """Twenty points about a tetrahedron, as multiples (20, 4) of its corners, and a matrix (4, 20) for their levels.

    It gives the corners of the linear band that is nearest, within the tetrahedron, to the cubic through those points.
    Kawamura, Gohda and Tsuneyuki, Phys. Rev. B 89, 094515 (2014).
    """
    corners = np.eye(4, dtype=int)
    beyond_edges = [2 * first - second for first, second in permutations(corners, 2)]
    beyond_faces = [corners[i - 1] - corners[i] + corners[i - 3] for i in range(4)]
    points = np.array([*corners, *beyond_edges, *beyond_faces])
    powers = np.array([sum(factors) for factors in combinations_with_replacement(corners, 3)])
    # The mean of Π λ^p over the tetrahedron is 6 Π p! / (3 + Σ p)!.
    moments = np.array([[6 * prod(map(factorial, p + corner)) / factorial(7) for p in powers] for corner in corners])
    cubics = np.prod(points[:, None] ** powers, axis=2)
    return points, np.linalg.solve((1 + corners) / 20, moments) @ np.linalg.inv(cubics)


def node_pairs(corners: int) -> tuple[Array, Array]:
    """The nodes of a quadratic simplex, each as the two corners that it lies midway between."""
    first, second = np.triu_indices(corners)
    return first, second


def quadratic_form(levels: Array, corners: int) -> Array:
    """M (corners, corners, n) such that the band is λᵀMλ in barycentric coordinates. It lies within M's entries."""
    first, second = node_pairs(corners)
    values = np.empty((corners, corners, len(levels)))
    values[first, second] = values[second, first] = levels.T
    at_corners = np.einsum("iin->in", values)
    return 2 * values - (at_corners[:, None] + at_corners) / 2


def quadratic_weights(levels: Array, corners: int, order: int) -> Array:
    """For the corners and edge midpoints (n, nodes) of segments, triangles or tetrahedra.

    The method is that of Wiesenecker, te Velde and Baerends, J. Phys. C 21, 4263 (1988). Their closed forms need many
    cases of degenerate quadrics; Gauss's rule of this `order` between the exact singular points needs none.
    """
    moments = _moments(quadratic_form(levels, corners), order)
    first, second = node_pairs(corners)
    # The shape functions are λ(2λ - 1) at a corner and 4λλ' on an edge.
    weights = 4 * moments[first, second]
    weights[first == second] = 2 * np.einsum("iin->in", moments) - moments.sum(axis=1)
    return weights.T


@cache
def _rule(order: int) -> tuple[Array, Array]:
    """Gauss's on [0, 1] after a substitution that smooths square roots at both ends; of order 2, the plain one."""
    points, weights = np.polynomial.legendre.leggauss(order)
    s, weights = (points + 1) / 2, weights / 2
    return (s, weights) if order == 2 else (s * s * (3 - 2 * s), weights * 6 * s * (1 - s))


def _slice(form: Array, t: Array | float) -> Array:
    """The form on the simplex in which the last coordinate is t."""
    mixed = form[-1, :-1] * (t * (1 - t)) + form[-1, -1] * (t * t / 2)
    return form[:-1, :-1] * (1 - t) ** 2 + mixed[:, None] + mixed


def _determinant(matrix: Array) -> Array:
    if len(matrix) < 3:
        return matrix[0, 0] if len(matrix) == 1 else matrix[0, 0] * matrix[1, 1] - matrix[0, 1] ** 2
    return np.sum(matrix[0] * np.cross(matrix[1], matrix[2], axis=0), axis=0)


def _singular_points(form: Array) -> Array:
    """The sorted t (points, n) in [0, 1] at which the surface touches a corner, an edge or the plane of the slice.

    There a principal minor of the slice's form vanishes. Apart from a power of 1 - t, it is quadratic in t.
    """
    places, count = (-1.0, 0.0, 0.5), len(form) - 1
    slices, points = [_slice(form, t) for t in places], [np.zeros(form.shape[2]), np.ones(form.shape[2])]
    for face in (face for size in range(1, count + 1) for face in combinations(range(count), size)):
        left, c, right = (
            _determinant(part[np.ix_(face, face)]) / (1 - t) ** (2 * len(face) - 2)
            for part, t in zip(slices, places, strict=True)
        )
        a = (2 * left + 4 * right - 6 * c) / 3
        b = a + c - left
        with np.errstate(all="ignore"):
            half = -(b + np.copysign(np.sqrt(b * b - 4 * a * c), b)) / 2
            points += [np.where((root > 0) & (root < 1), root, 1.0) for root in (half / a, c / half)]
    return np.sort(points, axis=0)


def _moments(form: Array, order: int) -> Array:
    """The mean of λλᵀ θ(-λᵀMλ) over each simplex, slice by slice."""
    corners = len(form)
    full, empty = form.max(axis=(0, 1)) < 0, form.min(axis=(0, 1)) >= 0
    moments = ((1 + np.eye(corners)) / (corners * (corners + 1)))[:, :, None] * full
    cut = np.flatnonzero(~(full | empty))
    if not len(cut):
        return moments
    ends = _singular_points(form[:, :, cut]).T
    lengths, (points, weights) = np.diff(ends), _rule(2 if corners == 2 else order)
    simplex, piece = np.nonzero(lengths)
    t = (ends[simplex, piece, None] + lengths[simplex, piece, None] * points).ravel()
    weights = (lengths[simplex, piece, None] * weights).ravel() * (corners - 1) * (1 - t) ** (corners - 2)
    owner = np.repeat(cut[simplex], len(points))
    inner = _moments(_slice(form.take(owner, axis=2), t), order) * weights
    means = inner.sum(axis=1)
    for i, j in zip(*node_pairs(corners), strict=True):
        if j < corners - 1:
            values = inner[i, j] * (1 - t) ** 2
        else:
            values = means[i] * t * (1 - t) if i < j else means.sum(axis=0) * t * t
        moments[i, j] = moments[j, i] = moments[i, j] + np.bincount(owner, values, form.shape[2])
    return moments
