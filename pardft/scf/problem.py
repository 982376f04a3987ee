"""A model on its basis, spread over the ranks."""

from collections.abc import Callable, Iterable, Mapping
from copy import copy
from dataclasses import replace
from functools import lru_cache

import numpy as np

from pardft.arrays import Array, even_bounds, share
from pardft.crystal.structure import Structure
from pardft.parallel.layout import ProcessGrid
from pardft.planewave.basis import Basis
from pardft.planewave.field import Field, sum_and_difference
from pardft.planewave.grid import Grid
from pardft.planewave.images import Images
from pardft.planewave.orbitals import Channel, Orbitals
from pardft.planewave.superposition import Spherical, Superposition
from pardft.planewave.symmetrize import Symmetrizer
from pardft.pseudo.formfactors import FormFactors
from pardft.scf.discretization import Discretization
from pardft.scf.model import Model
from pardft.terms.boundaries import OpenBoundaries
from pardft.terms.dispersion import Dispersion
from pardft.terms.ewald import Ewald
from pardft.terms.exchange import ExactExchange
from pardft.terms.hartree import Hartree
from pardft.terms.hubbard import Hubbard
from pardft.terms.kinetic import Kinetic
from pardft.terms.local import LocalPseudopotential
from pardft.terms.projectors import NonlocalPseudopotential
from pardft.terms.term import Occupied, Term
from pardft.terms.xc import ExchangeCorrelation
from pardft.timing import timed
from pardft.xc.catalogue import functional, parent_of

NEGLIGIBLE_WEIGHT = 1e-15
_form_factors = lru_cache(maxsize=16)(FormFactors)


def deal_channels(kpoints: int, spins: int, pools: int, pool: int) -> list[Channel]:
    """A pool's channels. Neighbouring k-points cost alike, so they go to different pools; spins stay together."""
    order = [Channel(spin, k) for first in range(pools) for k in range(first, kpoints, pools) for spin in range(spins)]
    return order[share(even_bounds(len(order), pools), pool)]


def occupied_count(weights: Array) -> int:
    """How many bands there are up to the last that matters, for weights (..., bands)."""
    matters = np.flatnonzero((np.abs(np.atleast_2d(weights)) > NEGLIGIBLE_WEIGHT).any(axis=0))
    return int(matters[-1]) + 1 if len(matters) else 0


def occupied(orbitals: Mapping[Channel, Orbitals], weights: Array) -> Occupied:
    counts = {channel: occupied_count(weights[channel]) for channel in orbitals}
    return {channel: (orbitals[channel][:count], weights[channel][:count]) for channel, count in counts.items()}


