"""E = 2πΩ Σ |n(G)|² / G², without G = 0: any net charge lies on a uniform background."""

import numpy as np

from pardft.fields.density import Density, Potential
from pardft.fields.field import Field
from pardft.fields.waves import Waves
from pardft.methods.grid.system import System
from pardft.methods.grid.terms.term import Contribution, Electrons, Kernel, Linearized, Term


class Hartree(Term):
    name = "hartree"
    knows_spinors = knows_any_space = True
    is_electrostatic = True

    def __init__(self, system: System) -> None:
        self.grid = system.grid
        self.coulomb = 4 * np.pi * self.grid.inverse_squares()

    def _of(self, density: Density) -> Field:
        return Field(self.grid, self.coulomb * density.field.coefficients[:1])

    def potential(self, density: Density) -> tuple[float, Potential]:
        potential = self._of(density)
        return potential.dot(density.field) / 2, Potential(potential)

    def kernel(self, density: Density, triplets: bool) -> Kernel | None:
        return None if triplets else lambda change: Potential(self._of(change))

    def linearized(self, waves: Waves, electrons: Electrons) -> Linearized:
        coulomb = 4 * np.pi * waves.inverse_squares()
        return Linearized(potential=lambda change, _: coulomb * change[:1])

    def contribution(self, electrons: Electrons) -> Contribution:
        energy, potential = self.potential(electrons.density)
        stress = self.grid.tensor_total(np.abs(potential.field.scalar) ** 2) / (4 * np.pi)
        return Contribution(energy, 0.0, stress - energy / self.grid.structure.volume * np.eye(3), potential.field)
