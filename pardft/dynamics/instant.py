"""The Kohn-Sham Hamiltonian at one time, and what is measured with it."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from pardft.arrays import Array
from pardft.crystal.structure import Structure
from pardft.dynamics.generator import Generator, Overlaps, Slope
from pardft.fields.field import Field
from pardft.linalg.vectors import DOUBLE
from pardft.methods.grid.hamiltonian import BlochHamiltonian, Hamiltonian
from pardft.methods.grid.problem import KohnSham
from pardft.methods.grid.system import System
from pardft.methods.grid.terms.exchange import ExactExchange
from pardft.methods.grid.terms.local_exchange import LocalOrbitalPotential
from pardft.methods.grid.terms.term import Electrons, Solved
from pardft.spaces.orbitals import Blocks, Channel, Orbitals
from pardft.timing import timed

_STEP = 1e-4  # 1/bohr, of the central differences that give the velocity


class Frame:
    """The atoms at one place and the momenta with one boost: all of H that does not depend on the electrons."""

    def __init__(self, problem: KohnSham, boost: Array, weights: Array) -> None:
        """`problem` has complex orbitals. `weights` are (spins, k-points, bands). Collective."""
        self.at_rest, self.boost, self.weights = problem, boost, weights
        self.problem = problem.boosted(boost) if boost.any() else problem
        self.space = self.problem.space
        self.overlaps = {channel: Overlaps(self.problem.system, basis) for channel, basis in self.space.bases.items()}
        self.beside: dict[Channel, list[BlochHamiltonian]] = {}  # at k ± a small step, once they are needed

    @property
    def system(self) -> System:
        return self.problem.system

    def changed(self, structure: Structure | None, boost: Array) -> "Frame":
        if structure is None and np.array_equal(boost, self.boost):
            return self
        return Frame(KohnSham(self.at_rest.system.moved(structure)) if structure else self.at_rest, boost, self.weights)

    def own(self, blocks: Mapping[Channel, Orbitals]) -> Blocks:
        """The same coefficients in its bases."""
        return {channel: Orbitals(self.space.bases[channel], block.coefficients) for channel, block in blocks.items()}

    def total(self, values: Mapping[Channel, Array]) -> float:
        """The weighted sum of a value for each orbital. Collective."""
        return float(np.sum(self.weights * self.table(values)))

    def table(self, values: Mapping[Channel, Array]) -> Array:
        """Like the weights, with zeros for the orbitals that are not propagated. Collective."""
        return self.space.collect(values, self.weights.shape[2])


def complex_problem(system: System) -> KohnSham:
    return KohnSham(replace(system, space=system.space.sampled_at(system.space.kpoints, may_be_real=False)))


class Instant:
    """H for the density of some orbitals, with a potential that is `added` from outside. All is collective."""

    def __init__(self, frame: Frame, orbitals: Mapping[Channel, Orbitals], added: Field | None) -> None:
        self.frame, self.orbitals, problem = frame, frame.own(orbitals), frame.problem
        self.density = problem.responded(
            Solved(self.orbitals, frame.weights), *problem.densities(self.orbitals, frame.weights[None])
        )
        if exchange := problem.find(ExactExchange):
            self._compress(exchange)
        self.hamiltonian = Hamiltonian(frame.space, problem.terms, self.density, DOUBLE, added=added)
        self.at = {channel: self.hamiltonian.at(block.basis, channel.spin) for channel, block in self.orbitals.items()}
        self.generators = {channel: Generator.of(own, frame.overlaps[channel]) for channel, own in self.at.items()}

    def _compress(self, exchange: ExactExchange) -> None:
        """The compressed operator is exact on the orbitals, and so gives them the right course. At Gamma alone."""
        frame, expectations = self.frame, {}
        for channel, block in self.orbitals.items():
            fractions = frame.weights[channel][: len(block), None] / frame.space.spin.band_capacity
            sources = block.times(np.sqrt(np.maximum(fractions, 0)))
            applied = exchange.fock.between(sources, sources, block)
            exchange.compressed.put(channel.spin, block, applied)
            expectations[channel] = block.products(applied)
        exchange.energy = frame.total(expectations) / 2

    @cached_property
    def slopes(self) -> dict[Channel, Slope]:
        return {channel: self.generators[channel].slope(block) for channel, block in self.orbitals.items()}

    def energy(self) -> float:
        """Without that in the added potential."""
        of_bands = self.frame.total({channel: slope.levels * slope.norms for channel, slope in self.slopes.items()})
        return of_bands - self.hamiltonian.potential.dot(self.density) + self.hamiltonian.density_energy

    def norms(self) -> Array:
        return self.frame.table({channel: slope.norms for channel, slope in self.slopes.items()})

    @timed("currents")
    def velocity(self, direction: Array) -> float:
        """Σ f ⟨∂H/∂k⟩ along a direction, for norm-conserving potentials."""
        frame, rises = self.frame, {}
        if not frame.beside:
            spaces = [frame.space.boosted(sign * _STEP * direction) for sign in (1, -1)]
            frame.beside = {c: [self.hamiltonian.at(space.bases[c], c.spin) for space in spaces] for c in self.orbitals}
        for channel, block in self.orbitals.items():
            sides = [(side, Orbitals(side.basis, block.coefficients)) for side in frame.beside[channel]]
            ahead, behind = (psi.products(side.without_local_potential(psi, np.zeros(0))) for side, psi in sides)
            rises[channel] = ahead - behind
        return frame.total(rises) / (2 * _STEP)

    @timed("forces and stress")
    def forces(self) -> Array:
        """Those of Hellmann and Feynman, which are all there are if S = 1. Exact exchange has none."""
        frame, weights = self.frame, self.frame.weights
        occupied = {channel: (block, weights[channel][: len(block)]) for channel, block in self.orbitals.items()}
        electrons = Electrons(self.density, occupied, weights, 0 * weights, self.hamiltonian.potential, False)
        forces = np.zeros_like(frame.system.model.structure.positions)
        for term in frame.problem.terms:
            if not isinstance(term, ExactExchange | LocalOrbitalPotential):
                forces += term.contribution(electrons).forces
        return frame.space.ranks.world.broadcast(forces)
