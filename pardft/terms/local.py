"""E = ∫ n V_local, the local part of the pseudopotentials."""

from collections.abc import Mapping

import numpy as np

from pardft.planewave.field import Field
from pardft.planewave.grid import Grid
from pardft.planewave.superposition import Spherical, Superposition
from pardft.planewave.waves import Waves
from pardft.pseudo.formfactors import FormFactors
from pardft.terms.term import Contribution, Electrons, Linearized, Term


class LocalPseudopotential(Term):
    name = "local"

    def __init__(self, grid: Grid, species: Mapping[str, FormFactors]) -> None:
        self.ions = Superposition(grid, {s: Spherical(f.local, f.local_slope_over_q) for s, f in species.items()})
        self.field = self.ions.field()

    def potential(self, density: Field) -> tuple[float, Field]:
        return self.field.dot(density), self.field

    def linearized(self, waves: Waves, electrons: Electrons) -> Linearized:
        ions = self.ions.displaced(waves)
        curvature = ions.curvature(electrons.density)
        return Linearized(
            lambda _, moves: ions.field(moves)[None], lambda change, moves: ions.gradient(change[0]) + curvature(moves)
        )

    def contribution(self, electrons: Electrons) -> Contribution:
        density = electrons.density
        energy = self.field.dot(density)
        stress = self.ions.stress(density) - energy / density.grid.structure.volume * np.eye(3)
        return Contribution(energy, self.ions.forces(density), stress, self.field)
