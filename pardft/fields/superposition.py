"""Fields that are sums of spherical functions on the atoms."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from pardft.arrays import Array
from pardft.fields.field import Field
from pardft.fields.grid import Grid
from pardft.fields.waves import Displaced, Waves
from pardft.maths.radial import RadialTable


class Spherical(NamedTuple):
    """The Fourier transform f(q) of a spherical function, and f'(q) / q."""

    value: Callable[[Array], Array]
    slope_over_q: Callable[[Array], Array]

    @classmethod
    def of(cls, table: RadialTable) -> "Spherical":
        return cls(lambda q: table(q)[0], lambda q: table.slope_over_q(q)[0])


class Superposition:
    """F(r) = Σ_atoms f(|r - τ|), with a function f for some or all of the species."""

    def __init__(self, grid: Grid, functions: Mapping[str, Spherical]) -> None:
        self.grid, self.functions = grid, functions
        self.parts = [(grid.structure.atoms_of[species], function) for species, function in functions.items()]

    def field(self, weights: Array | None = None) -> Field:
        """With a weight for each atom, if given."""
        grid, total = self.grid, np.zeros((1, len(self.grid)), complex)
        for atoms, function in self.parts:
            factor = grid.structure_factor(atoms, 1.0 if weights is None else weights[atoms])
            total += factor * (function.value(grid.norms) / grid.structure.volume)
        return Field(grid, total)

    def displaced(self, waves: Waves) -> Displaced:
        return Displaced(waves, [(atoms, function.value) for atoms, function in self.parts])

    def integrals(self, partner: Field) -> Array:
        """∫ f partner, for the function on each atom."""
        grid, integrals = self.grid, np.zeros(len(self.grid.structure.species))
        for atoms, function in self.parts:
            terms = function.value(grid.norms) * grid.multiplicity * partner.scalar.conj()
            integrals[atoms] = grid.phase_sums(atoms, terms).real
        return integrals

    def forces(self, partner: Field) -> Array:
        """Minus the derivative of ∫ F partner by the positions."""
        grid, forces = self.grid, np.zeros_like(self.grid.structure.positions)
        for atoms, function in self.parts:
            forces[atoms] = -grid.structure_gradient(atoms, function.value(grid.norms) * partner.scalar.conj())
        return forces

    def stress(self, partner: Field, weights: Array | None = None) -> Array:
        """The part of the stress of ∫ F partner that comes from the change of |G| under strain."""
        grid, slopes = self.grid, np.zeros(len(self.grid))
        for atoms, function in self.parts:
            factor = grid.structure_factor(atoms, 1.0 if weights is None else weights[atoms])
            slopes += (factor * partner.scalar.conj()).real * function.slope_over_q(grid.norms)
        return -grid.tensor_total(slopes) / grid.structure.volume
