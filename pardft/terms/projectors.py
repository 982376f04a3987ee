"""E = Σ f ⟨ψ|β_i⟩ D_ij ⟨β_j|ψ⟩, the nonlocal part of the pseudopotentials."""

from collections.abc import Iterable, Mapping
from functools import partial

import numpy as np

from pardft.arrays import Array
from pardft.planewave.basis import Basis
from pardft.planewave.centred import CentredFunctions, Site
from pardft.planewave.field import Field
from pardft.planewave.grid import Grid
from pardft.planewave.orbitals import Orbitals
from pardft.pseudo.formfactors import FormFactors
from pardft.terms.term import Action, Contribution, Electrons, Term
from pardft.timing import timed


class NonlocalPseudopotential(Term):
    name = "nonlocal"

    def __init__(self, grid: Grid, species: Mapping[str, FormFactors], bases: Iterable[Basis]) -> None:
        """The forms of the projectors are kept for `bases`, and made anew for any other."""
        self.grid, self.species = grid, species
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
