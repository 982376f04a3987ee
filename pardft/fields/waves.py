"""First-order changes of fields, which have a wave vector q and are complex."""

from collections.abc import Callable, Sequence

import numpy as np

from pardft.arrays import Array
from pardft.crystal.symmetry import Operation
from pardft.fields.field import Field
from pardft.fields.grid import Grid
from pardft.fields.lookup import Lookup, preimages


class Waves:
    """f(r) = Σ c(G) exp(i(q + G)·r). A rank has the c of its G in the grid, followed by those of their -G.

    In real space it has the periodic part, whose real and imaginary parts are fields of the grid.
    """

    def __init__(self, grid: Grid, q: Array) -> None:
        self.grid, self.q, self.structure = grid, q, grid.structure
        self.miller = np.hstack([grid.miller, -grid.miller])
        self.vectors = grid.structure.reciprocal.T @ (self.miller + q[:, None])
        norms = np.linalg.norm(self.vectors, axis=0)
        unstrained = grid.unstrained.reciprocal.T @ (self.miller + q[:, None])
        self.inside = np.linalg.norm(unstrained, axis=0) <= grid.radius * (1 + 1e-9)
        self.norms, self.origin = np.minimum(norms, 1.02 * grid.radius), np.flatnonzero(norms < 1e-12)
        self.weights = np.tile(grid.multiplicity / 2, 2) * self.inside  # the plane x = 0 is there twice

    def __len__(self) -> int:
        return len(self.norms)

    def part_on(self, coarse: Grid) -> tuple["Waves", Array | slice]:
        """The waves of a coarser grid, and which of these they are."""
        if coarse is self.grid:
            return self, slice(None)
        places = np.arange(len(self.grid))[coarse.in_parent]
        return Waves(coarse, self.q), np.concatenate([places, places + len(self.grid)])

    def inverse_squares(self) -> Array:
        return 1 / np.where(self.norms > 1e-12, self.norms, np.inf) ** 2

    def to_real(self, coefficients: Array) -> Array:
        plus, minus = np.split(coefficients, 2)
        return self.grid.to_real((plus + minus.conj()) / 2) + 1j * self.grid.to_real((plus - minus.conj()) / 2j)

    def to_fourier(self, values: Array) -> Array:
        real, imaginary = (self.grid.to_fourier(np.ascontiguousarray(part)) for part in (values.real, values.imag))
        return np.concatenate([real + 1j * imaginary, real.conj() + 1j * imaginary.conj()]) * self.inside

    def integrals(self, coefficients: Array) -> Array:
        """Over the cell, of fields (..., waves); zero unless q is."""
        return self.grid.comm.sum(coefficients[..., self.origin].sum(axis=-1)) * self.structure.volume / 2

    def mover(self, operation: Operation) -> Callable[[Array], Array]:
        """What makes the images of fields (rows, waves) under an operation that keeps q. Collective, as that is."""
        miller, phases = preimages(operation, self.q, self.q, self.miller)
        mirrored = miller[0] < 0
        lookup = Lookup(self.grid.comm, self.grid.local, self.grid.sphere.find(np.where(mirrored, -miller, miller)))

        def move(rows: Array) -> Array:
            plus, minus = np.split(lookup(np.vstack(np.hsplit(rows, 2))), 2)
            values = np.where(mirrored, minus, plus)
            return (values.conj() if operation.reverses_time else values) * phases

        return move


class Displaced:
    """How F(r) = Σ weight f(|r - τ|) changes when each atom moves by u exp(iq·τ), in every cell."""

    def __init__(
        self, waves: Waves, parts: Sequence[tuple[Array, Callable[[Array], Array]]], weights: Array | None = None
    ) -> None:
        """`parts` are groups of atoms, each with the transform of its f."""
        self.waves, self.parts = waves, parts
        self.weights = (np.ones(len(waves.structure.species)) if weights is None else weights)[:, None]
        self._forms = [(atoms, transform(waves.norms) * waves.inside) for atoms, transform in parts]

    @staticmethod
    def points(waves: Waves, charges: Array) -> "Displaced":
        return Displaced(waves, [(np.arange(len(charges)), np.ones_like)], charges)

    def field(self, displacements: Array) -> Array:
        grid, total = self.waves.grid, np.zeros(len(self.waves), complex)
        for atoms, form in self._forms:
            for vectors, along in zip(self.waves.vectors, (self.weights * displacements)[atoms].T, strict=True):
                factor = [grid.structure_factor(atoms, along), grid.structure_factor(atoms, along.conj()).conj()]
                total -= 1j * vectors * form * np.concatenate(factor)
        return total / grid.structure.volume

    def gradient(self, partner: Array) -> Array:
        """∫ (∂F/∂u)* partner, for each atom and axis."""
        grid, total = self.waves.grid, np.zeros((len(self.weights), 3), complex)
        for atoms, form in self._forms:
            for axis, vectors in enumerate(self.waves.vectors):
                plus, minus = np.split(1j * vectors * form * partner * self.waves.weights, 2)
                total[atoms, axis] = grid.phase_sums(atoms, plus.conj()).conj() + grid.phase_sums(atoms, minus)
        return self.weights * total

    def curvature(self, partner: Field) -> Callable[[Array], Array]:
        """The second derivatives of ∫ F partner by each atom's own position, as they act on displacements."""
        grid, total = self.waves.grid, np.zeros((len(self.weights), 3, 3))
        for atoms, transform in self.parts:
            values = transform(grid.norms) * partner.scalar.conj() * grid.multiplicity
            for a, b in zip(*np.triu_indices(3), strict=True):
                sums = grid.phase_sums(atoms, grid.vectors[a] * grid.vectors[b] * values)
                total[atoms, a, b] = total[atoms, b, a] = -sums.real
        return lambda displacements: self.weights * np.einsum("sab,sb->sa", total, displacements)
