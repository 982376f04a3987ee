"""DFT+U: E = Σ (U/2) Tr(n - n²) over shells and spins. Dudarev et al., Phys. Rev. B 57, 1505 (1998).

The occupations n are those of atomic orbitals, by default Löwdin's. Those depend on where all atoms are, which enters
the forces as in Timrov et al., Phys. Rev. B 102, 235159 (2020).
"""

from collections.abc import Mapping
from functools import partial

import numpy as np

from pardft.arrays import Array
from pardft.crystal.structure import Structure
from pardft.crystal.symmetry import Operation
from pardft.fields.density import Density, Part, Potential, along, turned
from pardft.fields.field import Field
from pardft.linalg.vectors import DOUBLE
from pardft.maths.harmonics import rotation_matrix
from pardft.maths.pauli import spin_components, with_spin
from pardft.methods.grid.system import System
from pardft.methods.grid.terms.term import Contribution, DensityPart, Electrons, Operators, Term
from pardft.model.model import Model
from pardft.model.spin import sum_and_difference
from pardft.spaces.basis import AnyBasis
from pardft.spaces.lowdin import AtomicOrbitals, atomic_shells
from pardft.spaces.orbitals import Channel, Orbitals
from pardft.spaces.planewave.centred import CentredFunctions, Site
from pardft.spaces.projectors import Separable, StoredProjectors
from pardft.spaces.space import occupied
from pardft.timing import timed


