"""Whole runs with spinors."""

import ase.io
import numpy as np
import pytest
from ase.io.cube import read_cube_data
from support import BISMUTH, CHAIN, PSEUDOS, SILICON, TRIANGLE, cut_off, some_layouts, task

from pardft import InputError, Pardft, run
from pardft.parallel.comm import Comm

MAGNET = CHAIN | {"spin": {"orbit": True, "axis": [1, 0, 0]}, "hubbard": {"u": {"Bi": 1}}}
ANISOTROPY = {"task": "anisotropy", "anisotropy__grid": [1, 1, 3]}


def restart_changes_nothing(folder, world=None, layout=None):
    whole = task(folder / "whole", MAGNET, world, layout, scf__tolerance=1e-7)
    cut_off(folder / "cut", MAGNET, lambda job: job.steps == 3, world, layout, scf__tolerance=1e-7)
    resumed = task(folder / "cut", MAGNET, world, restart=True, scf__tolerance=1e-7)
    assert resumed["free_energy"] == pytest.approx(whole["free_energy"], abs=1e-6)
    assert resumed["magnetization"] == pytest.approx(whole["magnetization"], abs=1e-3)
    assert resumed["scf_iterations"] <= whole["scf_iterations"] - 2


def test_restart(tmp_path):
    restart_changes_nothing(tmp_path)


@pytest.mark.mpi
@pytest.mark.parametrize("layout", some_layouts(), ids=str)
def test_restart_on_another_layout(common_path, layout):
    restart_changes_nothing(common_path, Comm.world(), layout)


def test_spinors_start_from_a_collinear_checkpoint(tmp_path):
    collinear = task(tmp_path, MAGNET | {"spin": {}}, output__fields=["spin-density"])
    settings = {"spin.noncollinear": True, "spin.axis": [0, -1, 0]}
    turned = run(tmp_path / "checkpoint.h5", settings, output=tmp_path / "turned", comm=Comm().mpi, quiet=True)
    assert turned["scf_iterations"] <= 2
    assert turned["free_energy"] == pytest.approx(collinear["free_energy"], abs=1e-6)
    assert turned["magnetization"] == pytest.approx([0, -collinear["magnetic_moment"], 0], abs=1e-3)
    assert collinear["atomic_moments"] == pytest.approx([collinear["magnetic_moment"]], abs=0.02)
    assert np.array(turned["hubbard"][0]["occupations"]) == pytest.approx(
        np.array(collinear["hubbard"][0]["occupations"]), abs=1e-3
    )
    along, plain = (read_cube_data(tmp_path / name)[0] for name in ("turned/spin-density-y.cube", "spin-density.cube"))
    assert along == pytest.approx(-plain, abs=1e-4)


def test_the_force_theorem_has_the_anisotropy_to_second_order(tmp_path):
    """With a tenth of bismuth's coupling, and a restart within the second direction."""
    weak = (PSEUDOS / "Bi.gth").read_text().replace("0.305314 -0.023134", "0.0305314 -0.0023134")
    (tmp_path / "weak.gth").write_text(weak.replace("0.029217", "0.0029217"))
    keys = {"pseudopotentials__files": {"Bi": str(tmp_path / "weak.gth")}, "scf__tolerance": 1e-9}
    table = CHAIN | {"structure": CHAIN["structure"] | {"cell": np.diag([4.6, 4.6, 3.9]).tolist()}}
    keys |= {"anisotropy__directions": [[0, 0, 1], [1, 0, 0]]} | ANISOTROPY
    cut_off(tmp_path / "a", table, lambda job: job.progress.energies and job.progress.done == 1, **keys)
    found = task(tmp_path / "a", table, restart=True, **keys)["anisotropy"]
    keys |= {"task": "scf", "spin__orbit": True}
    along, across = (
        task(tmp_path / "b", table, spin__axis=axis, **keys)["free_energy"]
        for axis in np.array(found["directions"]).tolist()
    )
    assert abs(across - along) > 1e-5
    assert np.diff(found["energies"]) == pytest.approx(across - along, rel=0.15)


def test_bands_have_the_spins_of_the_rashba_dresselhaus_splitting(tmp_path):
    points = [[0, 0, 0], [0.1, 0.2, 0.3], [-0.1, -0.2, -0.3]]
    found = task(tmp_path, BISMUTH, task="bands", bands__points=points, bands__count=10, scf__tolerance=1e-5)
    (at_gamma, here, opposite), levels = np.array(found["bands"]["spins"]), np.array(found["eigenvalues"])
    assert levels.shape == (1, 3, 10) and levels[0, 1] == pytest.approx(levels[0, 2], abs=1e-4)
    assert np.abs(at_gamma[:8]).max() < 1e-3 and here == pytest.approx(-opposite, abs=5e-3)
    assert np.linalg.norm(here[:2], axis=1) == pytest.approx(1, abs=0.01) and here[0] == pytest.approx(
        -here[1], abs=0.02
    )
    assert (tmp_path / "bands.png").exists()


