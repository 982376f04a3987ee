"""E = ∫ n V_local, the local part of the pseudopotentials."""

from collections.abc import Mapping

import numpy as np

from pardft.planewave.field import Field
from pardft.planewave.grid import Grid
from pardft.planewave.superposition import Spherical, Superposition
from pardft.pseudo.formfactors import FormFactors
from pardft.terms.term import Contribution, Electrons, Term


class LocalPseudopotential(Term):
    name = "local"

    def __init__(self, grid: Grid, species: Mapping[str, FormFactors]) -> None:
        self.ions = Superposition(grid, {s: Spherical(f.local, f.local_slope_over_q) for s, f in species.items()})
        self.field = self.ions.field()

    def potential(self, density: Field) -> tuple[float, Field]:
        return self.field.dot(density), self.field

    def contribution(self, electrons: Electrons) -> Contribution:
        density = electrons.density
        energy = self.field.dot(density)
        stress = self.ions.stress(density) - energy / density.grid.structure.volume * np.eye(3)
        return Contribution(energy, self.ions.forces(density), stress, self.field)
