"""The symmetric part of a field."""

import numpy as np

from pardft.arrays import Array
from pardft.crystal.symmetry import Symmetry
from pardft.fields.grid import Grid
from pardft.maths.pauli import ZXY
from pardft.parallel.classes import ClassSum
from pardft.timing import timed


class Symmetrizer:
    """Averages coefficients over each star of G, using f(mR) = Aᵀ f(m) exp(2πi m·t) and f(-m) = f(m)*.

    A is 1 for a scalar. For a magnetisation, an `axial` vector with the order z, x, y, it is how that is turned.
    """

    def __init__(self, grid: Grid, symmetry: Symmetry, axial: bool = False) -> None:
        operations = list((symmetry.operations if axial else symmetry.spatial_operations)(centred=False))
        self.trivial = len(operations) * len(symmetry.centrings) == 1
        if self.trivial:
            return
        turns = [op.on_moments(grid.structure)[np.ix_(ZXY, ZXY)] if axial else np.eye(1) for op in operations]
        miller = grid.miller.T.astype(float)
        # A label of mR that is odd in m. The member with the largest one stands for its star.
        base = 4.0 * max(grid.shape)
        labels = [operation.rotation @ base ** np.arange(3) for operation in operations]
        star = np.zeros(len(grid))
        for label in labels:
            np.maximum(star, np.abs(miller @ label), out=star)

        # Its coefficient is direct f(m) + mirrored f(m)*. Phases that disagree cancel: a systematic absence.
        self.direct, self.mirrored = np.zeros((2, *turns[0].shape, len(grid)), complex)
        count = np.zeros(len(grid))
        for label, operation, turn in zip(labels, operations, turns, strict=True):
            image = miller @ label
            for sign, factors in ((1, self.direct), (-1, self.mirrored)):
                members = np.flatnonzero(image == sign * star)
                phases = np.exp(sign * 2j * np.pi * (miller[members] @ operation.translation))
                factors[..., members] += turn.T[..., None] * phases
                count[members] += 1
        allowed = np.arange(len(grid))
        for centring in symmetry.centrings:
            cycles = miller[allowed] @ centring
            allowed = allowed[np.abs(cycles - np.round(cycles)) < 1e-6]
        scale = np.zeros(len(grid))
        scale[allowed] = 1 / count[allowed]
        self.direct *= scale
        self.mirrored *= scale
        self.star_sum = ClassSum(grid.comm, star.astype(np.int64))
        self.weights = grid.multiplicity / self.star_sum(grid.multiplicity).real

    @timed("symmetry")
    def __call__(self, rows: Array) -> Array:
        """Of coefficients (1 or 3, n)."""
        if self.trivial:
            return rows
        at_the_head = (self.direct * rows + self.mirrored * rows.conj()).sum(axis=1)
        mean = np.array([self.star_sum(self.weights * row) for row in at_the_head])[:, None]
        return (self.direct.conj() * mean + self.mirrored * mean.conj()).sum(axis=0)
