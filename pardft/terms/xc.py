"""E = ∫ e(n↑, n↓, ∇n↑, ∇n↓), with the partial core added to the density.

The potential is the exact derivative of the sum on the grid (White and Bird, Phys. Rev. B 50, 4954 (1994)).
The core correction is that of Louie, Froyen and Cohen, Phys. Rev. B 26, 1738 (1982).
"""

from collections.abc import Mapping

import numpy as np

from pardft.arrays import Array
from pardft.planewave.field import Field, sum_and_difference
from pardft.planewave.grid import Grid
from pardft.planewave.superposition import Spherical, Superposition
from pardft.pseudo.formfactors import FormFactors
from pardft.terms.term import Contribution, Electrons, Term
from pardft.timing import timed
from pardft.xc.functional import Functional


class ExchangeCorrelation(Term):
    name = "xc"

    def __init__(self, grid: Grid, species: Mapping[str, FormFactors], functional: Functional) -> None:
        self.grid, self.functional = grid, functional
        self.cores = Superposition(
            grid, {s: Spherical.of(f.core) for s, f in species.items() if f.pseudo.core_density is not None}
        )
        self.core = self.cores.field()

    @timed("exchange-correlation")
    def _evaluate(self, total: Field) -> tuple[float, Field, Array]:
        """The energy, the potential, and this rank's part of ∫ Σ_spins ∂e/∂∇n ⊗ ∇n."""
        grid, spins = self.grid, len(total.coefficients)
        by_spin = sum_and_difference(total.coefficients) / spins
        pairs = [(a, b) for a in range(spins) for b in range(a, spins)] if self.functional.uses_gradient else []
        variables = np.empty((spins + len(pairs), np.prod(grid.local_shape)))
        gradients = np.empty((spins, 3 if pairs else 0, variables.shape[1]))
        for spin, coefficients in enumerate(by_spin):
            variables[spin] = grid.to_real(coefficients).ravel()
            for gradient, component in zip(gradients[spin], grid.vectors, strict=False):
                gradient[:] = grid.to_real(coefficients * (1j * component)).ravel()
        for row, (a, b) in enumerate(pairs, spins):
            np.einsum("in,in->n", gradients[a], gradients[b], out=variables[row])

        energy, slopes = self.functional.evaluate(variables)
        del variables
        potential, tensor = np.array([grid.to_fourier(slope) for slope in slopes[:spins]]), np.zeros((3, 3))
        for spin in range(spins if pairs else 0):
            for axis in range(3):
                flux = 2 * slopes[spins + 2 * spin] * gradients[spin, axis]
                if spins == 2:
                    flux += slopes[3] * gradients[1 - spin, axis]
                potential[spin] -= grid.to_fourier(flux) * (1j * grid.vectors[axis])
                tensor[axis] += gradients[spin] @ flux * grid.point_volume
        return grid.integrate(energy), Field(grid, sum_and_difference(potential) / spins), tensor

    def potential(self, density: Field) -> tuple[float, Field]:
        return self._evaluate(density + self.core)[:2]

    def contribution(self, electrons: Electrons) -> Contribution:
        total = electrons.density + self.core
        energy, potential, tensor = self._evaluate(total)
        stress = (energy - potential.dot(total)) * np.eye(3) - self.grid.comm.sum(tensor)
        stress = stress / self.grid.structure.volume + self.cores.stress(potential)
        return Contribution(energy, self.cores.forces(potential), stress, potential)
