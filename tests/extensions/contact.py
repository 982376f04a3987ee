"""A whole new term, as `docs/architecture.md` describes one: E = ½ λ ∫ n², a contact interaction."""

import numpy as np

from pardft.fields.density import Potential
from pardft.fields.field import Field
from pardft.methods.grid.terms.term import Contribution, Term

STRENGTH = 0.5


class Contact(Term):
    name = "contact"

    def __init__(self, system):
        self.grid = system.grid

    def potential(self, density):
        potential = Field(self.grid, STRENGTH * density.field.coefficients[:1])
        return potential.dot(density.field) / 2, Potential(potential)

    def contribution(self, electrons):
        energy, potential = self.potential(electrons.density)
        return Contribution(energy, 0.0, -energy / self.grid.structure.volume * np.eye(3), potential.field)
