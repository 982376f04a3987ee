"""What the user gave takes effect or gets a warning, and an earlier run's files are kept."""

import pytest
from support import ALUMINIUM, HYDRIDE, SILICON, assert_one_message, pardft, task


def test_a_new_run_moves_the_files_of_an_earlier_task_aside(tmp_path):
    task(tmp_path, HYDRIDE, task="propagate", propagate={"duration": 0.02, "directions": [[0, 0, 1]]})
    written = {path.name for path in tmp_path.iterdir()} - {"input.toml"}
    task(tmp_path, HYDRIDE)
    assert {path.name for path in (tmp_path / "previous-1").iterdir()} == written and "spectrum.dat" in written


def test_an_earlier_relaxed_structure_is_kept_and_stays_at_hand(tmp_path):
    task(tmp_path, HYDRIDE, task="relax", relax__force=0.3)
    relaxed = (tmp_path / "relaxed.extxyz").read_text()
    task(tmp_path, HYDRIDE)
    assert (tmp_path / "previous-1" / "relaxed.extxyz").read_text() == relaxed
    assert (tmp_path / "relaxed.extxyz").read_text() == relaxed


def test_a_task_with_many_ground_states_says_that_it_evaluates_none(tmp_path):
    found = task(tmp_path, ALUMINIUM, task="eos", evaluate=["pbe"], kpoints__grid=[2, 2, 2])
    assert "evaluate has no effect in the task eos" in str(found["warnings"])


def test_a_scan_of_the_cutoff_keeps_the_other_keys_of_the_basis(tmp_path):
    keys = {"cutoffs": ["3 Ha", "4 Ha", "5 Ha"], "grids": [[n] * 3 for n in (1, 2, 3)], "accuracy": 100}
    scan = task(tmp_path, SILICON, task="converge", converge=keys, basis__projectors="real")["converge"]["cutoff_scan"]
    real, exact = (
        task(tmp_path / way, SILICON, basis__projectors=way)["free_energy"] for way in ("real", "reciprocal")
    )
    assert abs(2 * scan[-1]["free_energy_per_atom"] - real) < abs(exact - real) / 3


@pytest.mark.parametrize(
    ("options", "word"), [(["--decay=3"], "--decay"), (["--scheme=ashcroft", "--test=3s1"], "only one radius")]
)
def test_the_generator_refuses_options_of_another_scheme(options, word, tmp_path):
    assert_one_message(pardft("pseudo", "Al", *options, cwd=tmp_path), 2, word)
