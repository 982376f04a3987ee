"""DFT+U: E = Σ (U/2) Tr(n - n²) over shells and spins. Dudarev et al., Phys. Rev. B 57, 1505 (1998).

The occupations n are those of atomic orbitals, by default Löwdin's. Those depend on where all atoms are, which enters
the forces as in Timrov et al., Phys. Rev. B 102, 235159 (2020).
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pardft.arrays import Array
from pardft.crystal.symmetry import Symmetry
from pardft.planewave.basis import Basis
from pardft.planewave.centred import Site
from pardft.planewave.field import Field
from pardft.planewave.grid import Grid
from pardft.planewave.harmonics import rotation_matrix
from pardft.planewave.lowdin import AtomicOrbitals, atomic_shells
from pardft.planewave.orbitals import DOUBLE, Orbitals
from pardft.pseudo.formfactors import FormFactors
from pardft.terms.term import Action, Contribution, Electrons, Occupied, Term
from pardft.timing import timed


class HubbardShells(NamedTuple):
    strengths: Mapping[tuple[str, str], float]  # U by species and shell, such as ("Ni", "3d")
    orthogonal: bool = True


class Hubbard(Term):
    """A density's `matrices` are the electrons of each spin, or of both if there is no spin, shell after shell."""

    name = "hubbard"

    def __init__(
        self,
        grid: Grid,
        species: Mapping[str, FormFactors],
        chosen: HubbardShells,
        symmetry: Symmetry,
        bases: Iterable[Basis],
    ) -> None:
        self.grid, self.species, self.symmetry, self.orthogonal = grid, species, symmetry, chosen.orthogonal
        labels = grid.structure.species
        self.shells = [
            s for s in atomic_shells(grid.structure, species) if (labels[s.atom], s.label) in chosen.strengths
        ]
        self.rows = np.concatenate([np.arange(shell.rows.start, shell.rows.stop) for shell in self.shells])
        sizes = [2 * shell.l + 1 for shell in self.shells]
        owner = np.repeat(np.arange(len(sizes)), sizes)
        self.entries = np.nonzero(owner[:, None] == owner)  # in the matrix between all the chosen functions
        self.strengths = np.array([chosen.strengths[labels[s.atom], s.label] for s in self.shells])[
            owner[self.entries[0]]
        ]
        self.identity, self._ends = np.equal(*self.entries), np.cumsum(np.square(sizes))
        self._kept: dict[Basis, Orbitals | None] = dict.fromkeys(bases)

    def by_shell(self, matrices: Array) -> list[Array]:
        """Views (spins, 2l + 1, 2l + 1)."""
        parts = np.split(matrices, self._ends[:-1], axis=1)
        return [part.reshape(len(part), 2 * s.l + 1, -1) for part, s in zip(parts, self.shells, strict=True)]

    def _mixture(self, atomic: AtomicOrbitals) -> Array:
        return (atomic.inverse_root if self.orthogonal else np.eye(len(atomic.functions)))[:, self.rows]

    @timed("hubbard")
    def _functions(self, basis: Basis) -> Orbitals:
        if (functions := self._kept.get(basis)) is None:
            atomic = AtomicOrbitals(basis, self.species)
            functions = atomic.functions.combine(self._mixture(atomic))
            if basis in self._kept:
                self._kept[basis] = functions
        return functions

    def _as_matrix(self, entries: Array) -> Array:
        matrix = np.zeros((len(self.rows),) * 2)
        matrix[self.entries] = entries
        return matrix

    def start(self, density: Field, moments: Array | None) -> Field:
        """The free atoms' electrons, spread evenly; on an atom with a moment, one spin is filled first."""
        if density.matrices is not None:
            return density
        matrices = np.zeros((len(density.coefficients), len(self.identity)))
        for shell, block in zip(self.shells, self.by_shell(matrices), strict=True):
            each, sign = shell.occupation / (2 * shell.l + 1), 0 if moments is None else np.sign(moments[shell.atom])
            split = sign * (min(each, 1) - each / 2)
            block[:] = np.multiply.outer(
                [each] if len(block) == 1 else [each / 2 + split, each / 2 - split], np.eye(2 * shell.l + 1)
            )
        return replace(density, matrices=matrices)

    @timed("hubbard")
    def measure(self, density: Field, occupied: Occupied) -> Field:
        matrices = np.zeros((len(density.coefficients), len(self.identity)))
        for channel, (orbitals, weights) in occupied.items():
            projections = self._functions(orbitals.basis).overlap(orbitals.astype(DOUBLE))
            matrices[channel.spin] += ((projections * weights) @ projections.conj().T).real[self.entries]
        matrices = self.grid.ranks.k.sum(matrices)
        blocks, structure = self.by_shell(matrices), self.grid.structure
        kinds = [(structure.species[shell.atom], shell.label) for shell in self.shells]
        for kind in dict.fromkeys(kinds):
            alike = [
                (shell, block) for shell, block, own in zip(self.shells, blocks, kinds, strict=True) if own == kind
            ]
            table = np.zeros((len(structure.species), *alike[0][1].shape))
            table[[shell.atom for shell, _ in alike]] = [block for _, block in alike]
            table = self.symmetry.average_on_atoms(structure, table, partial(_rotated, table))
            for shell, block in alike:
                block[:] = table[shell.atom]
        return replace(density, matrices=self.grid.comm.broadcast(matrices))

    def potential(self, density: Field) -> tuple[float, Field]:
        assert density.matrices is not None
        n = density.matrices * len(density.matrices) / 2
        energy = np.sum(self.strengths * (self.identity - n) * density.matrices) / 2
        nothing = np.zeros((0, len(self.grid)), complex)
        return energy, Field(self.grid, nothing, matrices=self.strengths * (self.identity / 2 - n))

    def operator(self, basis: Basis, spin: int, potential: Field) -> Action:
        assert potential.matrices is not None
        functions, matrix = self._functions(basis), self._as_matrix(potential.matrices[spin])
        copies: dict[np.dtype, Orbitals] = {}

        @timed("hubbard")
        def act(orbitals: Orbitals, result: Orbitals) -> None:
            if orbitals.precision not in copies:
                copies[orbitals.precision] = functions.astype(orbitals.precision)
            copies[orbitals.precision].combine(matrix @ copies[orbitals.precision].overlap(orbitals), result, add=True)

        return act

    def _partners(self, atomic: AtomicOrbitals, orbitals: Orbitals, weights: Array, matrix: Array) -> Orbitals:
        """The functions y with dE = 2 Re Σ ⟨dφ|y⟩, for all atomic orbitals φ."""
        mixture, projections = self._mixture(atomic), atomic.functions.overlap(orbitals)
        pull = (matrix @ mixture.conj().T @ projections * weights).conj().T
        partners = orbitals.combine(pull @ mixture.conj().T)
        if self.orthogonal:  # the derivative of O^(-1/2), in the eigenvectors of O
            vectors, roots = atomic.vectors, atomic.roots
            inner = vectors.conj().T @ projections @ pull @ vectors[self.rows]
            inner = -(inner + inner.conj().T) / (np.outer(roots, roots) * np.add.outer(roots, roots))
            atomic.functions.combine(vectors @ inner @ vectors.conj().T, partners, add=True)
        return partners

    def contribution(self, electrons: Electrons) -> Contribution:
        energy, potential = self.potential(electrons.density)
        assert potential.matrices is not None
        forces, stress = np.zeros_like(self.grid.structure.positions), np.zeros((3, 3))
        for channel, (orbitals, weights) in electrons.occupied.items():
            atomic = AtomicOrbitals(orbitals.basis, self.species)
            partners = self._partners(atomic, orbitals, weights, self._as_matrix(potential.matrices[channel.spin]))
            atomic.centred.add_derivatives(partial(_next_rows, [partners]), forces, stress)
        return Contribution(energy, self.grid.comm.sum(forces), self.grid.comm.sum(stress))


def _rotated(table: Array, rotation: Array) -> Array:
    matrix = rotation_matrix(table.shape[-1] // 2, rotation)
    return matrix @ table @ matrix.T


def _next_rows(left: list[Orbitals], sites: list[Site], block: Orbitals) -> Orbitals:
    """Take as many functions from the front as a block has."""
    rows, left[0] = left[0][: len(block)], left[0][len(block) :]
    return rows
