"""The labels of modes, against the textbooks' decompositions, and the long-range forces in a sheet."""

from collections import Counter

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule, mx2
from ase.lattice.hexagonal import Graphite
from ase.neighborlist import neighbor_list
from ase.spacegroup import crystal
from scipy.spatial.transform import Rotation

from pardft.analysis.phonons.dispersion import Interpolation
from pardft.analysis.phonons.labels import label_modes
from pardft.analysis.phonons.modes import Vibrating
from pardft.analysis.phonons.sheets import PolarSheet
from pardft.crystal.freedom import Freedom
from pardft.crystal.structure import Structure
from pardft.units import ANGSTROM


def labelled(atoms, field=(0, 0, 0)):
    """With springs between all atoms, along and across their lines."""
    count, constants = len(atoms), np.zeros((len(atoms), len(atoms), 3, 3))
    for i, j, vector in zip(*neighbor_list("ijD", atoms, 6.01), strict=True):
        spring = np.exp(-np.linalg.norm(vector)) * (np.outer(vector, vector) + 0.3 * np.eye(3))
        constants[i, j] -= spring
        constants[i, i] += spring
    cell = atoms.cell.array if atoms.pbc.any() else 20 * np.eye(3)
    structure = Structure(cell * ANGSTROM, tuple(atoms.symbols), atoms.positions * ANGSTROM, tuple(atoms.pbc.tolist()))
    vibrating = Vibrating(structure, atoms.get_masses(), Freedom(np.tile(np.eye(3), (count, 1, 1)), None))
    modes = vibrating.normal_modes(constants.transpose(0, 2, 1, 3).reshape(3 * count, -1), True)
    return label_modes(vibrating, modes, np.zeros(count), np.array(field, float))


def sheet(atoms):
    atoms.pbc = True, True, False
    return atoms


RUTILE = crystal("TiO", [[0, 0, 0], [0.305, 0.305, 0]], spacegroup=136, cellpar=[4.6, 4.6, 2.96, 90, 90, 90])
PEROVSKITE = crystal("SrTiO", [[0, 0, 0], [0.5] * 3, [0.5, 0.5, 0]], spacegroup=221, cellpar=[3.9] * 3 + [90] * 3)
QUARTZ = crystal(
    "SiO", [[0.47, 0, 2 / 3], [0.414, 0.268, 0.785]], spacegroup=154, cellpar=[4.91, 4.91, 5.41, 90, 90, 120]
)
SF6 = Atoms("SF6", [[0, 0, 0], *(1.56 * np.eye(3)), *(-1.56 * np.eye(3))])
CASES = {
    "H2O": (molecule("H2O"), "C2v", "2A1 B2"),
    "NH3": (molecule("NH3"), "C3v", "2A1 2E"),
    "CH4": (molecule("CH4"), "Td", "A1 E 2T2"),
    "CO2": (molecule("CO2"), "D∞h", "Σg Σu Πu"),
    "C2H4": (molecule("C2H4"), "D2h", "3Ag Au 2B1u B2g 2B2u 2B3g B3u"),
    "C2H6": (molecule("C2H6"), "D3d", "3A1g A1u 2A2u 3Eg 3Eu"),
    "allene": (molecule("C3H4_D2d"), "D2d", "3A1 B1 3B2 4E"),
    "BF3": (molecule("BF3"), "D3h", "A1' A2'' 2E'"),
    "C6H6": (molecule("C6H6"), "D6h", "2A1g A2g A2u 2B1u 2B2g 2B2u E1g 3E1u 4E2g 2E2u"),
    "SF6": (SF6, "Oh", "A1g Eg 2T1u T2g T2u"),
    "diamond": (bulk("Si"), "Oh", "T2g"),
    "wurtzite": (bulk("ZnO", "wurtzite", 3.25, c=5.2, u=0.38), "C6v", "A1 2B1 E1 2E2"),
    "graphite": (Graphite("C", latticeconstant={"a": 2.46, "c": 6.7}), "D6h", "A2u 2B1g E1u 2E2g"),
    "MoS2": (sheet(mx2(vacuum=6)), "D3h", "A1' A2'' E' E''"),
    "rutile": (RUTILE, "D4h", "A1g A2g A2u B1g 2B1u B2g Eg 3Eu"),
    "perovskite": (PEROVSKITE, "Oh", "3T1u T2u"),
    "quartz": (QUARTZ, "D3", "4A1 4A2 8E"),
}


@pytest.mark.parametrize("name", CASES)
def test_the_modes_have_the_known_symmetries_however_the_atoms_are_turned(name):
    atoms, group, expected = CASES[name]
    atoms, turn = atoms.copy(), Rotation.random(random_state=1).as_matrix()
    atoms.positions, atoms.cell = atoms.positions @ turn, atoms.cell @ turn
    found = labelled(atoms)
    counts = Counter(label for label in found.labels if label not in ("rigid", "acoustic"))
    sets = {label: count / {"E": 2, "Π": 2, "T": 3}.get(label[0], 1) for label, count in counts.items()}
    assert found.point_group == group
    assert sorted(f"{count:g}{label}".removeprefix("1") for label, count in sets.items()) == sorted(expected.split())


def test_activities_isotopes_fields_and_larger_cells():
    found = labelled(SF6)
    activities = {"A1g": "Raman", "T1u": "infrared", "T2u": "silent"}
    assert activities.items() <= dict(zip(found.labels, found.activities, strict=True)).items()
    assert labelled(SF6, field=(0, 0, 0.01)).point_group == "C4v"
    heavy = molecule("CH4")
    heavy.set_masses([12, 2, 1, 1, 1])
    assert labelled(heavy).point_group == "C3v"
    assert Counter(labelled(bulk("Si", cubic=True)).labels) == {"acoustic": 3, "T2g": 3, "folded": 18}


def test_the_long_range_forces_of_a_sheet_are_those_of_its_dipoles():
    """A plane of dipoles has 2π/Ω (q·Z)² / q(1 + 2παq) within it, and -2π/Ω qZ² across."""
    structure = Structure(np.diag([5.0, 6, 30]), ("B",), np.zeros((1, 3)), (True, True, False))
    sheet, step = PolarSheet(np.diag([20.0, 20, 0]), np.diag([2, 2, 0.5])[None]), 1e-4
    near, at_gamma = sheet.constants(structure, np.array([[step, 0, 0], [0, 0, 0]]))
    q = 2 * np.pi * step / 5
    expected = 2 * np.pi / 30 * q * np.diag([4 / (1 + 2 * np.pi * 20 / 30 * q), 0, -0.25])
    assert near - at_gamma == pytest.approx(expected, abs=1e-3 * expected.max())


def test_a_polar_sheet_with_a_fixed_atom_keeps_the_frequencies_of_its_grid():
    structure = Structure(np.diag([5.0, 6, 30]), ("B", "N"), np.array([[0, 0, 0], [2.5, 3, 0]]), (True, True, False))
    atoms = Vibrating(structure, np.array([2e4, 2.5e4]), Freedom.without([list(np.eye(3)), []]))
    polar = PolarSheet(np.diag([20.0, 20, 0]), np.multiply.outer([1, -1], np.diag([2, 2, 0.5])))
    points, springs = np.array([[0, 0, 0], [0.5, 0, 0]]), np.array([0.1, 0.2, 0.3])
    matrices = np.array([np.diag(np.tile(springs, 2)) + 0j] * 2)
    frequencies, _ = Interpolation(atoms, ["B", "N"], (2, 1, 1), points, matrices, polar).modes(points)
    assert frequencies == pytest.approx(np.sqrt([springs, springs] / atoms.masses[1]), rel=1e-6)
