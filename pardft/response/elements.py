"""The matrix elements g = ⟨k + q|∂H/∂u|k⟩ between electrons, for the displacements u of the atoms.

With augmentation it is ∂H/∂u - ε ∂S/∂u, as in ph.x, but with the mean of the two levels, which keeps it Hermitian.
"""

import numpy as np

from pardft.arrays import Array
from pardft.linalg.vectors import SINGLE
from pardft.methods.grid.system import System
from pardft.response.potentials import Displacing
from pardft.spaces.orbitals import Orbitals
from pardft.timing import timed


class Elements:
    """Between the same number of `orbitals` at each point of a grid, within which H has the matrices `hamiltonians`.

    The system is on this rank alone. `couplings` are each atom's D in the ground state.
    """

    @timed("matrix elements")
    def __init__(self, system: System, orbitals: list[Orbitals], hamiltonians: Array, couplings: list[Array]) -> None:
        self.system, self.orbitals, self.hamiltonians, self.couplings = system, orbitals, hamiltonians, couplings
        self.points, structure = np.array([block.basis.k for block in orbitals]), system.model.structure
        tables: dict[str, list[Array]] = {}
        for block in orbitals:
            projectors = system.projectors(block.basis)
            phases = np.exp(2j * np.pi * structure.fractional @ block.basis.k)
            with_slopes = Orbitals.joined([block, *block.gradient()])
            for label, rows in projectors.by_species(projectors.project(with_slopes)).items():
                tables.setdefault(label, []).append(rows * phases[structure.atoms_of[label], None, None].astype(SINGLE))
        # By atom: ⟨β|ψ⟩ and its derivatives by the atom's position, as (k-points, 4, projectors, orbitals).
        self._projections = {
            int(atom): np.reshape([rows[place] for rows in table], (len(orbitals), -1, 4, len(orbitals[0])))
            .swapaxes(1, 2)
            .copy()
            for label, table in tables.items()
            for place, atom in enumerate(structure.atoms_of[label])
        }

    def _local(self, change: Displacing, targets: Array) -> Array:
        from scipy.fft import ifftn

        count, slabs = len(self.orbitals[0]), {}
        found = np.empty((len(self.orbitals), len(change.box), count, count), SINGLE)
        for k, (block, target) in enumerate(zip(self.orbitals, targets, strict=True)):
            wrap = tuple(np.rint(self.points[k] + change.q - self.points[target]).astype(int)[::-1].tolist())
            if wrap not in slabs:
                slabs[wrap] = ifftn(np.roll(change.box, wrap, (1, 2, 3)), axes=(1, 2, 3)).reshape(len(change.box), -1)
            final, points = self.orbitals[target], block.waves.transform.to_points(block.coefficients)
            applied = np.empty((len(change.box), *final.coefficients.shape), SINGLE)
            for slab, rows in zip(slabs[wrap], applied, strict=True):
                final.waves.transform.from_points(points, slab, rows)
            found[k] = final.coefficients.conj() @ applied.mT
        return found

    def _moved(self, atom: int, matrix: Array, targets: Array) -> Array:
        """The derivatives (k-points, 3, orbitals, orbitals) of Σ |β⟩ matrix ⟨β| on one atom."""
        bras, kets = self._projections[atom][targets].conj().mT, matrix.astype(SINGLE) @ self._projections[atom]
        return bras[:, :1] @ kets[:, 1:] + bras[:, 1:] @ kets[:, :1]

    @timed("matrix elements")
    def at(self, change: Displacing, targets: Array) -> Array:
        """(k-points, 3N, final orbitals, initial ones), given the index of each k + q."""
        found, structure = self._local(change, targets), self.system.model.structure
        found -= change.fermi_shifts[:, None, None] * np.eye(found.shape[2])
        for atom, projections in self._projections.items():
            own, label = found[:, 3 * atom : 3 * atom + 3], structure.species[atom]
            own += self._moved(atom, self.couplings[atom], targets)
            if label in change.matrices:
                overlap = self._moved(atom, self.system.atomic_charges[label], targets)
                own -= (self.hamiltonians[targets, None] @ overlap + overlap @ self.hamiltonians[:, None]) / 2
                screening = change.matrices[label][:, structure.atoms_of[label].tolist().index(atom)].astype(SINGLE)
                found += projections[targets, :1].conj().mT @ (screening @ projections[:, :1])
        return found
