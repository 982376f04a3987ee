"""Force constants of third order, and what they give: lifetimes of phonons, the conduction of heat, and expansion.

The constants are fitted by symfc to supercells in which all atoms are displaced: Seko and Togo, Phys. Rev. B 110,
214302 (2024). The lifetimes are phono3py's: Togo, Chaput and Tanaka, Phys. Rev. B 91, 094306 (2015).
"""

import os
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pardft.analysis.phonons.gamma import Polar
from pardft.analysis.phonons.harmonic import thermodynamics
from pardft.arrays import Array
from pardft.crystal.structure import Structure
from pardft.errors import InputError
from pardft.timing import timed
from pardft.units import ANGSTROM, DALTON, EV, FEMTOSECOND, KELVIN

_TERAHERTZ = 2 * np.pi / (1000 * FEMTOSECOND)  # phono3py's unit, as an angular frequency
_VOIGT = np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2]])
_SMALL_STRAIN = 1e-4


def unknowns(supercell: Structure, kinds: Array, order: int, cutoff: float | None = None) -> int:
    """Roughly, the independent force constants of an order. Atoms of one of the `kinds` are alike."""
    from symfc import Symfc
    from symfc.utils.utils import SymfcAtoms

    atoms = SymfcAtoms(numbers=1 + kinds, scaled_positions=supercell.fractional, cell=supercell.cell / ANGSTROM)
    return int(
        Symfc(atoms, cutoff={order: cutoff / ANGSTROM} if cutoff else None).estimate_basis_size(orders=[order])[order]
    )


class Modes(NamedTuple):
    """At some irreducible wave vectors."""

    qpoints: Array  # Cartesian
    frequencies: Array
    rates: Array  # 1/τ (points, temperatures, modes)
    conductivity: Array  # (points, temperatures, modes, 3, 3), the part of each star


class Strained(NamedTuple):
    """One of the strains that span those which keep the symmetry, and the slopes along it."""

    strain: Array
    stress: Array
    forces: Array  # in the cell
    displaced: Array  # those in supercells with displaced atoms


