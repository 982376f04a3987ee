"""Exact exchange and the self-interaction correction as local potentials, against exact limits and Hartree-Fock."""

import numpy as np
import pytest
from support import ALUMINIUM, HYDRIDE, SILICON, WATER, cut_off, layouts, solve, some_layouts, task

from pardft import InputError
from pardft.parallel.comm import Comm
from pardft.units import ANGSTROM

DIMER = HYDRIDE | {"basis": {"cutoff": "12 Ha"}}
DIMER["structure"] = HYDRIDE["structure"] | {"species": ["H", "H"], "positions": [[0, 0, 0], [0, 0, 0.8]]}
SOLID = SILICON | {"basis": {"cutoff": "3 Ha"}}
SOLID["structure"] = SILICON["structure"] | {"fractional_positions": [[0, 0, 0], [0.25] * 3]}


@pytest.mark.parametrize("xc", ["kli", "oep", "sic", "kli+sic"])
def test_one_electron_has_no_self_interaction(xc):
    ion = DIMER | {"charge": 1, "spin": {"polarized": True, "total_moment": 1}}
    found, exact = solve(ion, xc=xc, tolerance=1e-11), solve(ion, xc="hf", tolerance=1e-11)
    assert found.energy == pytest.approx(found.state.levels[0, 0, 0] + 1 / (0.8 * ANGSTROM), abs=5e-4)
    assert found.energy == pytest.approx(exact.energy, abs=2e-6)
    assert found.state.levels[0, 0, 0] == pytest.approx(exact.state.levels[0, 0, 0], abs=5e-4)


def test_the_correction_finds_the_moment_of_an_odd_molecule(tmp_path):
    found = task(tmp_path, {"structure": DIMER["structure"]}, xc="sic", charge=1, basis__cutoff="5 Ha")
    assert found["magnetic_moment"] == pytest.approx(1)


def test_two_electrons_in_one_orbital_are_those_of_hartree_and_fock():
    local, exact = (solve(DIMER, xc=xc, tolerance=1e-11) for xc in ("kli", "hf"))
    assert 0 < local.energy - exact.energy < 1e-6
    assert local.forces == pytest.approx(exact.forces, abs=5e-5)
    assert local.state.levels[0, 0, 0] == pytest.approx(exact.state.levels[0, 0, 0], abs=2e-4)


@pytest.mark.parametrize("table", [HYDRIDE, SOLID], ids=["molecule", "solid"])
def test_the_optimised_potential_lies_between_kli_and_hartree_fock(table):
    exact, optimized, kli = (solve(table, xc=xc, tolerance=1e-10).energy for xc in ("hf", "oep", "kli"))
    assert exact < optimized < kli < exact + 0.02


def test_the_forces_of_the_optimised_potential_are_nearly_slopes():
    def at(shift):
        return solve(
            SILICON, xc="oep", tolerance=1e-11, structure__fractional_positions=[[0, 0, 0], [0.26 + shift] * 3]
        )

    middle, slope = at(0), (at(0.001).energy - at(-0.001).energy) / 0.002
    assert -middle.forces[1] @ middle.plan.model.structure.cell.sum(axis=0) == pytest.approx(slope, rel=0.02)


def test_in_a_simple_metal_the_bands_stay_as_wide_as_the_lda_has_them():
    changes = {"basis__cutoff": "3 Ha", "kpoints__grid": [3, 3, 3], "tolerance": 1e-9}
    local, kli = (solve(ALUMINIUM, xc=xc, **changes).state for xc in ("lda", "kli+lda"))
    widths = [state.filling.fermi_levels[0] - state.levels.min() for state in (local, kli)]
    assert widths[1] == pytest.approx(widths[0], rel=0.03)


