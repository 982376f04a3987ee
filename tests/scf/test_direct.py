"""Direct minimisation and Broyden's mixing against Anderson's, and orbital-free DFT against exact limits."""

import numpy as np
import pytest
from support import (
    ALUMINIUM,
    BISMUTH,
    HYDRIDE,
    LIBRARY,
    MAGNET,
    SILICON,
    WATER,
    Case,
    cut_off,
    layouts,
    solve,
    some_layouts,
    source_of,
    task,
)

from pardft import InputError, NotConverged
from pardft.parallel.comm import Comm
from pardft.units import ANGSTROM, EV

FREE = {"kinetic": "thomas-fermi", "xc": "lda", "basis": {"cutoff": "8 Ha"}}
FREE["structure"] = {"cell": np.diag([2.9, 2.9, 4.1]).tolist(), "species": ["Al"] * 2}
FREE["structure"]["fractional_positions"] = [[0, 0, 0], [0.5, 0.5, 0.46]]
UNSTABLE = {"scf": {"mixing": "linear", "damping": 3.0, "screening": False, "tolerance": 1e-7}}


@pytest.mark.parametrize(
    ("table", "changes"),
    [
        (WATER, {}),
        (MAGNET, {}),
        (BISMUTH, {}),
        (ALUMINIUM, {"occupations__smearing": "fermi-dirac"}),
        (SILICON, {"hubbard__u": {"Si": 2}}),
        (SILICON, {"xc": "r2scan", "occupations__bands": 6}),
        (ALUMINIUM, {"basis__kind": "grid", "kpoints__grid": [2, 2, 2]}),
        (HYDRIDE, {"basis__kind": "grid", "basis__cutoff": "8 Ha"}),
    ],
    ids=["molecule", "magnet", "spinors", "metal", "U", "meta-GGA", "a metal on the grid", "a molecule on the grid"],
)
def test_it_goes_down_to_the_ground_state_of_mixing(table, changes):
    case, mixed = Case(source_of(table, scf__algorithm="direct", **changes)), solve(table, **changes)
    energies = [state.free_energy for state in case.solution.iterate(1e-11)]
    assert np.diff(energies).max(initial=0) < 1e-11 and energies[-1] == pytest.approx(mixed.energy, abs=1e-8)
    assert case.state.levels[..., :2] == pytest.approx(mixed.state.levels[..., :2], abs=1e-4)


def test_it_gives_the_forces_of_mixing_with_paw_data(tmp_path):
    direct, mixed = (
        task(tmp_path / name, SILICON, scf={"algorithm": name, "tolerance": 1e-9}, **LIBRARY)
        for name in ("direct", "mixing")
    )
    assert direct["free_energy"] == pytest.approx(mixed["free_energy"], abs=1e-8 / EV)
    assert np.array(direct["forces"]) == pytest.approx(np.array(mixed["forces"]), abs=1e-4)


def test_it_takes_over_where_mixing_fails(tmp_path):
    with pytest.raises(NotConverged):
        task(tmp_path / "mixing", MAGNET | UNSTABLE, scf__algorithm="mixing", scf__max_iterations=12)
    assert task(tmp_path, MAGNET | UNSTABLE)["free_energy"] == pytest.approx(solve(MAGNET).energy / EV, abs=1e-6)


def test_whole_occupations_that_keep_changing_places_end_converged(tmp_path):
    """Two of cobalt's levels cross, whichever is filled. A narrow smearing shares an electron, and is lower."""
    atom = {
        "cell": np.diag([5.5, 5.7, 6.2]).tolist(),
        "species": ["Co"],
        "positions": [[0, 0, 0]],
        "periodic": [False] * 3,
    }
    table = {"structure": atom, "precision": "fast", "spin": {"total_moment": 3}}
    whole = task(tmp_path, table, occupations__smearing="none", **LIBRARY)
    shared = task(tmp_path / "smeared", table, occupations__width=0.003, **LIBRARY)
    assert "stalled" in (tmp_path / "pardft.log").read_text() and 0 < whole["energy"] - shared["energy"] < 0.02


