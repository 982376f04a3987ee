"""A model on its plane waves: what every term of the energy is made from."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from pardft.crystal.structure import Structure
from pardft.fields.grid import Grid
from pardft.fields.superposition import Spherical, Superposition
from pardft.methods.grid.discretization import Discretization
from pardft.model.model import Model
from pardft.parallel.layout import ProcessGrid
from pardft.pseudo.formfactors import FormFactors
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

    @property
    def grid(self) -> Grid:
        """That of densities and potentials."""
        return self.space.grid

    @cached_property
    def atoms(self) -> Superposition:
        """The valence densities of the free atoms."""
        return Superposition(self.grid, {label: Spherical.of(forms.valence) for label, forms in self.species.items()})
