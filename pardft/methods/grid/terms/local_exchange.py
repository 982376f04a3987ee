"""Exact exchange and the self-interaction correction, as one local potential.

That potential is a part of the density: each iteration gives a new one, which is mixed and stored with the rest.
"""

from collections.abc import Mapping

import numpy as np

from pardft.arrays import Array
from pardft.fields.density import Density, Part, Potential
from pardft.fields.field import Field
from pardft.fields.interaction import ExchangeSampling, Interaction
from pardft.methods.grid.fock import Fock
from pardft.methods.grid.kli import Kli, as_potential, by_spin
from pardft.methods.grid.self_interaction import SelfInteraction
from pardft.methods.grid.system import System
from pardft.methods.grid.terms.term import Contribution, DensityPart, Electrons, Solved, Term
from pardft.model.model import Model
from pardft.scf.mixing import magnetization_metric
from pardft.spaces.orbitals import Channel, Orbitals
from pardft.spaces.space import occupied_count

_WEIGHT = 0.003  # of a residual of the potential's long waves, in the estimate of the energy's error
_SAME_TOP = 2e-3  # hartree, within which levels share the part of the highest


class LocalPotential(DensityPart):
    name = "orbital potential"

    def __init__(self, system: System) -> None:
        self.space, self.has_exchange = system.plane_waves, bool(system.model.functional.exact)

    def guess(self, density: Field) -> Field:
        """Local exchange."""
        of_a_spin = np.maximum(by_spin(density), 0) * len(density.coefficients)
        return as_potential(self.space, -np.cbrt(3 / np.pi * of_a_spin) * self.has_exchange)

    def measure(self, orbitals: Mapping[Channel, Orbitals], weights: Array) -> Field:
        return Field.zero(self.space.grid, self.space.spin.density_components)

    def symmetric(self, part: Part) -> Field:
        assert isinstance(part, Field)
        return self.space.symmetric(part)

    def metric(self) -> Field:
        grid = self.space.grid
        return Field(
            grid,
            np.array([_WEIGHT * magnetization_metric(grid) / (1 + grid.norms**2)] * self.space.spin.density_components),
        )


class Remainder(DensityPart):
    """The energy less ∫ n v."""

    name = "orbital energy"

    def guess(self, density: Field) -> Array:
        return np.zeros((1, 1))

    def measure(self, orbitals: Mapping[Channel, Orbitals], weights: Array) -> Array:
        return np.zeros((1, 1))

    def symmetric(self, part: Part) -> Part:
        return part

    def metric(self) -> Array:
        return np.zeros((1, 1))


def _top(weights: Array, fractions: Array, levels: Array | None) -> Array:
    """How much each state counts as the highest of its spin: those at the Fermi level, or else below the gap."""
    heights = np.where(fractions > 0.01, np.arange(weights.shape[2]) if levels is None else levels, -1e9)
    below = np.minimum(heights.max(axis=(1, 2), keepdims=True) - heights, 1)
    return np.abs(weights) * (np.abs(1 - fractions) + 1e-4 * np.exp(-below / _SAME_TOP))


