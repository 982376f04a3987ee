"""Real solid harmonics q^l Y_lm, which are polynomials and so have plain gradients."""

from functools import cache
from itertools import product

import numpy as np

from pardft.arrays import Array

# For each l and m: 4π times the squared normalisation, and the monomials with their factors.
_POLYNOMIALS: list[list[tuple[float, dict[str, int]]]] = [
    [(1, {"": 1})],
    [(3, {"y": 1}), (3, {"z": 1}), (3, {"x": 1})],
    [
        (15, {"xy": 1}),
        (15, {"yz": 1}),
        (5 / 4, {"zz": 2, "xx": -1, "yy": -1}),
        (15, {"xz": 1}),
        (15 / 4, {"xx": 1, "yy": -1}),
    ],
    [
        (35 / 8, {"xxy": 3, "yyy": -1}),
        (105, {"xyz": 1}),
        (21 / 8, {"yzz": 4, "xxy": -1, "yyy": -1}),
        (7 / 4, {"zzz": 2, "xxz": -3, "yyz": -3}),
        (21 / 8, {"xzz": 4, "xxx": -1, "xyy": -1}),
        (105 / 4, {"xxz": 1, "yyz": -1}),
        (35 / 8, {"xxx": 1, "xyy": -3}),
    ],
]


@cache
def _tensor(l: int) -> Array:
    """The polynomials as symmetric tensors (2l + 1, 3^l)."""
    words = ["".join(sorted(letters)) for letters in product("xyz", repeat=l)]
    return np.array(
        [
            [np.sqrt(norm / (4 * np.pi)) * monomials.get(word, 0) / words.count(word) for word in words]
            for norm, monomials in _POLYNOMIALS[l]
        ]
    )


def _powers(vectors: Array, l: int) -> Array:
    powers = np.ones((1, vectors.shape[1]))
    for _ in range(l):
        powers = (vectors[:, None] * powers).reshape(3 * len(powers), vectors.shape[1])
    return powers


def solid_harmonics(l: int, vectors: Array) -> Array:
    """(2l + 1, n) at vectors (3, n)."""
    return _tensor(l) @ _powers(vectors, l)


def rotation_matrix(l: int, rotation: Array) -> Array:
    """D with Y(rotation v) = D Y(v)."""
    on_tensors: Array = np.ones((1, 1))
    for _ in range(l):
        on_tensors = np.kron(on_tensors, rotation)
    return _tensor(l) @ on_tensors @ _tensor(l).T / np.sum(_tensor(l)[0] ** 2)


def solid_harmonic_gradients(l: int, vectors: Array) -> Array:
    """(2l + 1, 3, n)."""
    if l == 0:
        return np.zeros((1, *vectors.shape))
    return l * _tensor(l).reshape(2 * l + 1, 3, -1) @ _powers(vectors, l - 1)
