"""E = Σ f ⟨ψ|-½∇²|ψ⟩."""

import numpy as np

from pardft.planewave.basis import Basis
from pardft.planewave.field import Field
from pardft.planewave.grid import Grid
from pardft.terms.term import Contribution, Diagonal, Electrons, Term


class Kinetic(Term):
    name = "kinetic"

    def __init__(self, grid: Grid) -> None:
        self.grid = grid

    def operator(self, basis: Basis, spin: int, potential: Field) -> Diagonal:
        return Diagonal(basis.column_kinetic)

    def contribution(self, electrons: Electrons) -> Contribution:
        tensor = np.zeros((3, 3))
        for orbitals, weights in electrons.occupied.values():
            vectors = orbitals.basis.vectors
            tensor += (vectors * orbitals.momentum_distribution(weights)) @ vectors.T
        tensor = self.grid.comm.sum(tensor)
        return Contribution(np.trace(tensor) / 2, 0.0, -tensor / self.grid.structure.volume)
