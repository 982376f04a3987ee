"""What ultrasoft and PAW data add to perturbation theory.

The atoms' density matrices ρ_ij respond beside the density, and D beside the potential. Dal Corso, Phys. Rev. B 64,
235118 (2001), and Phys. Rev. B 81, 075123 (2010). Matrices have the shape (..., components, entries).
"""

from functools import cached_property
from itertools import product

import numpy as np

from pardft.arrays import Array
from pardft.linalg.vectors import SINGLE
from pardft.methods.grid.terms.term import Electrons
from pardft.methods.grid.terms.ultrasoft import Charges, UltrasoftPseudopotential
from pardft.model.spin import sum_and_difference
from pardft.response.patterns import SmallGroup, atom_phases
from pardft.response.sternheimer import Sternheimer
from pardft.spaces.orbitals import Orbitals
from pardft.spaces.planewave import displacements
from pardft.spaces.planewave.centred import Site
from pardft.spaces.projectors import Separable
from pardft.states.velocity import augmented_positions, projected_positions
from pardft.timing import timed


class AugmentedResponse:
    def __init__(
        self, term: UltrasoftPseudopotential, group: SmallGroup, electrons: Electrons, equations: list[Sternheimer]
    ) -> None:
        self.system, self.matrices, self.group, self.waves = term.system, term.matrices, group, group.waves
        self.charges, self.owners = Charges(term.matrices, self.waves), term.matrices.owners
        self._images = term.matrices.images(group.operations)
        self.unperturbed = electrons.density.matrices(term.matrices.name)
        # ∫ V Q, as Q moves along one axis and along two.
        local, along = electrons.potential.field.coefficients, 1j * term.system.grid.vectors[:, None]
        self._slopes = term.charges.integrals(along * local)
        second = np.array([term.charges.integrals(along * axis * local) for axis in along])
        self._curvature = self.matrices.on_atoms((second * self.unperturbed).sum(axis=2))
        self._projections = {equation: self._project(equation.orbitals) for equation in equations}

    def _project(self, orbitals: Orbitals) -> dict[str, Array]:
        """⟨β|ψ⟩ (atoms, i, bands) by species."""
        projectors = self.system.projectors(orbitals.basis)
        return projectors.by_species(projectors.project(orbitals))

    def _products(self, left: dict[str, Array], right: dict[str, Array]) -> Array:
        """Σ_bands (left_i* right_j + left_j* right_i) (..., entries), for right (..., atoms, j, bands)."""
        tables = {label: left[label].conj() @ right[label].mT for label in self.matrices.atoms}
        return self.matrices.joined({label: table + table.mT for label, table in tables.items()})

    @cached_property
    def _moved(self) -> Array:
        """∂ρ/∂τ (3, components, entries) at fixed orbitals, summed over the irreducible k-points alone."""
        total = np.zeros((self.system.model.spin.channels, 3, self.matrices.entries))
        for equation, projections in self._projections.items():
            weighted = {label: rows * equation.weight * equation.fractions for label, rows in projections.items()}
            for axis, slope in enumerate(equation.orbitals.gradient()):
                total[equation.spin, axis] += self._products(weighted, self._project(slope)).real
        return sum_and_difference(self.system.space.ranks.k.sum(total)).swapaxes(0, 1)

    def _along(self, tensors: Array, moves: Array) -> Array:
        """Derivatives (3, components, entries) times each entry's own displacement, from moves (..., atoms, 3)."""
        return np.einsum("ace,...ea->...ce", tensors, moves[..., self.owners, :])

    def _charge(self, sites: list[Site], projections: Array) -> Array:
        return np.concatenate([self.system.species[site.species].overlap @ projections[site.rows] for site in sites])

    def displaced_overlap(self, equation: Sternheimer, moves: Array) -> Orbitals:
        """δS ψ for each set of displacements."""
        at_k, at_kq = self.system.projectors(equation.orbitals.basis), self.system.projectors(equation.basis)
        return displacements.displaced(at_k, at_kq, self._charge, equation.orbitals, moves)

    def potentials(self, local: Array, moves: Array) -> Array:
        """δD for changes of the local potential (perturbations, components, waves), and as the charges move."""
        return self.charges.integrals(local) + self._along(self._slopes, moves)

    @timed("augmentation")
    def add_action(self, equation: Sternheimer, potentials: Array, applied: Orbitals) -> None:
        """Add Σ |β⟩ δD ⟨β|ψ⟩, for δD (perturbations, entries) of the equation's spin."""
        changes, rows = self.matrices.by_species(potentials), []
        for label, projections in self._projections[equation].items():
            atoms, size, bands = projections.shape
            table = (
                changes[label] @ projections if label in changes else np.zeros((len(potentials), atoms, size, bands))
            )
            rows.append(table.transpose(1, 2, 0, 3).reshape(atoms * size, -1))
        assert isinstance(equation.hamiltonian.augmented, Separable)
        equation.hamiltonian.augmented.projectors.expand(np.concatenate(rows), applied)

    @timed("augmentation")
    def density_matrices(self, moves: Array) -> Array:
        """δρ for each set of displacements, from the irreducible k-points alone. Collective."""
        total = np.zeros((self.system.model.spin.channels, len(moves), self.matrices.entries), complex)
        for equation, projections in self._projections.items():
            assert isinstance(equation.hamiltonian.augmented, Separable)
            rows = equation.hamiltonian.augmented.projectors.project(equation.changes)
            by_move = rows.reshape(len(rows), len(moves), len(equation.orbitals))
            tables = self.system.projectors(equation.orbitals.basis).by_species(by_move)
            changes = {label: table.transpose(2, 0, 1, 3) for label, table in tables.items()}
            total[equation.spin] += equation.weight * self._products(projections, changes)
        of_orbitals = sum_and_difference(self.system.space.ranks.k.sum(total)).swapaxes(0, 1)
        return of_orbitals + self._along(self._moved, moves)

    @timed("symmetry")
    def completed(self, mixing: list[Array], matrices: Array) -> Array:
        """As `SmallGroup.complete_fields`."""
        total, structure, q = 0 * matrices, self.system.model.structure, self.waves.q
        for operation, moves, mixture in zip(self.group.operations, self._images, mixing, strict=True):
            phases = atom_phases(structure, operation, q, q)[self.owners]
            phased = (matrices.conj() if operation.reverses_time else matrices) * phases
            total += np.tensordot(mixture, self.matrices.image(phased, moves), 1)
        return total

    def carried_charges(self, moves: Array) -> Array:
        """The change (perturbations, components, waves) of the density as the unperturbed charges move."""
        own = moves[:, self.owners].transpose(2, 0, 1)[:, :, None] * self.unperturbed
        return -1j * np.einsum("an,apcn->pcn", self.waves.vectors, [self.fields(along) for along in own])

    def fields(self, matrices: Array) -> Array:
        """Σ δρ_ij Q_ij (perturbations, components, waves)."""
        fields = self.charges.field(matrices.reshape(-1, self.matrices.entries))
        return fields.reshape(*matrices.shape[:2], len(self.waves))

    def gradient(self, local: Array, matrices: Array, moves: Array) -> Array:
        """The change (atoms, 3) of the derivative of ∫ V Σ ρ Q by the position of Q, for one perturbation."""
        slopes = self.charges.integrals(1j * self.waves.vectors[:, None] * local)
        first_order = self.matrices.on_atoms((slopes * self.unperturbed + self._slopes * matrices).sum(axis=1)).T
        return first_order + np.einsum("abs,sb->sa", self._curvature, moves)

    def potential_gradient(self, potentials: Array) -> Array:
        """δD ∂ρ/∂τ (perturbations, atoms, 3), from the irreducible k-points alone."""
        return self.matrices.on_atoms(np.einsum("pce,ace->pae", potentials, self._moved)).swapaxes(1, 2)

    def orbital_gradient(self, equation: Sternheimer) -> Array:
        """-2 Σ ⟨∂S/∂u ψ|ξ⟩ (perturbations, atoms, 3)."""
        assert equation.xi is not None
        at_k, at_kq = self.system.projectors(equation.orbitals.basis), self.system.projectors(equation.basis)
        return -displacements.gradient(at_k, at_kq, self._charge, equation.orbitals, equation.xi)

    def positions(self, equation: Sternheimer, slopes: Orbitals) -> tuple[Orbitals, Orbitals]:
        """For a field, from ∂ψ/∂k outside the filled bands: r ψ as it acts on the empty bands, and its ξ.

        Between filled bands r is not periodic. That part of ξ is in `field_gradient`.
        """
        added = Orbitals.joined(augmented_positions(self.system, equation.orbitals)).astype(SINGLE)
        xi = equation.known.combine(equation.project_source(added) / 2)
        xi.add(slopes.times(np.array(-0.5j)))
        added.add(equation.hamiltonian.overlap(slopes).times(np.array(1j)))
        return added, xi

    def field_gradient(self, equation: Sternheimer) -> Array:
        """What the field does to the charges within each atom: (3, atoms, 3), by field and displacement."""
        orbitals, total = equation.orbitals, np.zeros((3, len(self.system.model.structure.species), 3))
        by_species, plain = self.system.projectors(orbitals.basis).by_species, self._projections[equation]
        positions = projected_positions(self.system, orbitals)
        for axis, slope in enumerate(orbitals.gradient()):
            moved, moved_positions = self._project(slope), projected_positions(self.system, slope)
            for field, (label, multipoles) in product(range(3), self.matrices.multipoles.items()):
                p = plain[label]
                r = by_species(positions[field])[label]
                moved_r = by_species(moved_positions[field])[label]
                each = moved[label].conj() * (2 * multipoles.dipoles[field] @ p - multipoles.overlap @ r)
                each -= p.conj() * (multipoles.overlap @ moved_r)
                total[field, self.matrices.atoms[label], axis] = each.real.sum(axis=(1, 2))
        return total
