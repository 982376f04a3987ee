"""E = C ∫ n^(5/3), the kinetic energy of Thomas and Fermi, in orbital-free DFT.

There √n is one orbital that holds all electrons, and its own kinetic energy is von Weizsäcker's.
"""

import numpy as np

from pardft.fields.density import Density, Potential
from pardft.fields.field import Field
from pardft.methods.grid.system import System
from pardft.methods.grid.terms.term import Contribution, Electrons, Term
from pardft.model.model import Model


class ThomasFermi(Term):
    name = "thomas-fermi"

    @classmethod
    def is_in(cls, model: Model) -> bool:
        return model.is_orbital_free

    def __init__(self, system: System) -> None:
        self.grid = system.grid

    def potential(self, density: Density) -> tuple[float, Potential]:
        values = np.maximum(self.grid.to_real(density.field.scalar), 0)
        fermi_energies = np.cbrt(3 * np.pi**2 * values) ** 2 / 2
        potential = Field(self.grid, self.grid.to_fourier(fermi_energies)[None])
        return 0.6 * self.grid.integrate(fermi_energies * values), Potential(potential)

    def contribution(self, electrons: Electrons) -> Contribution:
        energy, potential = self.potential(electrons.density)
        return Contribution(energy, 0.0, -2 / 3 * energy / self.grid.structure.volume * np.eye(3), potential.field)
