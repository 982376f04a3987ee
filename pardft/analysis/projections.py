"""The shares that orbitals have in Löwdin's functions, by shell, by atom or by m: for fat bands and the PDOS."""

from functools import cached_property

import numpy as np

from pardft.arrays import Array
from pardft.maths.harmonics import rotation_matrix
from pardft.methods.grid.system import System
from pardft.model.model import Model
from pardft.pseudo.atom import labelled_orbitals
from pardft.spaces.planewave.lowdin import atomic_shells
from pardft.spaces.planewave.orbitals import Orbitals

KINDS = ("shells", "atoms", "orbitals")
_HARMONICS = (
    [""],
    ["_y", "_z", "_x"],
    ["_xy", "_yz", "_z²", "_xz", "_x²-y²"],
    ["_y(3x²-y²)", "_xyz", "_yz²", "_z³", "_xz²", "_z(x²-y²)", "_x(x²-3y²)"],
)


def column_count(model: Model, kind: str) -> int:
    """At most."""
    shells = [shell for label in model.structure.species for shell in labelled_orbitals(model.pseudos[label])]
    return sum(2 * shell.l + 1 if kind == "orbitals" else 1 + model.spin_orbit for shell in shells)


class Projections:
    """Each of the `columns` is an atom with one of its shells; for the kind `orbitals`, with one real harmonic."""

    def __init__(self, system: System, kind: str) -> None:
        self.system, self.kind, structure = system, kind, system.model.structure
        self._shells = atomic_shells(structure, system.species)
        self.columns = [(shell.atom, shell.label) for shell in system.shells]
        if kind == "orbitals":
            self.columns = [(shell.atom, shell.label + name) for shell in self._shells for name in _HARMONICS[shell.l]]
        names = [
            f"{atom + 1} {structure.species[atom]}" if kind == "atoms" else f"{structure.species[atom]} {label}"
            for atom, label in self.columns
        ]
        self.groups = list(dict.fromkeys(names))
        self.grouping = np.equal.outer(names, self.groups).astype(float)  # (columns, groups)

    def shares(self, orbitals: Orbitals) -> Array:
        """(bands, columns). Collective over the pool."""
        atomic = self.system.atomic_orbitals(orbitals.basis)
        if self.kind == "orbitals":
            return (np.abs(atomic.projections(orbitals)) ** 2).sum(axis=1).T
        return atomic.shares(orbitals, self.system.shells)

    @cached_property
    def _turns(self) -> list[tuple[Array, Array, Array]]:
        """For each l: the rows (shells, m), the operations' matrices, and the shell that each brings to a shell."""
        structure, turns = self.system.model.structure, []
        operations = list(self.system.space.symmetry.spatial_operations(centred=False))
        rotations = np.array([operation.cartesian(structure) for operation in operations])
        origins = [np.argsort(operation.images(structure)) for operation in operations]
        for l in {shell.l for shell in self._shells}:
            shells = [shell for shell in self._shells if shell.l == l]
            number = {(shell.atom, shell.place): index for index, shell in enumerate(shells)}
            sources = [[number[atoms[shell.atom], shell.place] for shell in shells] for atoms in origins]
            rows = np.array([np.arange(shell.rows.start, shell.rows.stop) for shell in shells])
            turns.append((rows, rotation_matrix(l, rotations), np.array(sources)))
        return turns

    def of_the_star(self, projections: Array) -> Array:
        """The shares by m (bands, columns) as the mean over a k-point's images, from Löwdin's `projections`."""
        shares = np.zeros(projections.shape[::2])
        for rows, matrices, sources in self._turns:
            own = projections[rows].reshape(*rows.shape, -1)
            total = sum(np.abs(matrix @ own[source]) ** 2 for matrix, source in zip(matrices, sources, strict=True))
            shares[rows] = np.reshape(total, (*rows.shape, *projections.shape[1:])).sum(axis=2) / len(matrices)
        return shares.T
