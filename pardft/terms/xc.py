"""E = ∫ e(n↑, n↓, ∇n↑, ∇n↓, τ↑, τ↓), with the partial core added to the density.

The potential is the exact derivative of the sum on the grid (White and Bird, Phys. Rev. B 50, 4954 (1994)).
The core correction is that of Louie, Froyen and Cohen, Phys. Rev. B 26, 1738 (1982). The derivative by the
kinetic-energy density τ = ½ Σ f |∇ψ|² acts on orbitals as -½ ∇·v_τ∇.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pardft.arrays import Array
from pardft.planewave.field import Field, sum_and_difference
from pardft.planewave.grid import Grid
from pardft.planewave.multiplier import Multiplier
from pardft.planewave.orbitals import DOUBLE
from pardft.planewave.superposition import Spherical, Superposition
from pardft.planewave.waves import Waves
from pardft.pseudo.formfactors import FormFactors
from pardft.terms.term import Contribution, Electrons, Linearized, Term
from pardft.timing import timed
from pardft.xc.functional import DENSITY_FLOOR, Functional
from pardft.xc.gas import model_kinetic_density

_META_FLOOR = 1e-7  # below it, τ and n are too noisy for their ratios to mean anything


class ExchangeCorrelation(Term):
    name = "xc"

    def __init__(self, grid: Grid, smooth: Grid, species: Mapping[str, FormFactors], functional: Functional) -> None:
        self.grid, self.smooth, self.functional = grid, smooth, functional
        with_core = {label: factors for label, factors in species.items() if factors.pseudo.core_density is not None}
        self.cores = Superposition(grid, {label: Spherical.of(f.core) for label, f in with_core.items()})
        self.core = self.cores.field()
        if functional.uses_kinetic:
            self.kinetic_cores = Superposition(grid, {s: Spherical.of(f.core_kinetic) for s, f in with_core.items()})
            self.core = replace(self.core, kinetic=self.kinetic_cores.field().coefficients)

    def variables(self, total: Field) -> tuple[Array, Array]:
        """The functional's, at this rank's points; and the gradient (spins, 3, points) of each spin's density."""
        grid, spins = self.grid, len(total.coefficients)
        pairs = [(a, b) for a in range(spins) for b in range(a, spins)] if self.functional.uses_gradient else []
        kinetic = np.zeros(0) if total.kinetic is None else sum_and_difference(total.kinetic) / spins
        variables = np.empty((spins + len(pairs) + len(kinetic), np.prod(grid.local_shape)))
        gradients = np.empty((spins, 3 if pairs else 0, variables.shape[1]))
        for spin, coefficients in enumerate(sum_and_difference(total.coefficients) / spins):
            variables[spin] = grid.to_real(coefficients).ravel()
            for gradient, component in zip(gradients[spin], grid.vectors, strict=False):
                gradient[:] = grid.to_real(coefficients * (1j * component)).ravel()
        for row, (a, b) in enumerate(pairs, spins):
            np.einsum("in,in->n", gradients[a], gradients[b], out=variables[row])
        for row, coefficients in enumerate(kinetic, spins + len(pairs)):
            variables[row] = grid.to_real(coefficients).ravel()
        return variables, gradients

    @timed("exchange-correlation")
    def _evaluate(self, total: Field) -> tuple[float, Field, Array]:
        """The energy, the potential, and this rank's part of ∫ Σ_spins ∂e/∂∇n ⊗ ∇n."""
        grid, spins, meta = self.grid, len(total.coefficients), self.functional.uses_kinetic
        variables, gradients = self.variables(total)
        energy, slopes = self.functional.evaluate(variables, _META_FLOOR if meta else DENSITY_FLOOR)
        del variables
        potential, tensor = np.array([grid.to_fourier(slope) for slope in slopes[:spins]]), np.zeros((3, 3))
        for spin, axis in np.ndindex(gradients.shape[:2]):
            flux = _flux(slopes, gradients[:, axis], spin)
            potential[spin] -= grid.to_fourier(flux) * (1j * grid.vectors[axis])
            tensor[axis] += gradients[spin] @ flux * grid.point_volume
        kinetic = sum_and_difference(np.array(list(map(grid.to_fourier, slopes[-spins:])))) / spins if meta else None
        return grid.integrate(energy), Field(grid, sum_and_difference(potential) / spins, kinetic), tensor

    def start(self, density: Field, moments: Array | None) -> Field:
        if not self.functional.uses_kinetic or density.kinetic is not None:
            return density
        spins, variables = len(density.coefficients), self.variables(density)[0]
        by_spin = model_kinetic_density(spins * variables[:spins], spins**2 * variables[spins::2]) / spins
        return replace(density, kinetic=sum_and_difference(np.array(list(map(self.grid.to_fourier, by_spin)))))

    def potential(self, density: Field) -> tuple[float, Field]:
        return self._evaluate(density + self.core)[:2]

    def linearized(self, waves: Waves, electrons: Electrons) -> Linearized:
        """For LDAs and GGAs."""
        total, cores = electrons.density + self.core, self.cores.displaced(waves)
        (variables, gradients), spins = self.variables(total), len(total.coefficients)
        slopes, curvature = self.functional.evaluate(variables)[1], cores.curvature(self._evaluate(total)[1])
        second = [self.functional.response(variables, unit[:, None] + 0 * variables) for unit in np.eye(len(variables))]

        def potential(change: Array, moves: Array) -> Array:
            by_spin = (sum_and_difference(change) + cores.field(moves)) / spins
            factors = 1j * waves.vectors[: gradients.shape[1]]
            steeper = np.array([[waves.to_real(row * factor).ravel() for factor in factors] for row in by_spin])
            changes = [waves.to_real(row).ravel() for row in by_spin]
            for a, b in zip(*np.triu_indices(spins * self.functional.uses_gradient), strict=True):
                changes.append((gradients[a] * steeper[b] + gradients[b] * steeper[a]).sum(axis=0))
            shifts = np.sum([rows * values for rows, values in zip(second, changes, strict=True)], axis=0)
            result = np.array([waves.to_fourier(shift) for shift in shifts[:spins]])
            for spin, axis in np.ndindex(gradients.shape[:2]):
                flux = _flux(shifts, gradients[:, axis], spin) + _flux(slopes, steeper[:, axis], spin)
                result[spin] -= waves.to_fourier(flux) * factors[axis]
            return sum_and_difference(result) / spins

        return Linearized(
            potential, lambda change, moves: cores.gradient(potential(change, moves)[0]) + curvature(moves)
        )

    def contribution(self, electrons: Electrons) -> Contribution:
        total = electrons.density + self.core
        energy, potential, tensor = self._evaluate(total)
        forces, stress = self.cores.forces(potential), self.cores.stress(potential)
        if potential.kinetic is not None:
            on_cores, multiplier = (
                Field(self.grid, potential.kinetic),
                Multiplier(self.smooth, potential.kinetic, DOUBLE),
            )
            forces, stress = forces + self.kinetic_cores.forces(on_cores), stress + self.kinetic_cores.stress(on_cores)
            for channel, (orbitals, weights) in electrons.occupied.items():
                for axis, slope in enumerate(orbitals.gradient()):
                    products = weights @ (
                        multiplier.times(channel.spin, slope).coefficients.conj() * orbitals.coefficients
                    )
                    tensor[axis] -= orbitals.basis.vectors @ products.imag
        stress += (
            (energy - potential.dot(total)) * np.eye(3) - self.grid.comm.sum(tensor)
        ) / self.grid.structure.volume
        return Contribution(energy, forces, stress, potential)


def _flux(slopes: Array, gradients: Array, spin: int) -> Array:
    """∂e/∂∇n of one spin, along the axis of `gradients` (spins, points)."""
    flux = 2 * slopes[len(gradients) + 2 * spin] * gradients[spin]
    return flux + slopes[3] * gradients[1 - spin] if len(gradients) == 2 else flux
