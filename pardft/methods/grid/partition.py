"""The magnetic moments of atoms, which share each point in proportion to their free densities.

Hirshfeld, Theor. Chim. Acta 44, 129 (1977). No radius has to be chosen, and the moments add up to the cell's.
"""

import numpy as np

from pardft.arrays import Array
from pardft.fields.field import Field
from pardft.methods.grid.system import System

_VACUUM = 1e-4  # 1/bohr³; below it the free atoms' density is mostly ripples, and belongs to no atom


class Partition:
    """The weight of an atom is its free density times h = 1/ρ, for the sum ρ of all. Every method is collective."""

    def __init__(self, system: System) -> None:
        self.grid, self.atoms = system.grid, system.atoms
        self._total = self.grid.to_real(self.atoms.field().scalar)
        self._inverse = self._total / (self._total**2 + _VACUUM**2)

    def _as_field(self, values: Array) -> Field:
        return Field(self.grid, self.grid.to_fourier(values)[None])

    def moments(self, density: Field) -> Array:
        """(components of the magnetisation, atoms)."""
        rows = (self.grid.to_real(row) * self._inverse for row in density.coefficients[1:])
        return np.array([self.atoms.integrals(self._as_field(row)) for row in rows])

    def _on_atoms(self, weights: Array) -> Array:
        return self.grid.to_real(self.atoms.field(weights).scalar)

    def potential(self, fields: Array) -> Field:
        """The derivative by the density of Σ fields · moments, for fields like those."""
        rows = [self.grid.to_fourier(self._on_atoms(row) * self._inverse) for row in fields]
        return Field(self.grid, np.array([0 * rows[0], *rows]))

    def derivatives(self, density: Field, fields: Array) -> tuple[Array, Array]:
        """The forces and the stress of that sum, as the weights move with the atoms."""
        grid, forces, stress = self.grid, np.zeros((fields.shape[1], 3)), np.zeros((3, 3))
        products = np.zeros(grid.local_shape)
        for row, coefficients in zip(fields, density.coefficients[1:], strict=True):
            magnetization = grid.to_real(coefficients)
            partner = self._as_field(magnetization * self._inverse)
            forces += row[:, None] * self.atoms.forces(partner)
            stress += self.atoms.stress(partner, row)
            products += magnetization * self._on_atoms(row)
        by_total = products * (_VACUUM**2 - self._total**2) / (self._total**2 + _VACUUM**2) ** 2
        partner = self._as_field(by_total)
        from_volume = grid.integrate(products * self._inverse + by_total * self._total) / grid.structure.volume
        return forces + self.atoms.forces(partner), stress + self.atoms.stress(partner) - from_volume * np.eye(3)
