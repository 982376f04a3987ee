"""E = 2πΩ Σ |n(G)|² / G², without G = 0: any net charge lies on a uniform background."""

import numpy as np

from pardft.planewave.field import Field
from pardft.planewave.grid import Grid
from pardft.planewave.waves import Waves
from pardft.terms.term import Contribution, Electrons, Linearized, Term


class Hartree(Term):
    name = "hartree"

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.coulomb = 4 * np.pi * grid.inverse_squares()

    def potential(self, density: Field) -> tuple[float, Field]:
        potential = Field(self.grid, self.coulomb * density.coefficients[:1])
        return potential.dot(density) / 2, potential

    def linearized(self, waves: Waves, electrons: Electrons) -> Linearized:
        coulomb = 4 * np.pi * waves.inverse_squares()
        return Linearized(lambda change, _: coulomb * change[:1])

    def contribution(self, electrons: Electrons) -> Contribution:
        energy, potential = self.potential(electrons.density)
        stress = self.grid.tensor_total(np.abs(potential.scalar) ** 2) / (4 * np.pi)
        return Contribution(energy, 0.0, stress - energy / self.grid.structure.volume * np.eye(3), potential)