def test_broydens_mixing_is_much_quicker_than_linear():
    cases = [solve(MAGNET, scf__mixing=name, scf__damping=0.7, tolerance=1e-11) for name in ("broyden", "linear")]
    assert cases[0].energy == pytest.approx(cases[1].energy, abs=1e-8)
    assert cases[0].state.iteration < 0.7 * cases[1].state.iteration


def free(folder, world=None, layout=None, **changes):
    return task(folder, FREE, world, layout, scf__tolerance=1e-9, **LIBRARY | changes)


def test_without_orbitals_the_forces_and_the_stress_are_slopes(tmp_path):
    def energy(**changes):
        return free(tmp_path / str(len(list(tmp_path.iterdir()))), **changes)

    found, cell = energy(), np.array(FREE["structure"]["cell"])
    moved = [energy(structure__fractional_positions=[[0, 0, 0], [0.5, 0.5, 0.46 + x]]) for x in (1e-3, -1e-3)]
    assert found["forces"][1][2] == pytest.approx((moved[1]["energy"] - moved[0]["energy"]) / 0.0082, rel=1e-3)
    strained = [energy(structure__cell=(cell * x).tolist(), basis__cutoff=f"{8 / x**2} Ha") for x in (1.001, 0.999)]
    slope = (strained[0]["energy"] - strained[1]["energy"]) / 2e-3 / np.linalg.det(cell)
    assert np.trace(found["stress"]) == pytest.approx(slope, abs=1e-4)


def test_without_orbitals_the_kinetic_energy_is_nearly_that_of_the_gas(tmp_path):
    """In sodium, whose potential is weak; and the whole of von Weizsäcker's term is that of one orbital."""
    sodium = {"cell": (2.1 * (1 - 2 * np.eye(3))).tolist(), "species": ["Na"], "positions": [[0, 0, 0]]}
    found, density = free(tmp_path, structure=sodium), 2 / (4.2 * ANGSTROM) ** 3
    assert found["energy_terms"]["thomas-fermi"] * EV == pytest.approx(
        0.3 * (3 * np.pi**2 * density) ** (2 / 3), rel=0.04
    )
    orbitals = free(
        tmp_path / "orbitals",
        structure=sodium,
        kinetic="orbitals",
        pseudopotentials__kind="local",
        kpoints__grid=[8] * 3,
    )
    assert found["energy"] == pytest.approx(orbitals["energy"], abs=0.2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({}, "nonlocal pseudopotentials"),
        (LIBRARY | {"task": "bands"}, "the task bands"),
        (LIBRARY | {"xc": "pbe0"}, "a hybrid"),
    ],
)
def test_what_needs_orbitals_is_refused_by_name(changes, message, tmp_path):
    with pytest.raises(InputError, match=message):
        task(tmp_path, FREE, **changes)


@pytest.mark.mpi
@pytest.mark.parametrize("layout", layouts(), ids=str)
def test_layouts_agree(layout):
    world = Comm.world()
    found = solve(MAGNET, world, layout, 1e-11, scf__algorithm="direct")
    assert found.energy == pytest.approx(world.decide(lambda: solve(MAGNET).energy), abs=1e-8)


@pytest.mark.mpi
@pytest.mark.parametrize("layout", some_layouts(), ids=str)
def test_it_is_cut_off_after_taking_over_and_goes_on(layout, common_path):
    world = Comm.world()
    cut_off(common_path, MAGNET | UNSTABLE, lambda job: job.current.state.is_minimizing, world, layout)
    found = task(common_path, MAGNET | UNSTABLE, world, restart=True, scf__max_iterations=25)
    assert found["free_energy"] == pytest.approx(world.decide(lambda: solve(MAGNET).energy) / EV, abs=1e-6)


@pytest.mark.mpi
def test_without_orbitals_the_ranks_share_the_grid(common_path, tmp_path):
    world = Comm.world()
    found, alone = (free(common_path, world, task="relax"), world.decide(lambda: free(tmp_path, task="relax")))
    assert found["energy"] == pytest.approx(alone["energy"], abs=1e-6) and found["relax"]["steps"] > 1