class HubbardOccupations(DensityPart):
    """The electrons (spins, entries) of each spin, or of both if there is no spin, one shell's matrix after another.

    Spinors have one complex matrix for each shell, between its functions with spin.
    """

    name = "matrices"

    def __init__(self, system: System) -> None:
        self.system, chosen = system, system.model.hubbard
        assert chosen is not None
        structure, self.orthogonal = system.model.structure, chosen.orthogonal
        every = atomic_shells(structure, system.species)
        self.shells = [shell for shell in every if (structure.species[shell.atom], shell.label) in chosen.strengths]
        self._kinds = [(structure.species[shell.atom], shell.label) for shell in self.shells]
        spins = system.model.spin.components
        self.rows = np.concatenate([np.arange(spins * s.rows.start, spins * s.rows.stop) for s in self.shells])
        self._sizes = sizes = [spins * (2 * shell.l + 1) for shell in self.shells]
        shell_of_row = np.repeat(np.arange(len(sizes)), sizes)
        self.entries = np.nonzero(shell_of_row[:, None] == shell_of_row)  # in the matrix between all chosen functions
        self.strengths = np.repeat([chosen.strengths[kind] for kind in self._kinds], np.square(sizes))
        self._ends = np.cumsum(np.square(sizes))
        self._kept: dict[AnyBasis, Orbitals | None] = dict.fromkeys(system.space.bases.values())

    def by_shell(self, matrices: Array) -> list[Array]:
        """Views (spins, functions, functions)."""
        parts = np.split(matrices, self._ends[:-1], axis=1)
        return [part.reshape(len(part), size, size) for part, size in zip(parts, self._sizes, strict=True)]

    def as_matrix(self, entries: Array) -> Array:
        """Between all the chosen functions."""
        matrix = np.zeros((len(self.rows),) * 2, entries.dtype)
        matrix[self.entries] = entries
        return matrix

    def mixture(self, atomic: AtomicOrbitals) -> Array:
        """The chosen functions in terms of all atomic orbitals."""
        return (atomic.inverse_root if self.orthogonal else np.eye(len(atomic.functions)))[:, self.rows]

    @timed("hubbard")
    def projectors(self, basis: AnyBasis) -> StoredProjectors:
        """S times the chosen functions; kept for the bases of the ground state, and made anew for any other."""
        functions = self._kept.get(basis)
        if functions is None:
            atomic = self.system.atomic_orbitals(basis)
            functions = atomic.overlapped.combine(self.mixture(atomic))
            if basis in self._kept:
                self._kept[basis] = functions
        return StoredProjectors(functions)

    def _zeros(self) -> Array:
        model = self.system.model
        return np.zeros((model.spin.channels, len(self.strengths)), complex if model.spinors else float)

    def guess(self, density: Field) -> Array:
        """The free atoms' electrons, spread evenly; on an atom with a moment, one spin is filled first."""
        matrices, model, polarizations = self._zeros(), self.system.model, self.system.model.polarizations
        for shell, block in zip(self.shells, self.by_shell(matrices), strict=True):
            each, moment = shell.occupation / (2 * shell.l + 1), polarizations[:, shell.atom]
            excess = moment / (np.linalg.norm(moment) or 1) * (2 * min(each, 1) - each)
            components = np.multiply.outer([each, *excess], np.eye(2 * shell.l + 1))
            block[:] = with_spin(components) / 2 if model.spinors else sum_and_difference(components) / len(block)
        return matrices

    @timed("hubbard")
    def measure(self, orbitals: Mapping[Channel, Orbitals], weights: Array) -> Array:
        ranks, matrices = self.system.space.ranks, self._zeros()
        for channel, (block, own_weights) in occupied(orbitals, weights).items():
            projections = self.projectors(block.basis).project(block.astype(DOUBLE))
            entries = ((projections * own_weights) @ projections.conj().T)[self.entries]
            # Without spinors, -k adds the complex conjugate.
            matrices[channel.spin] += entries if self.system.model.spinors else entries.real
        return ranks.world.broadcast(self.symmetric(ranks.k.sum(matrices)))

    def symmetric(self, part: Part) -> Array:
        structure, symmetry, matrices = self.system.model.structure, self.system.space.symmetry, np.array(part)
        blocks = self.by_shell(matrices)
        for kind in dict.fromkeys(self._kinds):
            alike = {self.shells[i].atom: blocks[i] for i, own in enumerate(self._kinds) if own == kind}
            table = np.zeros((len(structure.species), *next(iter(alike.values())).shape), matrices.dtype)
            table[list(alike)] = list(alike.values())
            if self.system.model.spinors:
                table = symmetry.average_with_spin(structure, partial(_turned_with_spin, table, structure))
            else:
                table = symmetry.average_on_atoms(structure, table, partial(_rotated, table))
            for atom, block in alike.items():
                block[:] = table[atom]
        return matrices

    def turned(self, collinear: Part, axis: Array) -> Array | None:
        rows, matrices = sum_and_difference(np.asarray(collinear)), self._zeros()
        if 4 * rows.shape[1] != matrices.shape[1]:
            return None
        pieces = np.split(turned(rows, axis), self._ends[:-1] // 4, axis=1)
        for block, piece, size in zip(self.by_shell(matrices), pieces, self._sizes, strict=True):
            block[:] = with_spin(piece.reshape(-1, size // 2, size // 2)) / 2
        return matrices

    def along(self, part: Part, axis: Array) -> Array:
        components = np.hstack(
            [spin_components(block[0]).real.reshape(4, -1) for block in self.by_shell(np.asarray(part))]
        )
        return sum_and_difference(along(components, axis)) / 2

    def metric(self) -> Array:
        """The quadratic part of the energy."""
        return self._zeros().real + self.strengths / (2 * self.system.model.spin.band_capacity)


class Hubbard(Term):
    name = "hubbard"
    knows_spinors = True

    @classmethod
    def is_in(cls, model: Model) -> bool:
        return model.hubbard is not None

    @classmethod
    def obstacle_to_response(cls, model: Model) -> str:
        return "DFT+U"

    def __init__(self, system: System) -> None:
        self.system, self.occupations = system, HubbardOccupations(system)
        self.parts = [self.occupations]

    def potential(self, density: Density) -> tuple[float, Potential]:
        electrons, strengths = density.matrices(HubbardOccupations.name), self.occupations.strengths
        n, identity = electrons / self.system.model.spin.band_capacity, np.equal(*self.occupations.entries)
        energy = np.vdot(strengths * (identity - n), electrons).real / 2
        parts = {HubbardOccupations.name: strengths * (identity / 2 - n)}
        return energy, Potential(Field.zero(self.system.grid), parts)

    def _matrices(self, potential: Potential) -> list[Array]:
        """For each spin, the potential between the chosen functions."""
        return [self.occupations.as_matrix(entries) for entries in potential.matrices(HubbardOccupations.name)]

    def prepare(self, potential: Potential, precision: np.dtype) -> Operators:
        matrices = self._matrices(potential)
        return lambda basis, spin: Separable(self.occupations.projectors(basis), [matrices[spin]])

    def _partners(
        self, atomic: AtomicOrbitals, orbitals: Orbitals, weights: Array, matrix: Array
    ) -> tuple[Orbitals, Orbitals]:
        """The functions y and z with dE = 2 Re Σ (⟨φ|dS|y + z⟩ + ⟨dφ|S|y + 2z⟩), for all atomic orbitals φ."""
        mixture, projections = self.occupations.mixture(atomic), atomic.overlapped.inner(orbitals)
        pull = (matrix @ mixture.conj().T @ projections * weights).conj().T
        by_overlap = np.zeros((len(mixture),) * 2)
        if self.occupations.orthogonal:  # the derivative of O^(-1/2), in the eigenvectors of O
            vectors, roots = atomic.vectors, atomic.roots
            inner = vectors.conj().T @ projections @ pull @ vectors[self.occupations.rows]
            inner = -(inner + inner.conj().T) / (np.outer(roots, roots) * np.add.outer(roots, roots))
            by_overlap = vectors @ inner @ vectors.conj().T
        return orbitals.combine(pull @ mixture.conj().T), atomic.functions.combine(by_overlap / 2)

    def contribution(self, electrons: Electrons) -> Contribution:
        energy, potential = self.potential(electrons.density)
        matrices, world = self._matrices(potential), self.system.space.ranks.world
        forces, stress = np.zeros_like(self.system.model.structure.positions), np.zeros((3, 3))
        wanted = stress if electrons.needs_stress else None
        for channel, (orbitals, weights) in electrons.occupied.items():
            atomic, overlap = self.system.atomic_orbitals(orbitals.basis), self.system.overlap(orbitals.basis)
            partners, of_overlap = self._partners(atomic, orbitals, weights, matrices[channel.spin])
            partners.add(of_overlap)
            overlap.add_derivatives(atomic.functions, partners, forces, wanted)
            partners.add(of_overlap)
            CentredFunctions(orbitals.waves, atomic.forms).add_derivatives(
                partial(_next_rows, [_of_scalar_functions(overlap(partners))]), forces, wanted
            )
        return Contribution(energy, world.sum(forces), world.sum(stress))


def _rotated(table: Array, rotation: Array) -> Array:
    matrix = rotation_matrix(table.shape[-1] // 2, rotation)
    return matrix @ table @ matrix.T


def _turned_with_spin(table: Array, structure: Structure, operation: Operation) -> Array:
    harmonics = rotation_matrix(table.shape[-1] // 4, operation.cartesian(structure))
    matrix = np.kron(harmonics, operation.on_spinors(structure))
    return matrix @ (table.conj() if operation.reverses_time else table) @ matrix.conj().T


def _of_scalar_functions(partners: Orbitals) -> Orbitals:
    """From the partners of each function with spin up and with spin down, if they are spinors."""
    if partners.basis.components == 1:
        return partners
    rows = partners.scalars.coefficients
    return Orbitals(partners.basis.scalar, rows[::4] + rows[3::4])


def _next_rows(left: list[Orbitals], sites: list[Site], block: Orbitals) -> Orbitals:
    """Take as many functions from the front as a block has."""
    rows, left[0] = left[0][: len(block)], left[0][len(block) :]
    return rows