class LocalOrbitalPotential(Term):
    name = "orbital exchange"

    @classmethod
    def is_in(cls, model: Model) -> bool:
        return model.functional.local is not None

    @classmethod
    def obstacle_to_spinors(cls, model: Model) -> str:
        return f"the functional {model.functional.name}"

    obstacle_to_a_mesh = obstacle_to_response = obstacle_to_spinors

    def __init__(self, system: System) -> None:
        self.model = system.model
        self.space = system.plane_waves
        grid = system.grid
        sampling = system.discretization.exchange
        self.parts, self.fock = [LocalPotential(system), Remainder()], Fock(system, sampling) if sampling else None
        self.coulomb = np.zeros(len(grid))
        if self.space.kpoints.is_gamma:
            interaction = Interaction.of(
                ((1.0, 0.0),), sampling or ExchangeSampling((1, 1, 1), "truncated"), grid.unstrained, grid.structure
            )
            self.coulomb = interaction.smooth(grid.norms**2)
            if at_zero := interaction.at_shortest(grid.structure.cell, np.zeros(3)):
                self.coulomb[grid.origin] = at_zero[1]
        self.correction = (
            SelfInteraction(system, self.coulomb * (not sampling)) if self.model.functional.is_corrected else None
        )

    def potential(self, density: Density) -> tuple[float, Potential]:
        field = density.field_part(LocalPotential.name)
        return field.dot(density.field) + density.matrices(Remainder.name).item(), Potential(field)

    def steer(self, given: Density, output: Density) -> Density:
        return Density(output.field, {**output.parts, **{part.name: given.parts[part.name] for part in self.parts}})

    def _fractions(self, weights: Array) -> Array:
        return weights / (self.model.spin.band_capacity * np.maximum(self.space.kpoints.weights, 1e-300)[:, None])

    def exchange_on(
        self, filled: Mapping[Channel, Orbitals], weights: Array, targets: Mapping[Channel, Orbitals]
    ) -> dict[Channel, Orbitals]:
        """The Fock operator of the first orbitals, times the second. Collective."""
        assert self.fock is not None
        fractions = self._fractions(weights)
        sources = self.fock.sources(filled, fractions)
        return dict(
            zip(targets, self.fock.apply(sources, [(c.spin, block) for c, block in targets.items()]), strict=True)
        )

    def _tail(self, density: Field) -> Array:
        """Fermi and Amaldi's potential, that of one electron spread like all."""
        grid, rows = density.grid, by_spin(density)
        return np.array(
            [-grid.to_real(grid.to_fourier(row) * self.coulomb) / max(grid.integrate(row), 1e-6) for row in rows]
        )

    def respond(self, solved: Solved, output: Density) -> Density:
        space, weights, energy = self.space, solved.weights, 0.0
        orbitals = {c: block[: occupied_count(weights[c][None])] for c, block in solved.orbitals.items()}
        top, actions = _top(weights, self._fractions(weights), solved.levels), {}
        if self.fock:
            actions = self.exchange_on(orbitals, weights, orbitals)
            expectations = (weights[c][: len(psi)] @ psi.products(actions[c]) for c, psi in orbitals.items())
            energy = space.ranks.k.sum(float(sum(expectations))) / 2
        if self.correction:
            more, rotations, orbitals, own = self.correction(orbitals, weights)
            for channel, block in actions.items():
                own[channel].add(block.astype(own[channel].precision).combine(rotations[channel]))
            rows = {channel: top[channel][: len(turn)] @ turn**2 for channel, turn in rotations.items()}
            energy, actions, top = energy + more, own, space.collect(rows, top.shape[2])
        kli = Kli(space, orbitals, actions, weights, output.field, top, self._tail(output.field))
        given = solved.given.field_part(LocalPotential.name) if solved.given else None
        potential = kli.potential(given)
        if self.model.functional.local == "oep":
            assert given is not None
            potential = kli.optimized(self.model, solved, given, potential)
        remainder = np.full((1, 1), energy - potential.dot(output.field))
        return Density(output.field, {**output.parts, LocalPotential.name: potential, Remainder.name: remainder})

    def kernel(self, density: Density, triplets: bool) -> None:
        """It is no function of the density. Propagation renews it, and Casida's equation has the kernel pgg for it."""

    def contribution(self, electrons: Electrons) -> Contribution:
        energy, stress = (
            self.fock.energy_and_stress(electrons.occupied, electrons.fractions)
            if self.fock
            else (0.0, np.zeros((3, 3)))
        )
        if self.correction:
            weights = electrons.fractions * self.model.spin.band_capacity
            filled = {channel: block for channel, (block, _) in electrons.occupied.items()}
            energy += self.correction(filled, weights).energy
        return Contribution(energy, 0.0, stress, electrons.density.field_part(LocalPotential.name))