def test_states_by_j_of_a_free_atom(tmp_path):
    """Two electrons fill the level j = ½ of the cation."""
    atom = {"cell": (6.5 * np.eye(3)).tolist(), "species": ["Bi"], "positions": [[0, 0, 0]]}
    table = BISMUTH | {"structure": atom, "kpoints": {"grid": [1, 1, 1]}, "charge": 1}
    found = task(tmp_path, table, task="dos", basis__cutoff="2.5 Ha", scf__tolerance=1e-4)
    (shells,) = found["lowdin"]["shells"]
    assert [shells[name][0] for name in ("6s", "6p1/2", "6p3/2")] == pytest.approx([2, 2, 0], abs=0.1)
    energies, curves = np.array(found["dos"]["energies"]), found["dos"]["projected"]
    peaks = [energies[np.argmax(curves[f"Bi 6p{n}/2"])] for n in (1, 3)]
    assert peaks[0] == pytest.approx(found["eigenvalues"][0][0][2], abs=0.02) and peaks[1] > peaks[0] + 2


def test_optics_and_phonons_without_coupling_are_those_of_orbitals(tmp_path):
    small = {"basis__cutoff": "3 Ha", "structure__fractional_positions": [[0, 0, 0], [0.25] * 3]}
    optics = [
        task(tmp_path, SILICON, task="optics", optics__grid=[2, 2, 2], optics__bands=bands, **small, **more)["optics"]
        for bands, more in ((8, {}), (16, {"spin__noncollinear": True}))
    ]
    assert np.array(optics[1]["static_dielectric_tensor"]) == pytest.approx(
        np.array(optics[0]["static_dielectric_tensor"]), abs=0.02
    )
    phonons = [
        task(tmp_path, SILICON, task="phonons", phonons__qpoints=[[0, 0, 0]], **small, **more)["phonons"]
        for more in ({"phonons__dielectric": False}, {"spin__noncollinear": True})
    ]
    assert phonons[1]["frequencies"][0] == pytest.approx(phonons[0]["frequencies"][0], abs=1)


def test_a_relaxed_triangle_is_written_with_its_moments(tmp_path):
    found = task(tmp_path, TRIANGLE, task="relax", relax__force=0.3, basis__cutoff="3 Ha", spin__hold_directions=True)
    moments = np.array(found["atomic_moments"])
    assert found["converged"] and np.abs(found["magnetization"]).max() < 1e-6
    assert moments / np.linalg.norm(moments, axis=1)[:, None] == pytest.approx(
        np.array(TRIANGLE["structure"]["moments"]), abs=1e-4
    )
    atoms = ase.io.read(tmp_path / "relax.extxyz")
    assert atoms.info["spin_hold_directions"]
    keys = {name: TRIANGLE[name] for name in ("kpoints", "occupations", "xc")} | {"basis": {"cutoff": "3 Ha"}}
    atoms.calc = Pardft(comm=Comm().mpi, pseudopotentials={"directory": str(PSEUDOS)}, **keys)
    assert atoms.get_potential_energy() == pytest.approx(found["energy"], abs=1e-5)
    assert (np.vecdot(atoms.get_magnetic_moments(), moments) > 0).all()
    assert atoms.calc.get_eigenvalues(0, 0) == pytest.approx(found["eigenvalues"][0][0], abs=1e-2)


def test_dynamics_keeps_its_energy(tmp_path):
    found = task(
        tmp_path,
        BISMUTH,
        task="md",
        md__steps=4,
        md__temperature=600,
        md__time_step=3,
        kpoints={"points": [[0.25] * 3]},
    )
    assert np.ptp(found["md"]["conserved_energies"]) < 0.05 * np.ptp(found["md"]["free_energies"])


@pytest.mark.parametrize(
    ("table", "changes", "words"),
    [
        (BISMUTH, {"xc": "pbe0"}, "not supported with a hybrid"),
        (MAGNET, {"xc": "tpss"}, "a meta-GGA in a magnet"),
        (MAGNET, {"spin__total_moment": 1}, "fixed total moment"),
        (BISMUTH, {"spin__noncollinear": False}, "spin-orbit coupling needs spinors"),
        (TRIANGLE, {"spin__noncollinear": False}, "without a common axis"),
        (BISMUTH, {"spin__hold_directions": True}, "no moments to hold"),
        (BISMUTH, {"charge": 1}, "do not fill whole bands"),
        (BISMUTH, {"task": "cohesive"}, "cohesive is not supported"),
        (BISMUTH, {"task": "phonons", "phonons__method": "perturbation"}, "not supported with spinors"),
        (BISMUTH, {"task": "anisotropy"}, "needs starting moments"),
        (TRIANGLE, {"task": "anisotropy"}, "without a common axis"),
        (MAGNET, {"spin__axis": [0, 0, 0]}, "not zero"),
        (MAGNET, {"structure__moments": [[1, 0]]}, "a list of 3"),
    ],
)
def test_what_is_not_supported_is_refused_before_any_work(tmp_path, table, changes, words):
    with pytest.raises(InputError, match=words):
        task(tmp_path, table, **changes)
    assert not (tmp_path / "checkpoint.h5").exists()
