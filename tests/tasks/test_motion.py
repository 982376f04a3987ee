"""Relaxation and dynamics."""

import numpy as np
import pytest
from ase import Atoms
from ase.constraints import FixAtoms, FixScaled
from ase.io import read, write
from support import FCC, PSEUDOS, SILICON, WATER, cut_off, pardft, results_in, some_layouts, task, write_toml

from pardft import InputError, NotConverged, run
from pardft.input.reading import read_input
from pardft.parallel.comm import Comm
from pardft.tasks.md import MdKeys

SQUEEZED = SILICON | {"task": "vc-relax", "xc": "lda", "relax": {"pressure": "30 kbar", "force": 0.003, "stress": 0.02}}
SHAKEN = SILICON | {"task": "md", "xc": "lda", "md": {"steps": 8, "temperature": 900, "time_step": "2 fs"}}
GPA = 160.21766


@pytest.mark.parametrize("optimizer", ["bfgs", "lbfgs", "fire"])
def test_silicon_finds_the_diamond_structure_around_a_fixed_atom(optimizer, tmp_path):
    results = task(
        tmp_path, SILICON, task="relax", structure__fixed=[2], relax__optimizer=optimizer, xc="lda", relax__force=0.05
    )
    start = np.array(SILICON["structure"]["fractional_positions"]) @ FCC
    assert results["positions"][1] == pytest.approx(start[1], abs=1e-10)
    cif, poscar = read(tmp_path / "relaxed.cif"), read(tmp_path / "relaxed.POSCAR")
    assert poscar.positions == pytest.approx(np.array(results["positions"])) and list(poscar.constraints[0].index) == [
        1
    ]
    assert cif.get_distance(0, 1, mic=True) == pytest.approx(poscar.get_distance(0, 1, mic=True), abs=1e-4)
    assert np.subtract(*results["positions"][::-1]) == pytest.approx([5.43 / 4] * 3, abs=4e-3)
    assert (
        len(read(tmp_path / "relax.extxyz", ":"))
        == results["relax"]["steps"] + 1
        == len(np.loadtxt(tmp_path / "relax.dat"))
    )


@pytest.mark.parametrize("table", [SQUEEZED | {"relax": {"force": 0.1, "stress": 2}}, SHAKEN], ids=lambda t: t["task"])
def test_no_library_s_warning_reaches_the_user(table, tmp_path):
    done = pardft(write_toml(tmp_path / "input.toml", table), "--set=md.steps=2", cwd=tmp_path)
    assert (done.returncode, done.stderr) == (0, "")


def test_a_held_axis_lowers_the_symmetry_and_stays(tmp_path):
    results = task(tmp_path, SILICON, task="relax", structure__fixed_axes=[[True] * 3, [True, False, False]], xc="lda")
    assert results["symmetry_operations"] == 2 and results["positions"][1][0] == pytest.approx(0.26 * 5.43, abs=1e-10)
    assert abs(results["forces"][1][0]) > 0.1 and np.abs(results["forces"][1][1:]).max() < 0.01


@pytest.mark.mpi
@pytest.mark.parametrize("layout", some_layouts(), ids=str)
def test_a_cell_under_pressure_is_cut_off_and_ends_on_a_fresh_basis(layout, common_path):
    world = Comm.world()
    cut_off(common_path, SQUEEZED, lambda job: job.stage == 2, world, layout)
    results = task(common_path, SQUEEZED, world, restart=True)
    assert results["relax"]["largest_stresses"][-1] < 0.02 and results["relax"]["steps"] < 14
    assert -GPA * np.array(results["stress"]) == pytest.approx(3 * np.eye(3), abs=0.5)
    structure = {"cell": results["cell"], "species": ["Si", "Si"], "positions": results["positions"]}
    alone = task(
        common_path / "again",
        SILICON | {"structure": structure, "xc": "lda"},
        world,
        basis__fft_grid=results["fft_grid"],
    )
    assert alone["free_energy"] == pytest.approx(results["free_energy"], abs=1e-6)


