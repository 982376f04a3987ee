"""The survey for a gap, which chooses the k-grid and the occupations where the input leaves them open."""

from contextlib import suppress

import numpy as np
import pytest
from ase import Atoms
from support import FCC, PSEUDOS, cut_off, results_in, some_layouts, task

from pardft import NotConverged, Pardft, run
from pardft.crystal.kpoints import points_of_high_symmetry
from pardft.crystal.structure import Structure
from pardft.crystal.symmetry import lattice_rotations
from pardft.parallel.comm import Comm
from pardft.runs.survey import SURVEY


def crystal(cell, species, places, **keys):
    structure = {"cell": np.array(cell).tolist(), "species": species, "fractional_positions": places}
    return {"structure": structure, "basis": {"cutoff": "5 Ha"}, "precision": "fast", "xc": "lda"} | keys


SILICON = crystal(FCC, ["Si"] * 2, [[0, 0, 0], [0.25] * 3])
HEXAGONAL = np.array([[1, 0, 0], [-0.5, 0.75**0.5, 0], [0, 0, 0]])


def test_an_insulator_gets_fewer_k_points_and_the_results_that_a_smearing_gives_on_them(tmp_path):
    found = task(tmp_path, SILICON, scf__tolerance=1e-7)
    smeared = task(tmp_path / "smeared", SILICON, kpoints__grid=[6, 6, 6], occupations__width=0.02, scf__tolerance=1e-7)
    assert "takes the k-grid [6, 6, 6], and no smearing" in (tmp_path / "pardft.log").read_text()
    assert "smearing" not in found["energy_terms"] and not found["warnings"]
    for key, margin in {"free_energy": 1e-5, "band_gap": 2e-3, "fermi_level": 5e-3}.items():
        assert found[key] == pytest.approx(smeared[key], abs=margin), key


def test_a_semimetal_whose_bands_touch_between_the_k_points_is_no_insulator(tmp_path):
    sheet = crystal(3.85 * HEXAGONAL + np.diag([0, 0, 10.5]), ["Si"] * 2, [[0, 0, 0], [1 / 3, 2 / 3, 0]])
    found = task(tmp_path, sheet, basis__cutoff="3 Ha", scf__tolerance=0.01)
    assert "on the k-grid [5, 5, 1]" in (tmp_path / "pardft.log").read_text()
    assert found["band_gap"] > 0.3 and "smearing" in found["energy_terms"]


@pytest.mark.parametrize(("cell", "count"), [(np.eye(3), 8), (FCC, 14), (HEXAGONAL + np.diag([0, 0, 1.6]), 12)])
def test_the_points_of_high_symmetry_are_those_of_the_tables(cell, count):
    """Γ, 3 X, 3 M and R; Γ, 3 X, 4 L and 6 W; and Γ, 3 M, 2 K, A, 3 L and 2 H."""
    rotations = lattice_rotations(Structure(5.0 * np.array(cell), ("H",), np.zeros((1, 3)), (True,) * 3), 1e-4)
    assert len(points_of_high_symmetry(rotations, np.ones(3, bool))) == count


def test_a_gap_that_closes_in_a_scan_gets_a_warning(tmp_path):
    found = task(
        tmp_path, SILICON, task="eos", eos__volumes=[1.05, 1, 0.95, 0.62], basis__cutoff="4 Ha", scf__tolerance=1e-3
    )
    assert any("gap that the survey found has closed" in text for text in found["warnings"])


@pytest.mark.mpi
@pytest.mark.parametrize("layout", some_layouts(), ids=str)
def test_a_run_that_is_cut_off_in_the_survey_and_after_it_makes_the_same_choice(layout, common_path):
    world, table = Comm.world(), SILICON | {"basis": {"cutoff": "3.5 Ha"}}
    cut_off(common_path, table, lambda job: job.steps == 1, world, layout)
    cut_off(common_path, table, lambda job: job.stage != SURVEY, world, restart=True)
    found = task(common_path, table, world, layout, restart=True)
    given = task(common_path / "given", table, world, kpoints__grid=[6, 6, 6], occupations__smearing="none")
    assert found["free_energy"] == pytest.approx(given["free_energy"], abs=2e-5)
    assert world.decide(lambda: (common_path / "pardft.log").read_text()).count("so this run takes") == 1


def test_what_was_found_holds_for_the_same_ground_state_only(tmp_path):
    first = task(tmp_path, SILICON, basis__cutoff="3.5 Ha")

    def following(name, keys):
        found = run(tmp_path / "checkpoint.h5", keys, output=tmp_path / name, quiet=True)
        return found, (tmp_path / name / "pardft.log").read_text()

    relaxed, log = following("relaxed", {"task": "relax"})
    assert "Survey" not in log and relaxed["free_energy"] == pytest.approx(first["free_energy"], abs=1e-4)
    doped, _ = following("doped", {"charge": 0.5, "scf.tolerance": 0.1})
    assert "smearing" in doped["energy_terms"] and len(doped["kpoints"]) > len(first["kpoints"])


def test_the_calculator_takes_the_coarser_grid_and_keeps_it():
    atoms = Atoms("Si2", cell=FCC, scaled_positions=[[0, 0, 0], [0.25] * 3], pbc=True)
    atoms.calc = Pardft(
        comm=Comm().mpi,
        precision="fast",
        xc="lda",
        basis={"cutoff": "3.5 Ha"},
        pseudopotentials={"directory": str(PSEUDOS)},
    )
    for _ in range(2):
        atoms.get_potential_energy()
        assert atoms.calc.get_k_point_weights().min() == pytest.approx(1 / 6**3)
        atoms.set_cell(1.01 * atoms.cell, scale_atoms=True)


def test_a_restart_may_settle_what_the_survey_was_to_find_out(tmp_path):
    keys = {"task": "eos", "eos__volumes": [0.9, 1, 1.1, 1.2], "basis__cutoff": "3 Ha", "scf__tolerance": 0.1}
    pair = crystal(np.diag([9, 3, 3]), ["H"] * 2, [[0, 0, 0], [0.08, 0, 0]])
    cut_off(tmp_path, pair, lambda job: job.steps == 1, **keys)
    with suppress(NotConverged):  # this scan need not have a minimum
        task(tmp_path, pair, restart=True, kpoints__grid=[3, 7, 7], **keys)
    assert len(results_in(tmp_path)["eos"]["pressures"]) == 4


def test_the_survey_has_the_cutoff_that_the_task_has_raised(tmp_path):
    keys = {"task": "vc-relax", "relax": {"stress": 50}, "scf": {"tolerance": 0.1}, "basis": {}, "xc": "pbe"}
    found = task(tmp_path, SILICON | keys, pseudopotentials__directory=None)
    assert found["cutoff"] == pytest.approx(16 * 27.2114, rel=1e-4) and found["band_gap"] > 0.5