class Anharmonic:
    def __init__(
        self,
        structure: Structure,
        supercell: Structure,
        elements: list[str],
        kinds: Array,
        masses: Array,
        tolerance: float,
    ) -> None:
        """The `supercell` has its atoms cell after cell."""
        os.environ.setdefault("RAYON_NUM_THREADS", "1")  # the ranks fill the cores
        from phono3py import Phono3py
        from phonopy.structure.atoms import PhonopyAtoms

        self.structure, hand = structure, np.sign(np.linalg.det(structure.cell))
        are_plain = len(set(kinds.tolist())) == len(set(elements))  # else false moments keep them apart
        cell = PhonopyAtoms(
            elements,
            cell=hand * structure.cell / ANGSTROM,
            scaled_positions=hand * structure.in_one_piece().fractional,
            masses=masses / DALTON,
            magnetic_moments=None if are_plain else 1.0 + kinds,
        )
        sizes = np.rint(supercell.cell @ np.linalg.inv(structure.cell)).astype(int)
        primitive = "auto" if are_plain and all(structure.periodic) else np.eye(3)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "primitive_matrix defaulted")  # although it is asked for
            self._phono3py: Any = Phono3py(cell, sizes, primitive, symprec=tolerance / ANGSTROM)
        offsets = hand * self._phono3py.supercell.scaled_positions[:, None] - supercell.fractional
        self._order = np.abs(offsets - np.round(offsets)).sum(axis=2).argmin(axis=1)  # our atom for each of phono3py's
        self._primitive = self._phono3py.primitive
        self.primitive = Structure(self._primitive.cell * ANGSTROM, (), np.zeros((0, 3)), structure.periodic)

    def _dataset(self, displacements: Array, forces: Array) -> dict[str, Array]:
        return {
            "displacements": np.ascontiguousarray(displacements[:, self._order] / ANGSTROM),
            "forces": np.ascontiguousarray(forces[:, self._order] * ANGSTROM / EV),
        }

    @timed("fitting force constants")
    def fitted(self, displacements: Array, forces: Array, cutoff: float) -> tuple[Array, Array]:
        """The constants of second and third order, in phono3py's form, from arrays (supercells, atoms, 3)."""
        self._phono3py.dataset = self._dataset(displacements, forces)
        try:
            self._phono3py.produce_fc3(
                fc_calculator="symfc", fc_calculator_options=f"|cutoff={cutoff / ANGSTROM}", is_compact_fc=True
            )
        except AssertionError:  # how symfc says that no constant is left
            raise InputError(
                "symmetry leaves no constant of third order; raise heat.cutoff or heat.supercell"
            ) from None
        return self._phono3py.fc2, self._phono3py.fc3

    def take(self, second: Array, third: Array, polar: Polar | None) -> None:
        self._phono3py.fc2, self._phono3py.fc3 = second, third
        if polar:
            born = polar.born[self._order[self._primitive.p2s_map] % len(polar.born)]
            self._phono3py.nac_params = {"dielectric": polar.dielectric, "born": born, "factor": 1 / (EV * ANGSTROM)}

    def misfit(self, displacements: Array, forces: Array) -> float:
        """The relative error of the forces' anharmonic part, if the displacements come with both signs in turn."""
        even = (forces[::2] + forces[1::2])[:, self._order] / 2 * ANGSTROM / EV
        errors = []
        for moves, true in zip(displacements[::2, self._order] / ANGSTROM, even, strict=True):
            for images in self._primitive.atomic_permutations:
                once = np.tensordot(self._phono3py.fc3, moves[images], ([2, 5], [0, 1]))
                errors.append(true[images[self._primitive.p2s_map]] + np.einsum("ijab,jb->ia", once, moves[images]) / 2)
        return float(np.linalg.norm(errors) / np.linalg.norm(even))

    def save(self, folder: Path) -> None:
        from phono3py.file_IO import write_fc2_to_hdf5, write_fc3_to_hdf5

        self._phono3py.save(folder / "phono3py_params.yaml")
        write_fc2_to_hdf5(self._phono3py.fc2, str(folder / "fc2.hdf5"), p2s_map=self._primitive.p2s_map)
        write_fc3_to_hdf5(self._phono3py.fc3, filename=str(folder / "fc3.hdf5"), p2s_map=self._primitive.p2s_map)

    @timed("phonons' lifetimes")
    def sample(self, grid: tuple[int, ...]) -> Array:
        """The numbers of the irreducible points of a grid of the `primitive` cell."""
        from phonopy.phonon.grid import get_ir_grid_points

        self._phono3py.mesh_numbers = list(grid)
        self._phono3py.init_phph_interaction()
        self._phono3py.run_phonon_solver()
        return self._phono3py.grid.grg2bzg[get_ir_grid_points(self._phono3py.grid)[0]]

    @timed("phonons' lifetimes")
    def modes(self, points: Array, temperatures: Array, isotopes: bool, size: float | None) -> Modes:
        """With each mode's relaxation time, and any scattering by natural `isotopes` and in a sample of a `size`."""
        with np.errstate(over="ignore"):  # in its own sum over modes that nothing scatters, which is not used
            self._phono3py.run_thermal_conductivity(
                temperatures=temperatures / KELVIN, grid_points=points, is_isotope=isotopes
            )
        found, speed = self._phono3py.thermal_conductivity, ANGSTROM * _TERAHERTZ / (2 * np.pi)
        rates = 2 * _TERAHERTZ * (found.gamma[0] + (found.gamma_isotope[0] if isotopes else 0))
        rates += np.linalg.norm(found.group_velocities, axis=2) * speed / size if size else 0
        weights = np.divide(found.mode_heat_capacities * EV / KELVIN, rates, out=np.zeros_like(rates), where=rates > 0)
        parts = weights[..., None, None] * found.gv_by_gv[..., _VOIGT] * speed**2 / np.prod(found.mesh_numbers)
        return Modes(
            found.qpoints @ self.primitive.reciprocal,
            found.frequencies * _TERAHERTZ,
            rates.swapaxes(0, 1),
            parts.swapaxes(0, 1) / self.primitive.volume,
        )

    def _harmonic(self) -> Any:
        from phonopy import Phonopy

        own = self._phono3py
        return Phonopy(own.unitcell, own.supercell_matrix, own.primitive_matrix, symprec=own.symmetry.tolerance)

    def _entropies(self, second: Array, grid: tuple[int, ...], temperatures: Array) -> Array:
        """Of the input's cell."""
        phonopy = self._harmonic()
        phonopy.force_constants, phonopy.nac_params = second, self._phono3py.nac_params
        phonopy.run_mesh(list(grid), is_gamma_center=True)
        weights = phonopy.mesh.weights / phonopy.mesh.weights.sum() * self.structure.volume / self.primitive.volume
        return thermodynamics(phonopy.mesh.frequencies * _TERAHERTZ, weights, temperatures).entropies

    def _at_gamma(self) -> Array:
        """The force constants (3N, 3N) of the input's cell."""
        count = len(self.structure.species)
        atoms, whole = self._order % count, np.zeros((count, count, 3, 3))
        for images in self._primitive.atomic_permutations:
            np.add.at(whole, (atoms[images[self._primitive.p2s_map], None], atoms[images]), self._phono3py.fc2)
        return whole.swapaxes(1, 2).reshape(3 * count, -1) * count / len(atoms) * EV / ANGSTROM**2

    @timed("thermal expansion")
    def expansion(
        self, slopes: list[Strained], displacements: Array, grid: tuple[int, ...], temperatures: Array
    ) -> Array:
        """Its tensor (temperatures, 3, 3), in the quasi-harmonic approximation to first order in the strain."""
        strains, stresses, forces, _ = map(np.array, zip(*slopes, strict=True))
        forces = forces.reshape(len(slopes), -1)
        shifts = forces @ np.linalg.pinv(self._at_gamma(), 1e-6, hermitian=True)  # by which the atoms relax
        stiffness = self.structure.volume * np.einsum("iab,jab->ij", strains, stresses) - shifts @ forces.T
        of_entropy, second = [], self._phono3py.fc2
        for own, shift in zip(slopes, shifts.reshape(len(slopes), -1, 3), strict=True):
            phonopy = self._harmonic()
            phonopy.dataset = self._dataset(
                displacements, own.displaced - np.resize(own.forces, displacements.shape[1:])
            )
            phonopy.produce_force_constants(
                fc_calculator="symfc", calculate_full_force_constants=False, show_drift=False
            )
            moves = shift[self._order % len(shift)] / ANGSTROM
            change = phonopy.force_constants + np.tensordot(self._phono3py.fc3, moves, ([2, 5], [0, 1]))
            more, less = (
                self._entropies(second + sign * _SMALL_STRAIN * change, grid, temperatures) for sign in (1, -1)
            )
            of_entropy.append((more - less) / (2 * _SMALL_STRAIN))
        return np.tensordot(np.linalg.solve(stiffness, of_entropy).T, strains, 1)