def test_a_restart_retraces_the_path_and_another_task_takes_the_relaxed_cell(tmp_path):
    whole = task(tmp_path / "whole", SQUEEZED, relax__strain="z")
    with pytest.raises(NotConverged):
        task(tmp_path / "cut", SQUEEZED, relax__strain="z", relax__steps=2)
    cut = task(tmp_path / "cut", SQUEEZED, restart=True, relax__strain="z")
    assert cut["relax"]["enthalpies"] == pytest.approx(whole["relax"]["enthalpies"], abs=1e-4)
    assert cut["scf_iterations"] < whole["scf_iterations"]
    assert np.array(cut["cell"])[:, :2] == pytest.approx(np.array(FCC)[:, :2], abs=1e-9) and cut["cell"][0][2] < 2.7
    with pytest.raises(InputError, match="task settings"):
        task(tmp_path / "cut", SQUEEZED, restart=True, relax__strain="all")
    after = run(tmp_path / "cut" / "checkpoint.h5", {"task": "scf"}, quiet=True)
    assert after["free_energy"] == pytest.approx(cut["free_energy"], abs=1e-5) and after["scf_iterations"] < 4
    assert (tmp_path / "cut" / "previous-1" / "relax.extxyz").exists()


def test_a_failed_scf_is_never_a_finished_relaxation(tmp_path):
    with pytest.raises(NotConverged):
        task(tmp_path, WATER, task="relax", scf__max_iterations=2)
    assert results_in(tmp_path)["converged"] is False and "forces" not in results_in(tmp_path)


def test_the_energy_is_conserved_to_second_order_in_the_step(tmp_path):
    coarse, fine = (task(tmp_path / str(n), SHAKEN, md__steps=4 * n, md__time_step=4 / n)["md"] for n in (1, 4))
    errors = [np.ptp(md["conserved_energies"]) for md in (coarse, fine)]
    assert fine["temperatures"][0] == pytest.approx(900) and np.ptp(fine["kinetic_energies"]) > 0.03
    assert errors[1] < 4e-4 and errors[0] / errors[1] == pytest.approx(16, rel=0.3)


@pytest.mark.mpi
@pytest.mark.parametrize("layout", some_layouts(), ids=str)
def test_a_trajectory_with_a_thermostat_goes_on_where_it_was_cut_off(layout, common_path):
    world, changes = Comm.world(), {"md__thermostat": "bussi", "md__coupling_time": 10, "md__steps": 5}
    whole = task(common_path / "whole", SHAKEN, world, **changes)
    cut_off(common_path / "cut", SHAKEN, lambda job: job.stage == 3, world, layout, **changes)
    cut = task(common_path / "cut", SHAKEN, world, layout, restart=True, **changes)
    frames = [read(common_path / name / "md.extxyz", ":", parallel=False) for name in ("whole", "cut")]
    assert len(frames[1]) == 6 and all(
        np.abs(a.positions - b.positions).max() < 1e-5 for a, b in zip(*frames, strict=True)
    )
    total = np.add(cut["md"]["free_energies"], cut["md"]["kinetic_energies"])
    assert np.ptp(cut["md"]["conserved_energies"]) < 0.1 * np.ptp(total)
    assert frames[1][-1].get_potential_energy() == pytest.approx(whole["free_energy"], abs=1e-4)


def test_constraints_and_velocities_come_from_the_structure_file(tmp_path):
    atoms = Atoms("H3", [[0, 0, 0], [1, 0, 0], [0, 1, 1]], cell=[[4, 0, 0], [-2, 3.5, 0], [0, 0, 9]], pbc=True)
    atoms.set_constraint([FixAtoms([0]), FixScaled(2, (True, True, False))])
    write(tmp_path / "POSCAR", atoms)
    assert read_input(tmp_path / "POSCAR", [], None).settings().structure.fixed_axes == (
        (True,) * 3,
        (False,) * 3,
        (True, True, False),
    )
    atoms.set_constraint(FixScaled(2, (True, False, False)))
    write(tmp_path / "POSCAR", atoms)
    (row,) = read_input(tmp_path / "POSCAR", [], None).settings().structure.fixed_directions
    assert row[0] == 3 and atoms.cell[1:] @ row[1:] == pytest.approx([0, 0], abs=1e-12)
    atoms.set_constraint()
    atoms.set_velocities(np.eye(3))
    write(tmp_path / "moving.extxyz", atoms)
    assert read_input(tmp_path / "moving.extxyz", ["task=md"], None).settings().of(MdKeys).velocities == pytest.approx(
        0.098227 * np.eye(3), abs=1e-6
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"task": "md", "md__thermostat": "bussi"}, "needs a temperature"),
        ({"task": "md", "md__velocities": [[0, 0, 0]]}, "one for each"),
        ({"task": "relax", "relax__pressure": 1}, "needs vc-relax"),
        ({"task": "relax", "structure__fixed": [3]}, "only 2 atoms"),
        ({"task": "vc-relax", "structure__periodic": [False] * 3}, "no periodic direction"),
        ({"task": "bands", "bands__path": "GQ"}, "no point 'Q'"),
        ({"task": "cohesive", "charge": 2}, "charged"),
        ({"dispersion__method": "d3", "xc": "xalpha"}, "no parameters"),
        ({"output__orbitals": [9]}, "only 4 bands"),
    ],
)
def test_impossible_tasks_are_refused_before_any_work(changes, message, tmp_path):
    with pytest.raises(InputError, match=message):
        task(tmp_path, SILICON, **changes)
    assert not (tmp_path / "pardft.log").exists()


