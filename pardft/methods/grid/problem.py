"""The Kohn-Sham energy of a system, as the sum of its terms."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from pkgutil import resolve_name
from typing import TypeVar

from pardft.arrays import Array
from pardft.fields.density import Density, along, turned
from pardft.methods.grid import terms
from pardft.methods.grid.system import System
from pardft.methods.grid.terms.term import Solved, Term
from pardft.model.model import Model
from pardft.scf.mixing import density_metric
from pardft.spaces.orbitals import Channel, Orbitals
from pardft.timing import timed
from pardft.xc.catalogue import functional, parent_of

T = TypeVar("T", bound=Term)


def terms_of(model: Model) -> list[type[Term]]:
    """Those of the registered terms that the model has."""
    kinds = (resolve_name(f"{terms.__name__}.{name}") for name in terms.TERMS)
    return [kind for kind in kinds if kind.is_in(model)]


def obstacle_to_spinors(model: Model) -> str | None:
    return next(filter(None, (term.obstacle_to_spinors(model) for term in terms_of(model))), None)


def obstacle_to_a_mesh(model: Model) -> str | None:
    return next(filter(None, (term.obstacle_to_a_mesh(model) for term in terms_of(model))), None)


def obstacle_to_a_kernel(model: Model) -> str | None:
    return next(filter(None, (term.obstacle_to_a_kernel(model) for term in terms_of(model))), None)


class KohnSham:
    """`parts` are what the terms depend on besides the density."""

    @timed("set-up")
    def __init__(self, system: System) -> None:
        self.system, self.model, self.space = system, system.model, system.space
        self.terms = [kind(system) for kind in terms_of(system.model)]
        self.parts = [part for term in self.terms for part in term.parts]

    def boosted(self, vector_potential: Array) -> "KohnSham":
        """With p + A in place of every momentum. The terms act on any basis, and so stay."""
        problem = copy(self)
        problem.space = self.space.boosted(vector_potential)
        return problem

    def semilocal(self) -> "KohnSham":
        """With the parent GGA in place of a functional of the orbitals. Collective."""
        parent = functional(parent_of(self.model.functional.name))
        return KohnSham(replace(self.system, model=replace(self.model, functional=parent)))

    def find(self, kind: type[T]) -> T | None:
        return next((term for term in self.terms if isinstance(term, kind)), None)

    def completed(self, density: Density) -> Density:
        """With exactly this problem's parts. Those that it lacks are guessed."""
        known = density.parts
        parts = {p.name: known[p.name] if p.name in known else p.guess(density.field) for p in self.parts}
        return Density(density.field, parts)

    def symmetric(self, density: Density) -> Density:
        """The symmetric part of a density that may lack some of its parts. Collective."""
        parts = {p.name: p.symmetric(density.parts[p.name]) for p in self.parts if p.name in density.parts}
        return Density(self.space.symmetric(density.field), parts)

    def turned(self, collinear: Density, axis: Array) -> Density:
        """For spinors: the density of a run without them, with its moments along a Cartesian axis."""
        known = collinear.parts
        parts = {part.name: part.turned(known[part.name], axis) for part in self.parts if part.name in known}
        return Density(turned(collinear.field, axis), {name: part for name, part in parts.items() if part is not None})

    def along(self, density: Density, axis: Array) -> Density:
        """The collinear part of a density of this problem."""
        parts = {part.name: part.along(density.parts[part.name], axis) for part in self.parts}
        return Density(along(density.field, axis), parts)

    def steered(self, given: Density, output: Density) -> Density:
        """The output of an iteration, with the parts that depend on its input too. Collective."""
        for term in self.terms:
            output = term.steer(given, output)
        return output

    def responded(self, solved: Solved, output: Density) -> Density:
        """The same, with the parts that take more than the orbitals. Collective."""
        for term in self.terms:
            output = term.respond(solved, output)
        return output

    def metric(self) -> Density:
        """The weights of |residual|² that estimate the error in the energy."""
        field = density_metric(self.space.grid, self.model.spin.density_components)
        return Density(field, {part.name: part.metric() for part in self.parts})

    @timed("density")
    def densities(self, orbitals: Mapping[Channel, Orbitals], weights: Array) -> list[Density]:
        """Σ weight |ψ|², symmetrised, for each set of weights (sets, spins, k-points, bands). Collective.

        Only the first has the further parts, and any augmentation. In the others each |ψ|² is scaled to one electron.
        """
        if self.model.is_augmented and len(weights) > 1:
            weights = weights.copy()
            for channel, block in orbitals.items():
                weights[1:, channel.spin, channel.k] /= block.products(block)
        first, *others = self.space.squares(orbitals, weights)
        parts = {part.name: part.measure(orbitals, weights[0]) for part in self.parts}
        density = Density(first, parts)
        for term in self.terms:
            density = term.augment(density)
        return [density, *map(Density, others)]
