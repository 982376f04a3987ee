"""Functions f(r) Y_lm on the atoms, such as projectors and atomic orbitals, in the basis of a k-point."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from pardft.arrays import Array
from pardft.fields.sphere import axis_phases
from pardft.linalg.vectors import DOUBLE
from pardft.maths.harmonics import solid_harmonic_gradients, solid_harmonics
from pardft.maths.radial import RadialTable
from pardft.spaces.planewave.basis import Basis
from pardft.spaces.planewave.orbitals import Orbitals
from pardft.spaces.planewave.projectors import Projectors
from pardft.timing import timed

BLOCK_SIZE = 256  # functions built at a time, which bounds their memory in large cells


class Site(NamedTuple):
    """An atom, and which functions of a block are its own."""

    atom: int
    species: str
    rows: slice


class CentredFunctions(Projectors):
    """⟨k+G|f⟩ = (-i)^l F(k+G) exp(-iG·τ). Only the real forms F are kept: one set a species, not one an atom.

    The constant phase exp(-ik·τ) of each atom is left out.
    """

    def __init__(self, basis: Basis, tables: Mapping[str, Mapping[int, RadialTable]]) -> None:
        self.basis = basis
        self.tables = {species: by_l for species, by_l in tables.items() if by_l}
        self.forms: dict[str, Array] = {}  # (functions, n)
        self.factors: dict[str, Array] = {}  # (-i)^l (functions, 1)
        vectors, norms, scale = self._geometry()
        for species, by_l in self.tables.items():
            parts = {l: (table(norms) * scale)[:, None] * solid_harmonics(l, vectors) for l, table in by_l.items()}
            self.forms[species] = np.concatenate([shell for part in parts.values() for shell in part])
            counts = [len(part) * (2 * l + 1) for l, part in parts.items()]
            self.factors[species] = np.repeat([(-1j) ** l for l in parts], counts)[:, None]

        self.blocks: list[list[Site]] = []
        end = BLOCK_SIZE
        for species, forms in self.forms.items():
            for atom in basis.structure.atoms_of[species]:
                if end + len(forms) > BLOCK_SIZE:
                    self.blocks.append([])
                    end = 0
                self.blocks[-1].append(Site(int(atom), species, slice(end, end + len(forms))))
                end += len(forms)

    def __len__(self) -> int:
        return sum(sites[-1].rows.stop for sites in self.blocks)

    def _geometry(self) -> tuple[Array, Array, Array]:
        basis = self.basis
        return basis.vectors, np.sqrt(2 * basis.kinetic), basis.scale / np.sqrt(basis.structure.volume)

    def phases(self, sites: list[Site]) -> Array:
        """exp(-iG·τ) (sites, n)."""
        fractional = self.basis.structure.fractional[[site.atom for site in sites]]
        x, y, z = (axis_phases(*axis) for axis in zip(self.basis.miller, fractional.T, strict=True))
        return x * y * z

    def functions(self, precision: np.dtype) -> Iterator[Orbitals]:
        return (block for _, block in self.each_block(precision))

    def block_matrices(self, of_site: Callable[[Site], Array]) -> list[Array]:
        """For each block, the matrix that has that of each of its atoms on the diagonal."""
        matrices = []
        for sites in self.blocks:
            parts = [of_site(site) for site in sites]
            matrix = np.zeros((sites[-1].rows.stop,) * 2, np.result_type(*parts))
            for site, part in zip(sites, parts, strict=True):
                matrix[site.rows, site.rows] = part
            matrices.append(matrix)
        return matrices

    def each_block(self, precision: DTypeLike) -> Iterator[tuple[list[Site], Orbitals]]:
        """The functions, some atoms at a time. A block is overwritten by the next."""
        forms = {species: (form * self.factors[species]).astype(precision) for species, form in self.forms.items()}
        space = Orbitals.empty(self.basis, max((sites[-1].rows.stop for sites in self.blocks), default=0), precision)
        for sites in self.blocks:
            yield sites, self._place(forms, sites, space[: sites[-1].rows.stop])

    @timed("atomic functions")
    def _place(self, forms: dict[str, Array], sites: list[Site], out: Orbitals) -> Orbitals:
        for site, phase in zip(sites, self.phases(sites).astype(out.precision), strict=True):
            np.multiply(forms[site.species], phase, out=out.coefficients[site.rows])
        return out

    def add_derivatives(
        self, partners_of: Callable[[list[Site], Orbitals], Orbitals], forces: Array, stress: Array
    ) -> None:
        """Add this rank's part of the forces and the stress of an energy with dE = 2 Re Σ ⟨df|y⟩ for these functions f.

        `partners_of` gives the y of each block in turn, and may overwrite the block.
        """
        vectors, volume = self.basis.vectors, self.basis.structure.volume
        by_form = {species: np.zeros_like(forms) for species, forms in self.forms.items()}
        for sites, block in self.each_block(DOUBLE):
            partners = partners_of(sites, block).coefficients
            for (atom, species, rows), phase in zip(sites, self.phases(sites).conj(), strict=True):
                centred = partners[rows]
                centred *= phase
                centred *= self.factors[species].conj()
                forces[atom] += 2 * vectors @ np.einsum("fn,fn->n", self.forms[species], centred.imag)
                by_form[species] += centred.real
        for species, weights in by_form.items():
            from_volume = np.vdot(self.forms[species], weights) * np.eye(3)
            stress -= (2 * self._form_gradient(species, weights) @ vectors.T + from_volume) / volume

    def _form_gradient(self, species: str, weights: Array) -> Array:
        """Σ_functions weights ∇F, as (3, n), for weights (functions, n)."""
        vectors, norms, scale = self._geometry()
        gradient, first = np.zeros_like(vectors), 0
        for l, table in self.tables[species].items():
            radial = table(norms)
            part = weights[first : first + len(radial) * (2 * l + 1)].reshape(len(radial), 2 * l + 1, len(norms))
            first += len(radial) * (2 * l + 1)
            along_q = np.einsum("imn,in->mn", part, table.slope_over_q(norms)) * solid_harmonics(l, vectors)
            gradient += along_q.sum(axis=0) * vectors
            gradient += np.einsum(
                "mn,man->an", np.einsum("imn,in->mn", part, radial), solid_harmonic_gradients(l, vectors)
            )
        return gradient * scale
