from dataclasses import replace

import numpy as np
import pytest
from ase.eos import EquationOfState
from support import ALUMINIUM, WATER, Case, cut_off, pardft, results_in, source_of, write_toml

from pardft.analysis.eos import Minimum, birch_murnaghan, fit_birch_murnaghan, fit_murnaghan, murnaghan
from pardft.parallel.comm import Comm

VOLUMES, TRUE = np.linspace(90, 115, 7), Minimum(-4.0, 101.0, 0.003, 4.7)
SCAN = ALUMINIUM | {"task": "eos", "basis": {"cutoff": "14 Ha"}, "eos": {"volumes": [0.9, 0.95, 1, 1.05, 1.1]}}


@pytest.mark.parametrize("form", [birch_murnaghan, murnaghan])
def test_fits_against_ase(form):
    energies = form(VOLUMES, TRUE)
    birch = fit_birch_murnaghan(VOLUMES, energies)
    fits = {"birchmurnaghan": birch, "murnaghan": fit_murnaghan(VOLUMES, energies, birch)}
    assert fits[form.__name__.replace("_", "")] == pytest.approx(TRUE, rel=1e-6)
    for name, fit in fits.items():
        assert EquationOfState(VOLUMES, energies, name).fit() == pytest.approx(
            (fit.volume, fit.energy, fit.modulus), rel=1e-5
        )


def test_a_scan_that_is_cut_off_goes_on_and_its_pressures_are_the_slope(tmp_path):
    path = write_toml(tmp_path / "al.toml", SCAN)
    assert pardft(path, "--output", tmp_path / "whole", ranks=2).returncode == 0
    whole = results_in(tmp_path / "whole")
    eos = whole["eos"]
    slope = np.polynomial.Polynomial.fit(eos["volumes_per_atom"], eos["free_energies_per_atom"], 3).deriv()
    assert -160.218 * slope(np.array(eos["volumes_per_atom"])) == pytest.approx(eos["pressures"], abs=0.3)
    assert eos["volume_per_atom"] == pytest.approx(15.8, rel=0.04) and eos["bulk_modulus"] == pytest.approx(
        84, rel=0.15
    )

    cut_off(tmp_path / "cut", SCAN, lambda job: job.stage == 2)
    assert pardft(tmp_path / "cut" / "checkpoint.h5", "--layout=g=3", ranks=3).returncode == 0
    cut = results_in(tmp_path / "cut")
    assert cut["eos"]["free_energies_per_atom"] == pytest.approx(eos["free_energies_per_atom"], abs=1e-6)
    assert cut["scf_iterations"] < whole["scf_iterations"]
    (tmp_path / "cut" / "eos.png").unlink()
    assert pardft("plot", tmp_path / "cut").returncode == 0 and (tmp_path / "cut" / "eos.png").exists()


def test_a_scan_far_from_the_minimum_says_so(tmp_path):
    path = write_toml(
        tmp_path / "al.toml", SCAN | {"basis": {"cutoff": "6 Ha"}, "eos": {"volumes": [0.5, 0.52, 0.54, 0.56]}}
    )
    done = pardft(path, "--output", tmp_path)
    assert (
        done.returncode == 3 and "larger cell" in done.stdout and "volume_per_atom" not in results_in(tmp_path)["eos"]
    )


def test_a_later_volume_starts_from_its_own_atoms_and_the_stretched_bonds():
    first = Case(source_of(WATER, basis__cutoff="20 Ha")).iterate(9, 1e-8)
    larger = first.plan.model.scaled(1.03)
    follower = replace(first.plan, model=larger).solution(Comm())
    fresh = next(replace(first.plan, model=larger).solution(Comm()).iterate(1e-8)).error
    follower.take_over(first.solution)
    assert next(follower.iterate(1e-8)).error < fresh / 200
    far = replace(first.plan, model=first.plan.model.scaled(0.8)).solution(Comm())
    follower.take_over(far)  # whose wave vectors lie beyond the atoms' tables
    assert follower.state.density.field.integrals()[0] == pytest.approx(8)
