"""No task's result depends on the choice or handedness of the cell, the origin, the order of the atoms, symmetry, or a
restart. Each case is drawn from a seed."""

import numpy as np
import pytest
from support import FCC, SILICON, Case, cut_off, results_in, run_fault, source_of, task

from pardft import NotConverged

# A polar insulator with a threefold axis. The fine grid of the density keeps the egg-box effect small.
CELL = 3.3 * (1 - np.eye(3))
POSITIONS = np.array([[0, 0, 0], [0.9, 0.9, 0.9]])
VELOCITIES = np.array([[1e-4, 0, -2e-4], [-0.002677, 0, 0.005353]])
WAVES = np.array([[0, 0, 0], [0.5, 0, 0.5]]) @ np.linalg.inv(CELL).T
COMMON = {
    "xc": "lda",
    "basis": {"cutoff": "3.5 Ha", "density_cutoff": "40 Ha"},
    "kpoints": {"grid": [2, 2, 2]},
    "occupations": {"smearing": "none"},
    "scf": {"tolerance": 1e-9},
}
SMEARED = {"method": "gaussian", "width": 0.5, "step": 0.25, "grid": [3, 3, 3], "bands": 5}


def distance(results):
    return np.linalg.norm(np.subtract(*results["positions"]))


def phonons(results):
    found = results["phonons"]
    return [found["frequencies"], found["gamma"]["frequencies_along_x"], 100 * np.array(found["dielectric_tensor"])]


def dispersion(results):
    found = results["phonons"]
    return [found["dispersion"]["frequencies"], 1000 * found["zero_point_energy"]]


def cohesive(results):
    return [results["cohesive"]["atomization_energy"]]


# For each: its keys, given the wave vectors and velocities in this cell and order; what must agree; and how well.
TASKS = {
    "scf": (lambda q, v: {}, lambda r: [r["free_energy"], r["stress"], sorted(r["forces"])], 2e-4),
    "relax": (lambda q, v: {"relax": {"force": 0.002}}, lambda r: [r["free_energy"], distance(r)], 2e-3),
    "vc-relax": (
        lambda q, v: {"relax": {"steps": 1}},
        lambda r: [r["relax"]["enthalpies"], r["relax"]["volumes"]],
        1e-3,
    ),
    "md": (
        lambda q, v: {"md": {"steps": 3, "velocities": v}},
        lambda r: [r["md"]["kinetic_energies"], distance(r)],
        1e-4,
    ),
    "bands": (lambda q, v: {"bands": {"points": q, "count": 4}}, lambda r: [r["eigenvalues"], r["band_gap"]], 1e-3),
    "dos": (lambda q, v: {"dos": SMEARED}, lambda r: [r["dos"]["total"], r["dos"]["projected"]["Al 3p"]], 1e-3),
    "optics": (lambda q, v: {"optics": SMEARED}, lambda r: [r["optics"]["dielectric_imaginary"]], 1e-2),
    "eos": (
        lambda q, v: {"eos": {"volumes": [1, 0.9, 1.1, 1.2]}},
        lambda r: [r["eos"]["free_energies_per_atom"]],
        2e-4,
    ),
    "converge": (
        lambda q, v: {"converge": {"cutoffs": [70, 80, 90], "grids": [[1] * 3, [2] * 3]}},
        lambda r: [[row["free_energy_per_atom"] for row in r["converge"][f"{n}_scan"]] for n in ("cutoff", "grid")],
        2e-4,
    ),
    "cohesive": (lambda q, v: {"cohesive": {"box": 5, "atoms": "spherical"}}, cohesive, 1e-3),
    "phonons": (lambda q, v: {"phonons": {"qpoints": q}}, phonons, 1.0),
    "phonons by displacements": (lambda q, v: {"phonons": {"qpoints": q, "method": "displacements"}}, phonons, 1.5),
    "phonons on a grid": (
        lambda q, v: {"phonons": {"grid": [2, 2, 2], "tolerance": 1e-7}, "bands": {"points": q}},
        dispersion,
        1.0,
    ),
    "xrd": (lambda q, v: {}, lambda r: [r["xrd"][key] for key in ("angles", "intensities", "multiplicities")], 1e-6),
}


