"""The symmetric part of a field."""

import numpy as np

from pardft.arrays import Array
from pardft.crystal.symmetry import Symmetry
from pardft.fields.grid import Grid
from pardft.parallel.classes import ClassSum
from pardft.timing import timed


class Symmetrizer:
    """Averages coefficients over each star of G, using f(mR) = f(m) exp(2πi m·t) and f(-m) = f(m)*."""

    def __init__(self, grid: Grid, symmetry: Symmetry) -> None:
        self.trivial = len(symmetry) == 1
        if self.trivial:
            return
        miller = grid.miller.T.astype(float)
        # A label of mR that is odd in m. The member with the largest one stands for its star.
        base = 4.0 * max(grid.shape)
        labels = symmetry.rotations @ base ** np.arange(3)
        star = np.zeros(len(grid))
        for label in labels:
            np.maximum(star, np.abs(miller @ label), out=star)

        # Its coefficient is direct f(m) + mirrored f(m)*. Phases that disagree cancel: a systematic absence.
        self.direct, self.mirrored = np.zeros((2, len(grid)), complex)
        count = np.zeros(len(grid))
        for label, translation in zip(labels, symmetry.translations, strict=True):
            image = miller @ label
            for sign, phases in ((1, self.direct), (-1, self.mirrored)):
                members = np.flatnonzero(image == sign * star)
                phases[members] += np.exp(sign * 2j * np.pi * (miller[members] @ translation))
                count[members] += 1
        allowed = np.arange(len(grid))
        for centring in symmetry.centrings:
            turns = miller[allowed] @ centring
            allowed = allowed[np.abs(turns - np.round(turns)) < 1e-6]
        scale = np.zeros(len(grid))
        scale[allowed] = 1 / count[allowed]
        self.direct *= scale
        self.mirrored *= scale
        self.star_sum = ClassSum(grid.comm, star.astype(np.int64))
        self.weights = grid.multiplicity / self.star_sum(grid.multiplicity).real

    @timed("symmetry")
    def __call__(self, coefficients: Array) -> Array:
        if self.trivial:
            return coefficients
        mean = self.star_sum(self.weights * (self.direct * coefficients + self.mirrored * coefficients.conj()))
        return self.direct.conj() * mean + self.mirrored * mean.conj()
