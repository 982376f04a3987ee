"""From force constants on a grid of q to the dispersion, by phonopy, and on to sums over the zone."""

from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from pardft.arrays import Array
from pardft.crystal.harmonic import density_of_states, thermodynamics
from pardft.crystal.kpoints import KPoints, irreducible, monkhorst_pack, stars, with_time_reversal
from pardft.crystal.paths import KPath
from pardft.crystal.symmetry import Symmetry
from pardft.crystal.tetrahedra import LINEAR, Tetrahedra
from pardft.io.results import describe_path
from pardft.io.schema import Table
from pardft.io.tables import write_table
from pardft.tasks.bands import path_of
from pardft.tasks.build import grid_for_spacing
from pardft.tasks.plan import Plan
from pardft.units import ANGSTROM, DALTON, EV, KELVIN, WAVENUMBER

_THZ = 33.35640952  # cm⁻¹
_MESH_SPACING = 0.07 / ANGSTROM
_TEMPERATURES = np.arange(0, 1001, 10.0)  # K
_MATRIX_BLOCKS_AT_ONCE = 20_000  # of 3 × 3, which bounds phonopy's memory


def _handedness(plan: Plan) -> float:
    """Phonopy needs a right-handed cell. Times this sign, the vectors make one, with the same atoms and waves."""
    return float(np.sign(np.linalg.det(plan.model.structure.cell)))


def _phonopy(plan: Plan, masses: Array, grid: tuple[int, ...], points: Array, matrices: Array) -> Any:
    from phonopy import Phonopy
    from phonopy.structure.atoms import PhonopyAtoms

    structure, moving, hand = plan.model.structure.in_one_piece(), plan.freedom.counts > 0, _handedness(plan)
    cell = PhonopyAtoms(
        np.array(plan.model.elements)[moving].tolist(),
        cell=hand * structure.cell / ANGSTROM,
        scaled_positions=hand * structure.fractional[moving],
        masses=masses[moving] / DALTON,
    )
    coordinates = np.repeat(moving, 3)
    points, matrices = hand * points, matrices[:, coordinates][:, :, coordinates]
    # Atoms of one element may differ in label or moment, so the symmetry that phonopy would find may be too high.
    phonopy = Phonopy(cell, np.diag(grid), np.eye(3), is_symmetry=False)
    places, home = phonopy.supercell.scaled_positions * grid, phonopy.primitive.p2s_map
    kinds = [phonopy.primitive.p2p_map[first] for first in phonopy.primitive.s2p_map]
    constants = np.zeros((len(home), len(places), 3, 3))
    for q, matrix in zip(points, matrices.reshape(len(points), len(home), 3, len(home), 3), strict=True):
        phases = np.exp(-2j * np.pi * (places - places[home, None]) @ q)
        constants += (matrix.swapaxes(1, 2)[:, kinds] * phases[:, :, None, None]).real / len(points)
    phonopy.force_constants = constants * ANGSTROM**2 / EV
    if moving.all():  # else the fixed atoms hold the others, and there is no sum rule
        phonopy.symmetrize_force_constants(level=3, show_drift=False)
    return phonopy


def _mesh(plan: Plan, masses: Array) -> tuple[KPoints, Tetrahedra | None]:
    """Irreducible wave vectors for sums over the zone. Gamma is left out where the counts are even."""
    structure, symmetry = plan.model.structure, plan.discretization.symmetry
    grid = grid_for_spacing(structure, _MESH_SPACING)
    mesh = monkhorst_pack(grid, tuple(0.0 if count % 2 else 0.5 for count in grid))
    keeps_masses = all(np.allclose(masses[op.images(structure)], masses) for op in symmetry.operations())
    rotations = with_time_reversal((symmetry if keeps_masses else Symmetry.none()).rotations)
    if not all(structure.periodic) or max(grid) == 1:
        return irreducible(mesh, rotations), None
    return irreducible(mesh, rotations), Tetrahedra(LINEAR, structure.reciprocal, grid, stars(mesh, rotations))


