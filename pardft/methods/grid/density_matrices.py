"""The density matrices of the augmented atoms: ρ_ij = Σ f ⟨ψ|β_i⟩⟨β_j|ψ⟩."""

from collections.abc import Mapping
from functools import cached_property, lru_cache
from math import prod

import numpy as np

from pardft.arrays import Array
from pardft.crystal.symmetry import IDENTITY, Operation
from pardft.fields.density import Part
from pardft.fields.field import Field
from pardft.methods.grid.system import System
from pardft.methods.grid.terms.term import DensityPart
from pardft.model.spin import sum_and_difference
from pardft.pseudo.onecentre import hidden_energies, reference_matrix
from pardft.spaces.planewave.orbitals import Channel, Orbitals
from pardft.spaces.planewave.space import occupied
from pardft.timing import timed

_hidden_energies = lru_cache(maxsize=16)(hidden_energies)  # for all geometries of a task


class DensityMatrices(DensityPart):
    """(components, entries): like a field's, the components are the sum and the difference of the spins.

    The entries go by species, atom, i and j. Only the real part counts, since Q_ij is real and symmetric.
    """

    name = "density_matrices"

    def __init__(self, system: System) -> None:
        self.system, structure = system, system.model.structure
        augmented = {label: forms for label, forms in system.species.items() if forms.pseudo.augmentation is not None}
        self.multipoles = {label: forms.multipoles for label, forms in augmented.items()}
        self.atoms = {label: structure.atoms_of[label] for label in augmented}
        self.entries = sum(len(self.atoms[label]) * each.size**2 for label, each in self.multipoles.items())

    def by_species(self, values: Array) -> dict[str, Array]:
        """Views (..., atoms, i, j) of values (..., entries)."""
        views, first = {}, 0
        for label, multipoles in self.multipoles.items():
            shape = len(self.atoms[label]), multipoles.size, multipoles.size
            views[label] = values[..., first : first + prod(shape)].reshape(*values.shape[:-1], *shape)
            first += prod(shape)
        return views

    def joined(self, by_species: Mapping[str, Array]) -> Array:
        """The reverse of `by_species`."""
        tables = [by_species[label] for label in self.multipoles]
        return np.concatenate([table.reshape(*table.shape[:-3], -1) for table in tables], axis=-1)

    @cached_property
    def owners(self) -> Array:
        """The atom of each entry."""
        return np.concatenate([np.repeat(self.atoms[label], each.size**2) for label, each in self.multipoles.items()])

    def on_atoms(self, values: Array) -> Array:
        """The sums (..., all atoms) of each atom's entries."""
        total = np.zeros((*values.shape[:-1], len(self.system.model.structure.species)), values.dtype)
        for label, table in self.by_species(values).items():
            total[..., self.atoms[label]] = table.sum(axis=(-1, -2))
        return total

    def guess(self, density: Field) -> Array:
        """The free atoms', polarised like their densities."""
        model, polarizations = self.system.model, self.system.model.polarizations
        shares = np.array([np.ones(len(model.structure.species)), *([] if polarizations is None else [polarizations])])
        return self.joined(
            {
                label: shares[:, atoms, None, None] * reference_matrix(self.multipoles[label])
                for label, atoms in self.atoms.items()
            }
        )

    @timed("augmentation")
    def measure(self, orbitals: Mapping[Channel, Orbitals], weights: Array) -> Array:
        space = self.system.space
        by_spin = np.zeros((space.spin.channels, self.entries))
        tables = self.by_species(by_spin)
        for channel, (block, own_weights) in occupied(orbitals, weights).items():
            if len(block):
                projectors = self.system.projectors(block.basis)
                projections = projectors.by_species(projectors.project(block))
                for label, table in tables.items():
                    table[channel.spin] += ((projections[label] * own_weights) @ projections[label].conj().mT).real
        return space.ranks.world.broadcast(self.symmetric(sum_and_difference(space.ranks.k.sum(by_spin))))

    def images(self, operations: list[Operation]) -> list[dict[str, tuple[Array, Array]]]:
        """For each operation and species: the place among its atoms to which each goes, and the rotation of i."""
        structure = self.system.model.structure
        rotations = np.array([operation.cartesian(structure) for operation in operations])
        matrices = {label: multipoles.rotation_matrices(rotations) for label, multipoles in self.multipoles.items()}
        moved = [operation.images(structure) for operation in operations]
        return [
            {
                label: (np.searchsorted(atoms, targets[atoms]), matrices[label][index])
                for label, atoms in self.atoms.items()
            }
            for index, targets in enumerate(moved)
        ]

    def image(self, values: Array, moves: dict[str, tuple[Array, Array]]) -> Array:
        """Of values (..., entries) under one of the `images`."""
        result = np.empty_like(values)
        tables = self.by_species(result)
        for label, table in self.by_species(values).items():
            places, rotation = moves[label]
            tables[label][..., places, :, :] = rotation @ table @ rotation.T
        return result

    @cached_property
    def _subgroups(self) -> list[list[dict[str, tuple[Array, Array]]]]:
        symmetry = self.system.space.symmetry
        rotations = list(symmetry.spatial_operations(centred=False))
        centrings = [IDENTITY._replace(translation=shift) for shift in symmetry.centrings]
        return [self.images(operations) for operations in (rotations, centrings) if len(operations) > 1]

    def symmetric(self, part: Part) -> Array:
        values = np.asarray(part)
        for subgroup in self._subgroups:
            total = np.zeros_like(values)
            for (label, table), sums in zip(
                self.by_species(values).items(), self.by_species(total).values(), strict=True
            ):
                for places, rotation in (moves[label] for moves in subgroup):
                    sums[..., places, :, :] += rotation @ table @ rotation.T
            values = total / len(subgroup)
        return values

    def metric(self) -> Array:
        """They show in the density through their augmentation charges, and are weighed by what PAW hides from that."""
        shape = self.system.model.spin.density_components, 1, 1, 1
        return self.joined(
            {
                label: np.tile(_hidden_energies(self.multipoles[label]), shape).repeat(len(atoms), axis=1)
                for label, atoms in self.atoms.items()
            }
        )