def relaxed_cell(folder, dofree, ibrav=0):
    """The first and last cell of an oblique crystal with no symmetry, and the last stress."""
    lattice = "celldm = 5.2, 0, 1.2" if ibrav else "celldm = 5.2"
    vectors = "" if ibrav else "CELL_PARAMETERS\n1 0 0.1\n-0.5 0.9 0\n0.1 0.2 1.2\n"
    (folder / "in").write_text(
        f"&control\n calculation='vc-relax', pseudo_dir='{PSEUDOS}', forc_conv_thr=9, etot_conv_thr=9\n/\n"
        f"&system\n ibrav={ibrav}, {lattice}, nat=2, ntyp=1, ecutwfc=10, occupations='smearing', degauss=0.1\n/\n"
        f"&electrons\n/\n&ions\n/\n&cell\n cell_dofree='{dofree}', press_conv_thr=1, press=200\n/\n{vectors}"
        "ATOMIC_SPECIES\nAl 27 Al.gth\nATOMIC_POSITIONS crystal\nAl 0 0 0 0 0 0\nAl .3 .55 .5 0 0 0\n"
        "K_POINTS automatic\n2 2 1 0 0 0\n"
    )
    run(folder / "in", output=folder / "out", quiet=True, comm=Comm().mpi)
    first, *_, last = read(folder / "out" / "relax.extxyz", ":")
    return first.cell.array, last.cell.array, last.get_stress(voigt=False) * GPA + 20 * np.eye(3)


@pytest.mark.parametrize(
    ("dofree", "free"),
    [("epitaxial_ab", [[0] * 3, [0] * 3, [1] * 3]), ("xz", np.diag([1, 0, 1])), ("b", 1 - np.diag([0, 1, 0]))],
)
def test_only_the_free_components_of_an_oblique_cell_move_and_to_their_minimum(dofree, free, tmp_path):
    first, last, stress = relaxed_cell(tmp_path, dofree)
    free, slopes = np.array(free, bool), np.linalg.solve(last.T, stress) * np.linalg.norm(last[0])
    assert np.abs(last - first)[~free].max() < 1e-7 and np.abs(last - first).max() > 0.02
    assert np.abs(slopes[free]).max() < 0.25


@pytest.mark.parametrize("dofree", ["ibrav", "ibrav+shape", "2Dshape"])
def test_a_lattice_keeps_its_family_or_its_size(dofree, tmp_path):
    first, last, stress = relaxed_cell(tmp_path, dofree, ibrav=4)
    assert np.abs(last - first).max() > 0.01
    if "ibrav" in dofree:
        assert last / last[0, 0] * [1, 1, 0] == pytest.approx(first / first[0, 0] * [1, 1, 0], abs=1e-7)
        assert (stress[0, 0] + stress[1, 1]) / 2 == pytest.approx(stress[2, 2], abs=0.3)
    if "shape" in dofree:
        assert np.linalg.det(last) == pytest.approx(np.linalg.det(first), rel=1e-7)
    if "2D" in dofree:
        assert last[2] == pytest.approx(first[2]) and stress[0, 0] == pytest.approx(stress[1, 1], abs=0.3)