def test_the_gap_and_the_discontinuity_add_up_to_nearly_that_of_hartree_and_fock(tmp_path):
    empty = {"occupations": {"smearing": "none", "bands": 6}}
    local, exact = (task(tmp_path / xc, SOLID | empty, xc=xc, evaluate=["cs", "lda-x"]) for xc in ("oep", "hf"))
    assert local["band_gap"] + local["discontinuity"] == pytest.approx(exact["band_gap"], abs=0.4)
    assert local["evaluated"]["lda-x"] == pytest.approx(local["energy_terms"]["orbital exchange"], rel=0.15)
    assert -8 < local["evaluated"]["cs"] < -4


def test_a_functional_evaluated_on_its_own_density_is_its_own_energy(tmp_path):
    found = task(tmp_path, WATER, xc="pbe", evaluate=["pbe"])
    assert found["evaluated"]["pbe"] == pytest.approx(found["energy_terms"]["xc"], abs=1e-5)


def test_two_kicked_electrons_ring_in_kli_as_in_hartree_fock(tmp_path):
    table = DIMER | {"xc": "kli", "basis": {"cutoff": "5 Ha"}}
    poles = task(tmp_path / "poles", table, xc="hf", task="excitations", excitations={"count": 1})
    found = task(tmp_path, table, task="propagate", propagate={"directions": [[0, 0, 1]], "duration": 2})
    assert found["spectrum"]["peaks"][0] == pytest.approx(poles["excitations"]["singlets"][0], abs=0.05)
    assert found["propagate"]["energy_drift"] < 1e-4


@pytest.mark.parametrize(
    ("table", "changes", "message"),
    [
        (SOLID, {"xc": "sic"}, "a periodic direction"),
        (HYDRIDE, {"xc": "kli", "basis__kind": "grid"}, "not supported with"),
        (HYDRIDE, {"xc": "kli", "basis__kind": "orbitals", "basis__cutoff": None}, "not supported with"),
        (HYDRIDE, {"xc": "kli", "task": "excitations"}, "kernel = pgg"),
        (HYDRIDE, {"xc": "oep", "task": "propagate"}, "kli can be propagated"),
        (SOLID, {"xc": "kli", "task": "gw"}, "a functional of the orbitals"),
        (SOLID, {"xc": "kli", "task": "phonons", "phonons__method": "dfpt"}, "functional kli"),
        (SOLID, {"xc": "kli", "scf__algorithm": "direct"}, "direct minimisation"),
        (SOLID, {"evaluate": ["pbe0"]}, "evaluate is not supported with pbe0"),
    ],
)
def test_what_they_do_not_cover_is_refused_by_name(table, changes, message, tmp_path):
    with pytest.raises(InputError, match=message):
        task(tmp_path, table, **changes)


@pytest.mark.mpi
@pytest.mark.parametrize("layout", layouts(), ids=str)
@pytest.mark.parametrize(("table", "xc"), [(SOLID, "oep"), (HYDRIDE, "sic")], ids=["oep", "sic"])
def test_layouts_agree(table, xc, layout):
    world = Comm.world()
    if layout.k > 1 and table is HYDRIDE:
        table = table | {"spin": {"polarized": True, "total_moment": 2}}
    if layout.k > 2 and xc == "sic":
        pytest.skip("a molecule has two channels at most")
    alone = world.decide(lambda: solve(table, xc=xc, tolerance=1e-11).energy)
    assert solve(table, world, layout, xc=xc, tolerance=1e-11).energy == pytest.approx(alone, abs=1e-6)


@pytest.mark.mpi
@pytest.mark.parametrize("layout", some_layouts(), ids=str)
def test_it_is_cut_off_and_goes_on_with_its_potential(layout, common_path, tmp_path):
    world, table = Comm.world(), SOLID | {"xc": "kli+lda", "scf": {"tolerance": 1e-8}}
    cut_off(common_path, table, lambda job: job.current.state.iteration > 6, world, layout)
    found, alone = task(common_path, table, world, restart=True), world.decide(lambda: task(tmp_path, table))
    assert np.array(found["eigenvalues"]) == pytest.approx(np.array(alone["eigenvalues"]), abs=2e-3)
    assert found["discontinuity"] == pytest.approx(alone["discontinuity"], abs=2e-3)