def table_for(name, matrix, shift=0.0, order=(0, 1)):
    cell, order = matrix @ CELL, list(order)
    structure = {"cell": cell, "species": np.array(["Al", "H"])[order], "positions": (POSITIONS + shift)[order]}
    keys = TASKS[name][0]((WAVES @ cell.T).round(9).tolist(), VELOCITIES[order].tolist())
    return (
        COMMON | keys | {"task": name.split()[0], "structure": {key: part.tolist() for key, part in structure.items()}}
    )


def outcome(name, folder, table, **options):
    try:
        results = task(folder, table, **options)
    except NotConverged:  # a scan or relaxation that is kept short has its numbers all the same
        results = results_in(folder)
    return TASKS[name][1](results)


def left_handed_choice(random):
    """Of lattice vectors, as whole combinations of the old ones."""
    matrix = np.eye(3, dtype=int)[random.permutation(3)]
    row, other = random.choice(3, 2, replace=False)
    matrix[row] -= matrix[other]
    return matrix * -round(np.linalg.det(matrix))


@pytest.mark.parametrize("name", TASKS)
def test_every_description_of_a_crystal_has_the_same_results(name, tmp_path):
    random, plain = np.random.default_rng(list(TASKS).index(name)), table_for(name, np.eye(3))
    expected = outcome(name, tmp_path / "plain", plain)
    other = table_for(name, left_handed_choice(random), random.uniform(-9, 9, 3), (1, 0))
    found = {"another cell, origin and order": outcome(name, tmp_path / "other", other)}
    if name != "xrd":
        without = plain | {"symmetry": {"enabled": False}}
        steps = random.integers(*{"scf": (2, 5), "bands": (7, 10), "vc-relax": (7, 9)}.get(name, (10, 14)))
        cut_off(tmp_path / "cut", without, lambda job: job.steps >= steps)
        found["no symmetry, and a restart"] = outcome(name, tmp_path / "cut", without, restart=True)
    for what, values in found.items():
        for value, reference in zip(values, expected, strict=True):
            assert np.array(value) == pytest.approx(np.array(reference), abs=TASKS[name][2]), what


def test_a_left_handed_cell_has_its_lo_to_splitting(shared, tmp_path):
    dispersion = run_fault("alas-left-handed.toml", tmp_path, shared)["phonons"]["dispersion"]
    assert dispersion["frequencies"][0][3:] == pytest.approx([350.1, 350.1, 405.5], abs=0.2)


@pytest.mark.parametrize("seed", range(6))
def test_a_lattice_typed_to_three_decimals_has_its_usual_path(seed):
    from ase.lattice import BCC, BCT, FCC, HEX, ORCC, RHL
    from scipy.spatial.transform import Rotation

    from pardft.crystal.paths import through_corners
    from pardft.crystal.structure import Structure

    lattice = [HEX(2.46, 6.7), FCC(5.431), BCC(2.867), RHL(4.75, 57.2), BCT(3.78, 9.51), ORCC(3.3, 4.4, 10.5)][seed]
    cell = lattice.tocell().array @ Rotation.random(random_state=seed).as_matrix()
    exact, typed = (
        through_corners(Structure(vectors / 0.529177, ("H",), np.zeros((1, 3))), None, {}, 1.0)
        for vectors in (cell, cell.round(3))
    )
    assert list(typed.labels.values()) == list(exact.labels.values())
    assert typed.distances[-1] == pytest.approx(exact.distances[-1], rel=1e-3)


def test_a_sheet_typed_to_three_decimals_has_its_usual_points(tmp_path):
    assert [name for _, name in run_fault("hexagonal-path.toml", tmp_path)["bands"]["labels"]] == list("GMKG")


@pytest.mark.parametrize("cutoff", ["4 Ha", "6.5 Ha", "9 Ha"])
def test_a_conventional_cell_keeps_all_its_operations(cutoff):
    centrings = np.vstack([np.zeros(3), np.array(FCC) / 5.43])
    places = np.vstack([centrings, centrings + 0.25]).tolist()
    structure = {"cell": (5.43 * np.eye(3)).tolist(), "species": ["Si"] * 8, "fractional_positions": places}
    assert len(Case(source_of(SILICON, structure=structure, basis__cutoff=cutoff)).plan.discretization.symmetry) == 192
