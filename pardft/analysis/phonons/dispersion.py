"""From force constants on a grid of q to the dispersion, by phonopy, and on to sums over the zone."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from pardft.analysis.phonons.gamma import Polar
from pardft.analysis.phonons.harmonic import density_of_states, thermodynamics
from pardft.analysis.phonons.modes import Vibrating
from pardft.analysis.phonons.sheets import PolarSheet
from pardft.arrays import Array
from pardft.crystal.kpoints import KPoints, grid_for_spacing, irreducible, monkhorst_pack, stars
from pardft.crystal.paths import KPath, PathAxis
from pardft.crystal.structure import Structure
from pardft.crystal.symmetry import Symmetry
from pardft.crystal.tetrahedra import LINEAR, Tetrahedra
from pardft.storage.records import INLINE, Result
from pardft.units import ANGSTROM, DALTON, EV, KELVIN, WAVENUMBER

_MESH_SPACING = 0.07 / ANGSTROM  # at which the free energy has settled to about 0.1 meV an atom
_TEMPERATURES = np.arange(0, 1001, 10.0)  # K
_MATRIX_BLOCKS_AT_ONCE = 20_000  # of 3 × 3, which bounds phonopy's memory


@dataclass
class Dispersion(Result):
    path: Annotated[PathAxis, INLINE]
    qpoints: Array
    frequencies: Annotated[Array, WAVENUMBER]
    projections: dict[str, Array] | None = None  # each species' share of each mode, if there are several


@dataclass
class PhononDos(Result):
    frequencies: Annotated[Array, WAVENUMBER]
    total: Annotated[Array, 1 / WAVENUMBER]
    by_atom: Annotated[Array, 1 / WAVENUMBER]  # (atoms, frequencies)


@dataclass
class Thermal(Result):
    """Of one cell."""

    temperatures: Array  # K
    free_energies: Annotated[Array, EV]
    entropies: Annotated[Array, EV / KELVIN]
    heat_capacities: Annotated[Array, EV / KELVIN]


def interpolation_bytes(structure: Structure, grid: tuple[int, ...]) -> float:
    """The force constants in their several forms, and the tetrahedra of the mesh."""
    constants = 9 * len(structure.species) ** 2 * prod(grid)
    return 100 * constants + 25e6 + 1500 * prod(grid_for_spacing(structure, _MESH_SPACING))


def _from_both_sides(path: KPath) -> KPath:
    """With Gamma as two limits, one from each neighbour: the longitudinal modes depend on the direction."""
    points: list[Array] = []
    distances, labels = [], {}
    for index, point in enumerate(path.points):
        neighbours = [n for n in (index - 1, index + 1) if 0 <= n < len(path.points)]
        sides = [n for n in neighbours if path.distances[n] != path.distances[index]]
        at_gamma = np.abs(point - np.round(point)).max() < 1e-9
        if index in path.labels:
            labels[len(points)] = path.labels[index]
        for side in sides if at_gamma and sides else [index]:
            points.append(point + 0.01 * (path.points[side] - point))
            distances.append(path.distances[index])
    return KPath(np.array(points), np.array(distances), labels)


class Interpolation:
    """Frequencies at any wave vector, from the `matrices` C at all `points` of a grid."""

    def __init__(
        self,
        atoms: Vibrating,
        elements: list[str],
        grid: tuple[int, ...],
        points: Array,
        matrices: Array,
        polar: Polar | PolarSheet | None,
    ) -> None:
        from phonopy import Phonopy
        from phonopy.structure.atoms import PhonopyAtoms

        structure, moving = atoms.structure.in_one_piece(), atoms.moving
        # Phonopy needs a right-handed cell. Times this sign, the vectors make one, with the same atoms and waves.
        self.atoms, self._hand = atoms, float(np.sign(np.linalg.det(structure.cell)))
        cell = PhonopyAtoms(
            np.array(elements)[moving].tolist(),
            cell=self._hand * structure.cell / ANGSTROM,
            scaled_positions=self._hand * structure.fractional[moving],
            masses=atoms.masses[moving] / DALTON,
        )
        # Atoms of one element may differ in label or moment, so the symmetry that phonopy would find may be too high.
        self._phonopy: Any = Phonopy(cell, np.diag(grid), np.eye(3), is_symmetry=False)
        coordinates = np.repeat(moving, 3)
        constants = self._in_real_space(grid, self._hand * points, matrices[:, coordinates][:, :, coordinates])
        self._phonopy.force_constants = constants * ANGSTROM**2 / EV
        if moving.all():  # else the fixed atoms hold the others, and there is no sum rule
            self._phonopy.symmetrize_force_constants(level=3, show_drift=False)
        polar = polar if polar and np.abs(polar.born).max() > 1e-3 else None
        self.polar = polar
        self._is_split, self._sheet = isinstance(polar, Polar), polar if isinstance(polar, PolarSheet) else None
        self._whole_constants, self._coordinates = self._phonopy.force_constants, coordinates
        if self._sheet:
            self._phonopy.force_constants = self._whole_constants - ANGSTROM**2 / EV * self._in_real_space(
                grid, self._hand * points, self._long_range(points)
            )
        if isinstance(polar, Polar):
            factor = 1 / (EV * ANGSTROM)
            self._phonopy.nac_params = {"dielectric": polar.dielectric, "born": polar.born[moving], "factor": factor}

    def _long_range(self, points: Array) -> Array:
        assert self._sheet is not None
        constants = self._sheet.constants(self.atoms.structure.in_one_piece(), points)
        return constants[:, self._coordinates][:, :, self._coordinates]

    def _in_real_space(self, grid: tuple[int, ...], points: Array, matrices: Array) -> Array:
        """(atoms, the atoms of phonopy's supercell, 3, 3)"""
        places, primitive = self._phonopy.supercell.scaled_positions * grid, self._phonopy.primitive
        home, kinds = primitive.p2s_map, [primitive.p2p_map[first] for first in primitive.s2p_map]
        constants = np.zeros((len(home), len(places), 3, 3))
        for q, matrix in zip(points, matrices.reshape(len(points), len(home), 3, len(home), 3), strict=True):
            phases = np.exp(-2j * np.pi * (places - places[home, None]) @ q)
            constants += (matrix.swapaxes(1, 2)[:, kinds] * phases[:, :, None, None]).real / len(points)
        return constants

    def save(self, path: Path) -> None:
        """In phonopy's own format, which has no long-range term for a sheet: the constants then include it."""
        short_range, self._phonopy.force_constants = self._phonopy.force_constants, self._whole_constants
        self._phonopy.save(path, settings={"force_constants": True})
        self._phonopy.force_constants = short_range

    def _eigenpairs(self, points: Array) -> Iterator[tuple[Array, Array]]:
        """Frequencies and unit vectors (points, the moving atoms' coordinates, modes), some points at a time."""
        roots = np.repeat(np.sqrt(self.atoms.masses), 3)[self._coordinates]
        at_once = max(_MATRIX_BLOCKS_AT_ONCE // self.atoms.moving.sum() ** 2, 1)
        for some in (points[first : first + at_once] for first in range(0, len(points), at_once)):
            self._phonopy.run_qpoints(self._hand * some, with_dynamical_matrices=True)
            matrices = np.array(self._phonopy.qpoints.dynamical_matrices) * (EV / ANGSTROM**2 / DALTON)
            if self._sheet:
                matrices += self._long_range(some) / np.outer(roots, roots)
            squares, vectors = np.linalg.eigh(matrices)
            yield np.sign(squares) * np.sqrt(np.abs(squares)), vectors

    def modes(self, points: Array) -> tuple[Array, Array]:
        """The frequencies (points, modes), and the share (points, modes, atoms) that each atom has of their energy."""
        found = [(f, (np.abs(v.mT) ** 2).reshape(*f.shape, -1, 3).sum(axis=3)) for f, v in self._eigenpairs(points)]
        frequencies, of_the_moving = map(np.concatenate, zip(*found, strict=True))
        shares = np.zeros((*frequencies.shape, len(self.atoms.moving)))
        shares[..., self.atoms.moving] = of_the_moving
        return frequencies, shares

    def displacements(self, points: Array) -> tuple[Array, Array]:
        """The frequencies, and the vectors over √mass (points, 3N, modes) of the atoms in the cell at the origin."""
        frequencies, vectors = map(np.concatenate, zip(*self._eigenpairs(points), strict=True))
        phases = np.exp(2j * np.pi * points @ self.atoms.structure.fractional.T) / np.sqrt(self.atoms.masses)
        return frequencies, vectors * np.repeat(phases, 3, axis=1)[..., None]

    def along(self, path: KPath) -> Dispersion:
        path = _from_both_sides(path) if self._is_split else path
        frequencies, shares = self.modes(path.points)
        atoms_of = self.atoms.structure.atoms_of
        by_species = {label: shares[..., atoms].sum(axis=2).round(4) for label, atoms in atoms_of.items()}
        return Dispersion(PathAxis.of(path), path.points, frequencies, by_species if len(atoms_of) > 1 else None)

    def _mesh(self, symmetry: Symmetry) -> tuple[KPoints, Tetrahedra | None]:
        """Irreducible wave vectors. Gamma is left out where the counts are even."""
        structure = self.atoms.structure
        grid = grid_for_spacing(structure, _MESH_SPACING)
        mesh = monkhorst_pack(grid, tuple(0.0 if count % 2 else 0.5 for count in grid))
        rotations = symmetry.on_k
        if not all(structure.periodic) or max(grid) == 1:
            return irreducible(mesh, rotations), None
        return irreducible(mesh, rotations), Tetrahedra(LINEAR, structure.reciprocal, grid, stars(mesh, rotations))

    def over_the_zone(self, symmetry: Symmetry) -> tuple[PhononDos, Thermal]:
        structure, masses = self.atoms.structure, self.atoms.masses
        if not all(np.allclose(masses[op.images(structure)], masses) for op in symmetry.spatial_operations()):
            symmetry = Symmetry.none()
        mesh, tetrahedra = self._mesh(symmetry)
        frequencies, shares = self.modes(mesh.points)
        middles, by_atom = density_of_states(frequencies, shares, mesh.weights, tetrahedra)
        dos = PhononDos(middles, by_atom.sum(axis=0), symmetry.average_on_atoms(structure, by_atom))
        return dos, Thermal(_TEMPERATURES, *thermodynamics(frequencies, mesh.weights, _TEMPERATURES * KELVIN))