class KohnSham:
    @timed("set-up")
    def __init__(self, model: Model, discretization: Discretization, ranks: ProcessGrid) -> None:
        self.model, self.discretization, self.ranks = model, discretization, ranks
        self.kpoints = kpoints = discretization.kpoints
        self.grid = grid = Grid(
            model.structure, np.sqrt(2 * discretization.density_cutoff), discretization.shape, ranks
        )
        self.symmetrize = Symmetrizer(grid, discretization.symmetry)

        # Products of orbitals need no more than twice their radius, whatever grid the density has.
        radius = np.sqrt(2 * discretization.cutoff)
        self.smooth = grid.coarse(2 * radius)

        channels = deal_channels(len(kpoints), model.spins, ranks.layout.k, ranks.pool_index)
        at_k = {k: self.basis_at(kpoints.points[k], kpoints.is_gamma) for k in {channel.k for channel in channels}}
        self.bases = {channel: at_k[channel.k] for channel in channels}

        self.species = {s: _form_factors(model.pseudos[s], radius, grid.radius) for s in model.structure.atoms_of}
        self._make_terms()

    def _make_terms(self) -> None:
        model, grid, species = self.model, self.grid, self.species
        self.atoms = Superposition(grid, {label: Spherical.of(f.valence) for label, f in species.items()})
        self.boundaries = None if all(model.structure.periodic) else OpenBoundaries(grid, model.ionic_charges)
        self.projectors = NonlocalPseudopotential(grid, species, self.discretization.symmetry, self.bases.values())
        self.exchange = self.hubbard = None
        if model.functional.exact:
            assert self.discretization.exchange is not None
            self.exchange = ExactExchange(
                self.images(), model.functional.exact, self.discretization.exchange, self.kpoints.is_gamma
            )
        if model.hubbard:
            self.hubbard = Hubbard(grid, species, model.hubbard, self.discretization.symmetry, self.bases.values())
        xc = model.functional
        terms = [
            Kinetic(grid),
            LocalPseudopotential(grid, species),
            self.projectors,
            Hartree(grid),
            ExchangeCorrelation(grid, self.smooth, species, xc) if xc.parts or xc.from_libxc else None,
            self.exchange,
            self.hubbard,
            Ewald(grid, model.ionic_charges),
            self.boundaries,
            Dispersion(grid, model.elements, model.dispersion) if model.dispersion else None,
        ]
        self.terms: list[Term] = [term for term in terms if term is not None]

    @timed("set-up")
    def moved(self, structure: Structure) -> "KohnSham":
        """The same plane waves for other positions or a slightly strained cell, which must have the same symmetry."""
        problem = copy(self)
        problem.model, problem.grid = replace(self.model, structure=structure), self.grid.moved(structure)
        problem.smooth = problem.grid if self.smooth is self.grid else self.smooth.moved(structure)
        bases = {basis: basis.moved(structure) for basis in self.bases.values()}
        problem.bases = {channel: bases[basis] for channel, basis in self.bases.items()}
        problem._make_terms()
        return problem

    def without_exchange(self) -> "KohnSham":
        """With the GGA from which a hybrid starts."""
        problem = copy(self)
        problem.model = replace(self.model, functional=functional(parent_of(self.model.functional.name)))
        problem._make_terms()
        return problem

    def images(self) -> Images:
        return Images(self.smooth, self.discretization.cutoff, self.kpoints.points, self.discretization.symmetry)

    def started(self, density: Field) -> Field:
        """With a guess at whatever more the terms depend on."""
        for term in self.terms:
            density = term.start(density, self.model.moments)
        return density

    def basis_at(self, k: Array, real: bool = False) -> Basis:
        return Basis(self.smooth, k, self.discretization.cutoff, real)

    def symmetric(self, coefficients: Array) -> Array:
        """The symmetric part of each row."""
        return np.array([self.symmetrize(row) for row in coefficients])

    def collect(self, values: Mapping[Channel, Array], bands: int) -> Array:
        """Every pool's values as one array (spins, k-points, bands) on every rank."""
        table = np.zeros((self.model.spins, len(self.kpoints), bands))
        if self.ranks.pool.is_root:
            for channel, row in values.items():
                table[channel] = row
        return self.ranks.world.sum(table)

    @timed("density")
    def densities(self, orbitals: Mapping[Channel, Orbitals], weights: Array) -> list[Field]:
        """Σ weight |ψ|², symmetrised, for each set of weights (sets, spins, k-points, bands).

        The first also has whatever more the terms depend on.
        """
        first, *others = (Field(self.grid, rows) for rows in self._squares(orbitals, weights, lambda block: [block]))
        if self.model.functional.uses_kinetic:
            first = replace(first, kinetic=self._squares(orbitals, weights[:1] / 2, Orbitals.gradient)[0])
        for term in self.terms:
            first = term.measure(first, occupied(orbitals, weights[0]))
        return [first, *others]

    def _squares(
        self, orbitals: Mapping[Channel, Orbitals], weights: Array, parts: Callable[[Orbitals], Iterable[Orbitals]]
    ) -> list[Array]:
        grid = self.smooth
        sets = np.zeros((len(weights), self.model.spins, len(self.grid)), complex)
        for spin in range(self.model.spins):
            slabs = np.zeros((len(weights), grid.slab_planes[self.ranks.g.rank], *grid.local_shape[1:]))
            for channel, block in orbitals.items():
                if channel.spin == spin:
                    count = occupied_count(weights[:, spin, channel.k])
                    for part in parts(block[:count]):
                        part.add_density(weights[:, spin, channel.k, :count], slabs)
            for coefficients, slab in zip(sets[:, spin], slabs, strict=True):
                coefficients[grid.in_parent] = grid.to_fourier(grid.sum_slabs(slab))
                coefficients[:] = self.symmetrize(coefficients)
        return list(map(sum_and_difference, sets))