def interpolation_bytes(plan: Plan, grid: tuple[int, ...]) -> float:
    """The force constants in their several forms, and the tetrahedra of the mesh."""
    constants = 9 * len(plan.model.structure.species) ** 2 * prod(grid)
    return 100 * constants + 25e6 + 1500 * prod(grid_for_spacing(plan.model.structure, _MESH_SPACING))


def _frequencies(plan: Plan, phonopy: Any, points: Array) -> Array:
    """In cm⁻¹."""
    rows = []
    for some in np.array_split(points, 1 + len(points) * len(phonopy.primitive) ** 2 // _MATRIX_BLOCKS_AT_ONCE):
        if len(some):
            phonopy.run_qpoints(_handedness(plan) * some)
            rows.append(phonopy.qpoints.frequencies * _THZ)
    return np.vstack(rows)


def _from_both_sides(path: KPath) -> KPath:
    """With Gamma as two limits, one from each neighbour: the longitudinal modes depend on the direction."""
    points: list[Array] = []
    distances, labels = [], {}
    for index, point in enumerate(path.points):
        sides = [
            n
            for n in (index - 1, index + 1)
            if 0 <= n < len(path.points) and path.distances[n] != path.distances[index]
        ]
        at_gamma = np.abs(point - np.round(point)).max() < 1e-9
        if index in path.labels:
            labels[len(points)] = path.labels[index]
        for side in sides if at_gamma and sides else [index]:
            points.append(point + 0.01 * (path.points[side] - point))
            distances.append(path.distances[index])
    return KPath(np.array(points), np.array(distances), labels)


def interpolate(
    plan: Plan,
    masses: Array,
    grid: tuple[int, ...],
    points: Array,
    matrices: Array,
    polar: tuple[Array, Array] | None,
    folder: Path,
) -> Table:
    """`matrices` are C at all `points` of the grid. `polar` is the dielectric tensor with the Born charges."""
    phonopy, path = _phonopy(plan, masses, grid, points, matrices), path_of(plan)
    if polar and np.abs(polar[1]).max() > 1e-3:
        phonopy.nac_params = {
            "dielectric": polar[0],
            "born": polar[1][plan.freedom.counts > 0],
            "factor": 1 / (EV * ANGSTROM),
        }
        path = _from_both_sides(path)
    phonopy.save(folder / "phonopy_params.yaml", settings={"force_constants": True})

    frequencies = _frequencies(plan, phonopy, path.points)
    mesh, tetrahedra = _mesh(plan, masses)
    on_mesh = _frequencies(plan, phonopy, mesh.points) * WAVENUMBER
    free_energies, entropies, capacities = thermodynamics(on_mesh, mesh.weights, _TEMPERATURES * KELVIN)
    thermal = {
        "temperatures": _TEMPERATURES,
        "free_energies": free_energies / EV,
        "entropies": entropies * KELVIN / EV,
        "heat_capacities": capacities * KELVIN / EV,
    }
    middles, states = density_of_states(on_mesh, mesh.weights, tetrahedra)
    dos = {"frequencies": middles / WAVENUMBER, "total": states * WAVENUMBER}

    headings = ["distance (1/Å)", "q1", "q2", "q3", *(f"{mode + 1} (1/cm)" for mode in range(frequencies.shape[1]))]
    write_table(folder / "phonons-dispersion.dat", headings, [path.distances * ANGSTROM, path.points, frequencies])
    write_table(folder / "phonons-dos.dat", ["frequency (1/cm)", "states (cm)"], list(dos.values()))
    headings = ["temperature (K)", "free energy (eV)", "entropy (eV/K)", "heat capacity (eV/K)"]
    write_table(folder / "phonons-thermal.dat", headings, list(thermal.values()))
    return {
        "grid": grid,
        "dispersion": describe_path(path) | {"qpoints": path.points, "frequencies": frequencies},
        "dos": dos,
        "thermal": thermal,
        "zero_point_energy": thermal["free_energies"][0],
    }
