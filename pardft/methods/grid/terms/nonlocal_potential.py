"""E = Σ f ⟨ψ|β_i⟩ D_ij ⟨β_j|ψ⟩, the nonlocal part of the pseudopotentials."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from pardft.arrays import Array
from pardft.fields.density import Potential
from pardft.fields.waves import Waves
from pardft.methods.grid.system import System
from pardft.methods.grid.terms.term import Contribution, Electrons, Linearized, Operators, Term
from pardft.spaces.planewave.basis import Basis
from pardft.spaces.planewave.centred import CentredFunctions, Site
from pardft.spaces.planewave.orbitals import Orbitals
from pardft.spaces.planewave.projectors import Separable
from pardft.timing import timed


class NonlocalPseudopotential(Term):
    name = "nonlocal"

    def __init__(self, system: System) -> None:
        self.grid, self.species, self.symmetry = system.grid, system.species, system.space.symmetry
        self._curvature: tuple[Electrons, Array] | None = None
        self._kept: dict[Basis, CentredFunctions | None] = dict.fromkeys(system.space.bases.values())

    def _projectors(self, basis: Basis) -> CentredFunctions:
        """Their forms are kept for the bases of the ground state, and made anew for any other."""
        functions = self._kept.get(basis)
        if functions is None:
            functions = CentredFunctions(basis, {label: factors.projectors for label, factors in self.species.items()})
            if basis in self._kept:
                self._kept[basis] = functions
        return functions

    def _coupled(self, sites: list[Site], projections: Array) -> Array:
        return np.concatenate([self.species[site.species].coupling @ projections[site.rows] for site in sites])

    def prepare(self, potential: Potential, precision: np.dtype) -> Operators:
        couplings: list[Array] = []

        def operator(basis: Basis, spin: int) -> Separable:
            projectors = self._projectors(basis)
            if not couplings:  # the blocks have the same atoms at every k-point
                couplings.extend(projectors.block_matrices(lambda site: self.species[site.species].coupling))
            return Separable(projectors, couplings)

        return operator

    def contribution(self, electrons: Electrons) -> Contribution:
        """dE = 2 Re Σ_i ⟨dβ_i|y_i⟩ with y_i = Σ f ψ ⟨ψ|β_j⟩ D_ji, so one product serves all forces and strains."""
        energies, forces, stress = [0.0], np.zeros_like(self.grid.structure.positions), np.zeros((3, 3))

        def partners(orbitals: Orbitals, weights: Array, sites: list[Site], block: Orbitals) -> Orbitals:
            projections = block.inner(orbitals)
            coupled = self._coupled(sites, projections).conj() * weights
            energies.append(np.sum(coupled * projections).real / orbitals.basis.comm.size)
            return orbitals.combine(coupled.T, out=block)

        for orbitals, weights in electrons.occupied.values():
            self._projectors(orbitals.basis).add_derivatives(partial(partners, orbitals, weights), forces, stress)
        return Contribution(*map(self.grid.comm.sum, (sum(energies), forces, stress)))

    def _projected(self, sites: list[Site], block: Orbitals, orbitals: Orbitals) -> Array:
        """D ⟨β|ψ⟩ and its derivatives by the atom's position, which are D ⟨β|∇ψ⟩: (4, functions, bands)."""
        return np.array([self._coupled(sites, block.inner(part)) for part in (orbitals, *orbitals.gradient())])

    def _blocks_at(self, orbitals: Orbitals, basis: Basis) -> Iterator[tuple[list[Site], Array, Orbitals]]:
        """For some atoms at a time: the projections at k, and the projectors at k + q."""
        at_k, at_kq = (self._projectors(each).each_block(orbitals.precision) for each in (orbitals.basis, basis))
        for (sites, block), (_, shifted) in zip(at_k, at_kq, strict=True):
            yield sites, self._projected(sites, block, orbitals), shifted

    @timed("projectors")
    def _displaced(self, orbitals: Orbitals, basis: Basis, displacements: Array) -> Orbitals:
        """δV ψ = Σ u·(V∇ - ∇V) ψ at k + q, for each set of displacements (sets, atoms, 3), set after set."""
        result = Orbitals.zeros(basis, len(displacements) * len(orbitals), orbitals.precision)
        for sites, projections, block in self._blocks_at(orbitals, basis):
            moves = displacements[:, _atom_of_each(sites)]
            block.combine(np.einsum("pfa,afn->fpn", moves, projections[1:]).reshape(len(block), -1), result, add=True)
            for along, slopes in zip(moves.T, block.gradient(), strict=True):
                slopes.combine(-(along[:, :, None] * projections[0][:, None]).reshape(len(block), -1), result, add=True)
        return result

    @timed("projectors")
    def _orbital_gradient(self, orbitals: Orbitals, changes: Orbitals) -> Array:
        """2 Σ ⟨∂V/∂u ψ|δφ⟩ for each set of changes: (sets, atoms, 3)."""
        total = np.zeros((len(self.grid.structure.species), len(changes) // len(orbitals), 3), complex)
        for sites, projections, block in self._blocks_at(orbitals, changes.basis):
            plain, *slopes = (
                part.inner(changes).reshape(len(block), -1, len(orbitals)) for part in (block, *block.gradient())
            )
            each = np.einsum("afn,fpn->fpa", projections[1:].conj(), plain)
            each -= np.einsum("fn,afpn->fpa", projections[0].conj(), slopes)
            np.add.at(total, _atom_of_each(sites), 2 * each)
        return total.swapaxes(0, 1)

    def linearized(self, waves: Waves, electrons: Electrons) -> Linearized:
        if not self._curvature or self._curvature[0] is not electrons:
            self._curvature = electrons, self._second_derivatives(electrons)
        tensors = self._curvature[1]
        return Linearized(
            gradient=lambda _, moves: np.einsum("sab,sb->sa", tensors, moves),
            displaced=self._displaced,
            orbital_gradient=self._orbital_gradient,
        )

    def _second_derivatives(self, electrons: Electrons) -> Array:
        structure = self.grid.structure
        total = np.zeros((len(structure.species), 3, 3))
        for orbitals, weights in electrons.occupied.values():
            for sites, block in self._projectors(orbitals.basis).each_block(orbitals.precision):
                coupled = self._projected(sites, block, orbitals).conj() * weights
                for axis, slope in enumerate(orbitals.gradient()):
                    second = np.array([block.inner(part) for part in slope.gradient()])
                    each = (coupled[1:] * block.inner(slope) + coupled[0] * second).real.sum(axis=2)
                    np.add.at(total[:, axis], _atom_of_each(sites), 2 * each.T)
        total = self.grid.ranks.k.sum(total)
        return self.symmetry.average_on_atoms(structure, total, lambda matrix: matrix @ total @ matrix.T)


def _atom_of_each(sites: list[Site]) -> Array:
    return np.repeat([site.atom for site in sites], [site.rows.stop - site.rows.start for site in sites])
