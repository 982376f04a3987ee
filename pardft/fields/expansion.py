"""Fields that are sums of functions with any angular momentum on the atoms of one species.

The sums are taken in reciprocal space, where they are exact within the cutoff and keep every symmetry. They cost
far less than applying the projectors of the same atoms, so boxes around the atoms would gain nothing.
"""

from collections.abc import Iterator

import numpy as np

from pardft.arrays import Array
from pardft.fields.grid import Grid
from pardft.fields.waves import Waves
from pardft.kernels import kernels
from pardft.pseudo.forms import Forms
from pardft.timing import timed

_VALUES_AT_ONCE = 60_000  # of the forms and the phases, so that they stay in the second-level cache


class AtomicExpansion:
    """f(r) = Σ c F_row(r - τ) over atoms and rows. On a `Grid` all is real; on `Waves` each c goes with exp(iq·τ)."""

    def __init__(self, sphere: Grid | Waves, forms: Forms, atoms: Array) -> None:
        self.sphere, self.forms, self.places = sphere, forms, sphere.structure.fractional[atoms]
        if isinstance(sphere, Grid):
            self._comm, self._weights = sphere.comm, sphere.multiplicity
        else:
            self._comm, self._weights = sphere.grid.comm, sphere.weights

    def _pieces(self, sets: int) -> Iterator[tuple[slice, Array, Array]]:
        """Some wave vectors at a time, with the forms (rows, n) and the phases (atoms, n) there."""
        size = max(_VALUES_AT_ONCE // (len(self.forms) + 2 * (1 + sets) * len(self.places)), 256)
        for first in range(0, len(self.sphere), size):
            piece = slice(first, first + size)
            yield (
                piece,
                self.forms(self.sphere.vectors[:, piece]),
                kernels.phases(self.sphere.miller[:, piece], self.places),
            )

    @timed("augmentation")
    def field(self, coefficients: Array) -> Array:
        """(sets, wave vectors) from coefficients (sets, atoms, rows)."""
        sets, atoms, rows = coefficients.shape
        factors = (coefficients * self.forms.factors / self.sphere.structure.volume).reshape(-1, rows)
        interleaved = np.ascontiguousarray(factors.T).view(float)
        result = np.empty((sets, len(self.sphere)), complex)
        for piece, forms, phases in self._pieces(sets):
            centred = (forms.T @ interleaved).view(complex).reshape(-1, sets, atoms)
            result[:, piece] = np.einsum("nsa,an->sn", centred, phases)
        return result if isinstance(self.sphere, Grid) else result * self.sphere.inside

    @timed("augmentation")
    def integrals(self, fields: Array) -> Array:
        """∫ F_row(r - τ) field (sets, atoms, rows) for fields (sets, wave vectors). Collective."""
        sets, atoms = len(fields), len(self.places)
        total = np.zeros((len(self.forms), sets * atoms), complex)
        for piece, forms, phases in self._pieces(sets):
            weighted = (fields[:, piece].conj() * self._weights[piece]).T
            centred = np.multiply(weighted[:, :, None], phases.T[:, None], order="C").reshape(len(weighted), -1)
            total += (forms @ centred.view(float)).view(complex)
        result = self._comm.sum((total.T * self.forms.factors).conj().reshape(sets, atoms, -1))
        return result.real if isinstance(self.sphere, Grid) else result

    @timed("augmentation")
    def stress(self, coefficients: Array, fields: Array) -> Array:
        """The part of the stress of Σ_sets ∫ f field that comes from the change of the forms. Collective."""
        factors, total = (coefficients * self.forms.factors).reshape(-1, len(self.forms)), np.zeros((3, 3))
        for piece, _, phases in self._pieces(len(fields)):
            vectors = self.sphere.vectors[:, piece]
            centred = (phases * (fields[:, None, piece].conj() * self._weights[piece])).reshape(len(factors), -1)
            weights = factors.real.T @ centred.real - factors.imag.T @ centred.imag
            total -= self.forms.gradient(vectors, weights) @ vectors.T
        return self._comm.sum(total) / self.sphere.structure.volume
