"""The atomic orbitals of all atoms, made orthonormal with the least change. Löwdin, J. Chem. Phys. 18, 365 (1950)."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pardft.arrays import Array
from pardft.crystal.structure import Structure
from pardft.linalg.vectors import DOUBLE
from pardft.pseudo.formfactors import FormFactors
from pardft.spaces.planewave.basis import Basis
from pardft.spaces.planewave.centred import CentredFunctions
from pardft.spaces.planewave.orbitals import Orbitals
from pardft.spaces.planewave.overlap import Overlap

_DEPENDENT = 1e-10


class AtomicShell(NamedTuple):
    atom: int
    place: int  # among the shells of that atom
    l: int
    label: str  # such as 3d
    occupation: float  # in the free atom
    rows: slice  # of its 2l + 1 functions, among those of all atoms


def atomic_shells(structure: Structure, species: Mapping[str, FormFactors]) -> list[AtomicShell]:
    """In the order of `CentredFunctions`: by species, atom and l."""
    shells, first = [], 0
    for label, factors in species.items():
        for atom in structure.atoms_of[label]:
            for index, shell in enumerate(factors.atomic_shells):
                rows = slice(first, first + 2 * shell.l + 1)
                first = rows.stop
                shells.append(AtomicShell(int(atom), index, shell.l, shell.label, shell.occupation, rows))
    return shells


class AtomicOrbitals:
    """The functions φ at one k-point, Sφ, and the eigenvalues and eigenvectors of their overlap O = ⟨φ|S|φ⟩."""

    def __init__(self, basis: Basis, species: Mapping[str, FormFactors], overlap_operator: Overlap) -> None:
        self.centred = CentredFunctions(basis, {label: factors.orbitals for label, factors in species.items()})
        self.functions, first = Orbitals.empty(basis, len(self.centred), DOUBLE), 0
        for _, block in self.centred.each_block(DOUBLE):
            self.functions[first : first + len(block)] = block
            first += len(block)
        self.overlapped = overlap_operator(self.functions)
        overlap = self.functions.inner(self.overlapped)
        values, self.vectors = basis.comm.decide(lambda: np.linalg.eigh(overlap))
        self.roots = np.sqrt(np.where(values > _DEPENDENT, values, np.inf))

    @property
    def inverse_root(self) -> Array:
        """O^(-1/2), whose columns combine the φ into Löwdin's functions."""
        return (self.vectors / self.roots) @ self.vectors.conj().T

    def shares(self, orbitals: Orbitals, shells: list[AtomicShell]) -> Array:
        """The part (bands, shells) of each orbital that lies in each shell of Löwdin's functions."""
        projections = self.inverse_root @ self.overlapped.inner(orbitals.astype(DOUBLE))
        return np.add.reduceat(np.abs(projections) ** 2, [shell.rows.start for shell in shells]).T
