"""A model on its plane waves: what every term of the energy is made from."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from pardft.arrays import Array
from pardft.crystal.kpoints import KPoints
from pardft.crystal.structure import Structure
from pardft.fields.grid import Grid
from pardft.fields.superposition import Spherical, Superposition
from pardft.linalg.vectors import DOUBLE
from pardft.methods.grid.discretization import Discretization
from pardft.model.model import Model
from pardft.parallel.layout import ProcessGrid
from pardft.pseudo.formfactors import FormFactors
from pardft.spaces.planewave.basis import Basis
from pardft.spaces.planewave.centred import CentredFunctions, blocks_of
from pardft.spaces.planewave.lowdin import AtomicOrbitals, AtomicShell, atomic_shells
from pardft.spaces.planewave.orbitals import Orbitals
from pardft.spaces.planewave.overlap import Overlap
from pardft.spaces.planewave.space import PlaneWaves
from pardft.timing import timed

_form_factors = lru_cache(maxsize=16)(FormFactors)  # for the stages of a task, which share their cutoffs


@dataclass(frozen=True, eq=False)
class System:
    model: Model
    discretization: Discretization
    space: PlaneWaves
    species: Mapping[str, FormFactors]

    @staticmethod
    @timed("set-up")
    def of(model: Model, discretization: Discretization, ranks: ProcessGrid) -> "System":
        cutoff, structure = discretization.cutoff, model.structure
        grid = Grid(structure, np.sqrt(2 * discretization.density_cutoff), discretization.shape, ranks)
        space = PlaneWaves(grid, cutoff, discretization.kpoints, discretization.symmetry, model.spin)
        species = {s: _form_factors(model.pseudos[s], np.sqrt(2 * cutoff), grid.radius) for s in structure.atoms_of}
        return System(model, discretization, space, species)

    @timed("set-up")
    def moved(self, structure: Structure) -> "System":
        """The same plane waves for other positions or a slightly strained cell, which must have the same symmetry."""
        return replace(self, model=replace(self.model, structure=structure), space=self.space.moved(structure))

    def sampled_at(self, kpoints: KPoints) -> "System":
        """With other irreducible k-points."""
        discretization = replace(self.discretization, kpoints=kpoints, k_grid=None)
        return replace(self, discretization=discretization, space=self.space.sampled_at(kpoints))

    @property
    def grid(self) -> Grid:
        """That of densities and potentials."""
        return self.space.grid

    @property
    def centre_of_inversion(self) -> Array | None:
        """About which every Hamiltonian is real. Exact exchange is not symmetrised, so with that there is none."""
        return None if self.model.functional.exact else self.space.centre_of_inversion

    @cached_property
    def atoms(self) -> Superposition:
        """The valence densities of the free atoms."""
        return Superposition(self.grid, {label: Spherical.of(forms.valence) for label, forms in self.species.items()})

    @cached_property
    def _kept_projectors(self) -> dict[Basis, CentredFunctions | None]:
        return dict.fromkeys(self.space.bases.values())

    def projectors(self, basis: Basis) -> CentredFunctions:
        """β of all atoms. Their forms are kept for the bases of the ground state, and made anew for any other."""
        functions = self._kept_projectors.get(basis)
        if functions is None:
            functions = CentredFunctions(basis, {label: forms.projectors for label, forms in self.species.items()})
            if basis in self._kept_projectors:
                self._kept_projectors[basis] = functions
        return functions

    def block_matrices(self, of_atom: Callable[[str, int], Array]) -> list[Array]:
        """For each block of the projectors, the matrix that has `of_atom(species, atom)` along its diagonal.

        For spinors these are complex and twice as large.
        """
        sizes = {label: len(forms.projectors) for label, forms in self.species.items()}
        matrices, spins = [], self.model.spin.components
        for sites in blocks_of(self.model.structure, sizes):
            matrices.append(np.zeros((spins * sites[-1].rows.stop,) * 2, complex if self.model.spinors else float))
            for atom, species, rows in sites:
                own = slice(spins * rows.start, spins * rows.stop)
                matrices[-1][own, own] = of_atom(species, atom)
        return matrices

    def bare_coupling(self, species: str) -> Array:
        """D of one atom."""
        return self.species[species].spinor_coupling if self.model.spinors else self.species[species].coupling

    def on_projections(self, species: str, matrix: Array) -> Array:
        """A matrix between an atom's projectors that knows no spin, such as q, as it acts on these orbitals."""
        return self.species[species].for_spinors(matrix[None]) if self.model.spinors else matrix

    @cached_property
    def atomic_charges(self) -> dict[str, Array]:
        """q of one atom of each species."""
        return {label: self.on_projections(label, forms.overlap) for label, forms in self.species.items()}

    @cached_property
    def shells(self) -> list[AtomicShell]:
        """Of the atomic orbitals; with spin-orbit coupling, by j."""
        shells = atomic_shells(self.model.structure, self.species)
        return [part for shell in shells for part in shell.by_j()] if self.model.spin_orbit else shells

    @cached_property
    def overlap_charges(self) -> list[Array]:
        """q for each block of the projectors; none if S = 1."""
        return self.block_matrices(lambda label, _: self.atomic_charges[label]) if self.model.is_augmented else []

    def overlap(self, basis: Basis) -> Overlap:
        return Overlap(self.projectors(basis), self.overlap_charges) if self.model.is_augmented else Overlap()

    def orthonormalized(self, orbitals: Orbitals) -> Orbitals:
        """Under S, and in double precision."""
        orbitals = orbitals.astype(DOUBLE)
        return orbitals.orthonormalized(self.overlap(orbitals.basis)(orbitals))

    def atomic_orbitals(self, basis: Basis) -> AtomicOrbitals:
        return AtomicOrbitals(basis, self.species, self.overlap(basis))
