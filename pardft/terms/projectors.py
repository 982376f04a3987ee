"""E = Σ f ⟨ψ|β_i⟩ D_ij ⟨β_j|ψ⟩, the nonlocal part of the pseudopotentials."""

from collections.abc import Iterable, Iterator, Mapping
from functools import partial

import numpy as np

from pardft.arrays import Array
from pardft.crystal.symmetry import Symmetry
from pardft.planewave.basis import Basis
from pardft.planewave.centred import CentredFunctions, Site
from pardft.planewave.field import Field
from pardft.planewave.grid import Grid
from pardft.planewave.orbitals import Orbitals
from pardft.planewave.waves import Waves
from pardft.pseudo.formfactors import FormFactors
from pardft.terms.term import Action, Contribution, Electrons, Linearized, Term
from pardft.timing import timed


class NonlocalPseudopotential(Term):
    name = "nonlocal"

    def __init__(
        self, grid: Grid, species: Mapping[str, FormFactors], symmetry: Symmetry, bases: Iterable[Basis]
    ) -> None:
        """The forms of the projectors are kept for `bases`, and made anew for any other."""
        self.grid, self.species, self.symmetry = grid, species, symmetry
        self._curvature: tuple[Electrons, Array] | None = None
        self._kept: dict[Basis, CentredFunctions | None] = dict.fromkeys(bases)

    def _projectors(self, basis: Basis) -> CentredFunctions:
        if (functions := self._kept.get(basis)) is None:
            functions = CentredFunctions(basis, {label: factors.projectors for label, factors in self.species.items()})
            if basis in self._kept:
                self._kept[basis] = functions
        return functions

    def _coupled(self, sites: list[Site], projections: Array) -> Array:
        return np.concatenate([self.species[site.species].coupling @ projections[site.rows] for site in sites])

    def operator(self, basis: Basis, spin: int, potential: Field) -> Action:
        projectors = self._projectors(basis)
        kept: dict[np.dtype, list[tuple[list[Site], Orbitals]]] = {}

        @timed("projectors")
        def act(orbitals: Orbitals, result: Orbitals) -> None:
            precision = orbitals.precision
            if len(projectors.blocks) == 1 and precision not in kept:
                kept[precision] = list(projectors.each_block(precision))
            for sites, block in kept.get(precision) or projectors.each_block(precision):
                block.combine(self._coupled(sites, block.overlap(orbitals)), result, add=True)

        return act

    def contribution(self, electrons: Electrons) -> Contribution:
        """dE = 2 Re Σ_i ⟨dβ_i|y_i⟩ with y_i = Σ f ψ ⟨ψ|β_j⟩ D_ji, so one product serves all forces and strains."""
        energies, forces, stress = [0.0], np.zeros_like(self.grid.structure.positions), np.zeros((3, 3))

        def partners(orbitals: Orbitals, weights: Array, sites: list[Site], block: Orbitals) -> Orbitals:
            projections = block.overlap(orbitals)
            coupled = self._coupled(sites, projections).conj() * weights
            energies.append(np.sum(coupled * projections).real / orbitals.basis.comm.size)
            return orbitals.combine(coupled.T, out=block)

        for orbitals, weights in electrons.occupied.values():
            self._projectors(orbitals.basis).add_derivatives(partial(partners, orbitals, weights), forces, stress)
        return Contribution(*map(self.grid.comm.sum, (sum(energies), forces, stress)))

    def _projected(self, sites: list[Site], block: Orbitals, orbitals: Orbitals) -> Array:
        """D ⟨β|ψ⟩ and its derivatives by the atom's position, which are D ⟨β|∇ψ⟩: (4, functions, bands)."""
        return np.array([self._coupled(sites, block.overlap(part)) for part in (orbitals, *orbitals.gradient())])

    def _blocks_at(self, orbitals: Orbitals, basis: Basis) -> Iterator[tuple[list[Site], Array, Orbitals]]:
        """For some atoms at a time: the projections at k, and the projectors at k + q."""
        at_k, at_kq = (self._projectors(each).each_block(orbitals.precision) for each in (orbitals.basis, basis))
        for (sites, block), (_, shifted) in zip(at_k, at_kq, strict=True):
            yield sites, self._projected(sites, block, orbitals), shifted

    @timed("projectors")
    def displaced(self, orbitals: Orbitals, basis: Basis, displacements: Array) -> Orbitals:
        """δV ψ = Σ u·(V∇ - ∇V) ψ at k + q, for each set of displacements (sets, atoms, 3), set after set."""
        result = Orbitals(basis, np.zeros((len(displacements) * len(orbitals), len(basis)), orbitals.precision))
        for sites, projections, block in self._blocks_at(orbitals, basis):
            moves = displacements[:, _atom_of_each(sites)]
            block.combine(np.einsum("pfa,afn->fpn", moves, projections[1:]).reshape(len(block), -1), result, add=True)
            for along, slopes in zip(moves.T, block.gradient(), strict=True):
                slopes.combine(-(along[:, :, None] * projections[0][:, None]).reshape(len(block), -1), result, add=True)
        return result

    @timed("projectors")
    def gradient(self, orbitals: Orbitals, changes: Orbitals) -> Array:
        """2 Σ ⟨∂V/∂u ψ|δφ⟩ for each set of changes: (sets, atoms, 3)."""
        total = np.zeros((len(self.grid.structure.species), len(changes) // len(orbitals), 3), complex)
        for sites, projections, block in self._blocks_at(orbitals, changes.basis):
            plain, *slopes = (
                part.overlap(changes).reshape(len(block), -1, len(orbitals)) for part in (block, *block.gradient())
            )
            each = np.einsum("afn,fpn->fpa", projections[1:].conj(), plain) - np.einsum(
                "fn,afpn->fpa", projections[0].conj(), slopes
            )
            np.add.at(total, _atom_of_each(sites), 2 * each)
        return total.swapaxes(0, 1)

    def linearized(self, waves: Waves, electrons: Electrons) -> Linearized:
        """The part with unchanged orbitals. `displaced` and `gradient` are the rest."""
        if not self._curvature or self._curvature[0] is not electrons:
            self._curvature = electrons, self._second_derivatives(electrons)
        tensors = self._curvature[1]
        return Linearized(None, lambda _, moves: np.einsum("sab,sb->sa", tensors, moves))

    def _second_derivatives(self, electrons: Electrons) -> Array:
        structure = self.grid.structure
        total = np.zeros((len(structure.species), 3, 3))
        for orbitals, weights in electrons.occupied.values():
            for sites, block in self._projectors(orbitals.basis).each_block(orbitals.precision):
                coupled = self._projected(sites, block, orbitals).conj() * weights
                for axis, slope in enumerate(orbitals.gradient()):
                    second = np.array([block.overlap(part) for part in slope.gradient()])
                    each = (coupled[1:] * block.overlap(slope) + coupled[0] * second).real.sum(axis=2)
                    np.add.at(total[:, axis], _atom_of_each(sites), 2 * each.T)
        total = self.grid.ranks.k.sum(total)
        return self.symmetry.average_on_atoms(structure, total, lambda matrix: matrix @ total @ matrix.T)


def _atom_of_each(sites: list[Site]) -> Array:
    return np.repeat([site.atom for site in sites], [site.rows.stop - site.rows.start for site in sites])
