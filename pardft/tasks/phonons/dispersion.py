"""From force constants on a grid of q to the dispersion, the density of states and the thermodynamics, by phonopy."""

from pathlib import Path
from typing import Any

import numpy as np

from pardft.arrays import Array
from pardft.crystal.paths import KPath
from pardft.io.results import describe_path
from pardft.io.schema import Table
from pardft.io.tables import write_table
from pardft.tasks.bands import path_of
from pardft.tasks.build import grid_for_spacing
from pardft.tasks.plan import Plan
from pardft.units import ANGSTROM, DALTON, EV

_THZ = 33.35640952  # cm⁻¹
_KJ_PER_MOLE = 1 / 96.48533212  # eV
_MESH_SPACING = 0.07 / ANGSTROM
_SOFTEST = 1.0  # cm⁻¹; lower modes are left out of the thermodynamics


def _phonopy(plan: Plan, masses: Array, grid: tuple[int, ...], points: Array, matrices: Array) -> Any:
    from phonopy import Phonopy
    from phonopy.structure.atoms import PhonopyAtoms

    structure = plan.model.structure.in_one_piece()
    cell = PhonopyAtoms(
        plan.model.elements,
        cell=structure.cell / ANGSTROM,
        scaled_positions=structure.fractional,
        masses=masses / DALTON,
    )
    # Atoms of one element may differ in label or moment, so the symmetry that phonopy would find may be too high.
    phonopy = Phonopy(cell, np.diag(grid), np.eye(3), is_symmetry=False)
    places, home = phonopy.supercell.scaled_positions * grid, phonopy.primitive.p2s_map
    kinds = [phonopy.primitive.p2p_map[first] for first in phonopy.primitive.s2p_map]
    constants = np.zeros((len(home), len(places), 3, 3))
    for q, matrix in zip(points, matrices.reshape(len(points), len(home), 3, len(home), 3), strict=True):
        phases = np.exp(-2j * np.pi * (places - places[home, None]) @ q)
        constants += (matrix.swapaxes(1, 2)[:, kinds] * phases[:, :, None, None]).real / len(points)
    phonopy.force_constants = constants * ANGSTROM**2 / EV
    phonopy.symmetrize_force_constants(level=3, show_drift=False)
    return phonopy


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
        phonopy.nac_params = {"dielectric": polar[0], "born": polar[1], "factor": 1 / (EV * ANGSTROM)}
        path = _from_both_sides(path)
    phonopy.save(folder / "phonopy_params.yaml", settings={"force_constants": True})

    phonopy.run_qpoints(path.points)
    frequencies = phonopy.qpoints.frequencies * _THZ
    mesh = np.array(grid_for_spacing(plan.model.structure, _MESH_SPACING))
    phonopy.run_mesh(mesh, is_gamma_center=False)
    highest = max(phonopy.mesh.frequencies.max(), 0.1)
    phonopy.run_total_dos(None if all(plan.model.structure.periodic) else highest / 100, freq_pitch=highest / 400)
    phonopy.run_thermal_properties(temperatures=np.arange(0, 1001, 10.0), cutoff_frequency=_SOFTEST / _THZ)
    temperatures, free_energies, entropies, capacities = phonopy.thermal_properties.thermal_properties
    thermal = {
        "temperatures": temperatures,
        "free_energies": free_energies * _KJ_PER_MOLE,
        "entropies": entropies * _KJ_PER_MOLE / 1000,
        "heat_capacities": capacities * _KJ_PER_MOLE / 1000,
    }
    dos = {"frequencies": phonopy.total_dos.frequency_points * _THZ, "total": phonopy.total_dos.dos / _THZ}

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
