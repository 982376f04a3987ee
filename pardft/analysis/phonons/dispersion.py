"""From force constants on a grid of q to the dispersion, by phonopy, and on to sums over the zone."""

from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from pardft.analysis.phonons.gamma import Polar
from pardft.analysis.phonons.harmonic import density_of_states, thermodynamics
from pardft.analysis.phonons.modes import Vibrating
from pardft.arrays import Array
from pardft.crystal.kpoints import KPoints, grid_for_spacing, irreducible, monkhorst_pack, stars
from pardft.crystal.paths import KPath, PathAxis
from pardft.crystal.structure import Structure
from pardft.crystal.symmetry import Symmetry
from pardft.crystal.tetrahedra import LINEAR, Tetrahedra
from pardft.storage.records import INLINE, Result
from pardft.units import ANGSTROM, DALTON, EV, KELVIN, WAVENUMBER

_THZ = 33.35640952 * WAVENUMBER
_MESH_SPACING = 0.07 / ANGSTROM  # at which the free energy has settled to about 0.1 meV an atom
_TEMPERATURES = np.arange(0, 1001, 10.0)  # K
_MATRIX_BLOCKS_AT_ONCE = 20_000  # of 3 × 3, which bounds phonopy's memory


@dataclass
class Dispersion(Result):
    path: Annotated[PathAxis, INLINE]
    qpoints: Array
    frequencies: Annotated[Array, WAVENUMBER]


@dataclass
class PhononDos(Result):
    frequencies: Annotated[Array, WAVENUMBER]
    total: Annotated[Array, 1 / WAVENUMBER]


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
        polar: Polar | None,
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
        self._is_polar = polar is not None and np.abs(polar.born).max() > 1e-3
        if polar and self._is_polar:
            factor = 1 / (EV * ANGSTROM)
            self._phonopy.nac_params = {"dielectric": polar.dielectric, "born": polar.born[moving], "factor": factor}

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
        """In phonopy's own format."""
        self._phonopy.save(path, settings={"force_constants": True})

    def frequencies(self, points: Array) -> Array:
        rows = []
        for some in np.array_split(
            points, 1 + len(points) * len(self._phonopy.primitive) ** 2 // _MATRIX_BLOCKS_AT_ONCE
        ):
            if len(some):
                self._phonopy.run_qpoints(self._hand * some)
                rows.append(self._phonopy.qpoints.frequencies * _THZ)
        return np.vstack(rows)

    def along(self, path: KPath) -> Dispersion:
        path = _from_both_sides(path) if self._is_polar else path
        return Dispersion(PathAxis.of(path), path.points, self.frequencies(path.points))

    def _mesh(self, symmetry: Symmetry) -> tuple[KPoints, Tetrahedra | None]:
        """Irreducible wave vectors. Gamma is left out where the counts are even."""
        structure, masses = self.atoms.structure, self.atoms.masses
        grid = grid_for_spacing(structure, _MESH_SPACING)
        mesh = monkhorst_pack(grid, tuple(0.0 if count % 2 else 0.5 for count in grid))
        keeps_masses = all(np.allclose(masses[op.images(structure)], masses) for op in symmetry.spatial_operations())
        rotations = (symmetry if keeps_masses else Symmetry.none()).on_k
        if not all(structure.periodic) or max(grid) == 1:
            return irreducible(mesh, rotations), None
        return irreducible(mesh, rotations), Tetrahedra(LINEAR, structure.reciprocal, grid, stars(mesh, rotations))

    def over_the_zone(self, symmetry: Symmetry) -> tuple[PhononDos, Thermal]:
        mesh, tetrahedra = self._mesh(symmetry)
        frequencies = self.frequencies(mesh.points)
        dos = PhononDos(*density_of_states(frequencies, mesh.weights, tetrahedra))
        return dos, Thermal(_TEMPERATURES, *thermodynamics(frequencies, mesh.weights, _TEMPERATURES * KELVIN))
