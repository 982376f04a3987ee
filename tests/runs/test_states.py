"""What the user said of spin, charge and constraints decides the state, whatever was computed before."""

import ase.io
import numpy as np
import pytest
from ase import Atoms
from support import ALUMINIUM, PSEUDOS, SILICON, pardft, results_in, run_fault, solve, task, write_toml

from pardft import InputError, Pardft, run
from pardft.input.reading import read_input
from pardft.pseudo.atom import labelled_orbitals, valence_configuration
from pardft.pseudo.read import parse_pseudopotential

CHAIN = {"cell": np.diag([4, 4, 5.0]).tolist(), "species": ["H", "H"], "positions": [[0, 0, 0], [0, 0, 2.5]]}
ANTIFERRO = ALUMINIUM | {
    "structure": CHAIN | {"moments": [1, -1]},
    "kpoints": {"grid": [1, 1, 2], "shift": [0, 0, 0.5]},
}
ANTIFERRO["occupations"] = {"width": 0.1}
ION = {  # H₂⁺, so long that the electron could sit on either atom
    "structure": {
        "cell": [[7, 0, 0], [0, 7, 0], [0, 0, 9]],
        "species": ["H", "H"],
        "positions": [[0, 0, -1], [0, 0, 1]],
    },
    "basis": {"cutoff": "5 Ha"},
    "spin": {"total_moment": 1},
    "occupations": {"smearing": "none"},
    "charge": 1,
    "xc": "hf",
}


@pytest.mark.parametrize("grid", [[1, 1, 1], [2, 1, 1]], ids=["gamma", "two k-points"])
def test_exact_exchange_sees_the_symmetry_that_the_density_has(grid):
    on, off = (solve(ION, tolerance=1e-9, kpoints__grid=grid, symmetry__enabled=on) for on in (True, False))
    assert len(on.plan.discretization.symmetry) > 2 and on.energy == pytest.approx(off.energy, abs=1e-7)


def test_the_hydrogen_molecular_ion(shared, tmp_path):
    files = {"H": str(shared / "pseudos" / "formats" / "H.pz-vbc.UPF")}
    results = run_fault("h2-ion.xyz", tmp_path, xc="hf", charge=1, basis__cutoff="12 Ry", pseudopotentials__files=files)
    assert results["free_energy"] == pytest.approx(-14.509, abs=1e-3)


def test_an_open_shell_breaks_the_symmetry_with_a_hybrid_unless_its_mixture_is_asked_for(tmp_path):
    atom = {"cell": (6 * np.eye(3)).tolist(), "species": ["Al"], "positions": [[0, 0, 0]]}
    table = ION | {
        "structure": atom,
        "charge": 0,
        "xc": "pbe0",
        "basis": {"cutoff": "4 Ha"},
        "kpoints": {"grid": [1] * 3},
    }
    table["scf"] = {"tolerance": 1e-4}
    free, mixed = task(tmp_path / "free", table), task(tmp_path / "mixed", table, symmetry__enabled=True)
    assert "symmetric mixture" in str(mixed["warnings"]) and "symmetric mixture" not in str(free["warnings"])
    third = {"values": [[1, 1 / 3, 1 / 3, 1 / 3], [1, 0, 0, 0]]}
    shared_out = task(tmp_path / "thirds", table, symmetry__enabled=True, occupations=third)
    assert mixed["free_energy"] == pytest.approx(shared_out["free_energy"], abs=2e-3)
    assert free["free_energy"] < mixed["free_energy"] - 0.1


@pytest.fixture(scope="module")
def antiferro(tmp_path_factory):
    results = task(tmp_path_factory.mktemp("antiferro"), ANTIFERRO)
    assert results["absolute_magnetic_moment"] > 1 and abs(results["magnetic_moment"]) < 1e-3
    return results


@pytest.mark.parametrize(
    "first",
    [{"structure__moments": [1, 1]}, {"occupations__width": 4.0}, {"spin__polarized": False}],
    ids=["a ferromagnet", "moments that vanished", "no spin"],
)
def test_the_moments_of_the_input_decide_after_another_run(first, antiferro, tmp_path):
    task(tmp_path / "first", ANTIFERRO, **first)
    done = pardft(write_toml(tmp_path / "in.toml", ANTIFERRO), "--start-from", tmp_path / "first", cwd=tmp_path)
    assert results_in(tmp_path / "in.pardft")["free_energy"] == pytest.approx(antiferro["free_energy"], abs=1e-5), done


def test_nitrogen_s_antiferromagnet_after_its_ferromagnet(shared, tmp_path):
    assert run_fault("n-ferro.toml", tmp_path, shared)["free_energy"] == pytest.approx(-546.182, abs=1e-3)
    after = run(tmp_path / "out", {"structure.moments": [3, -3]}, quiet=True)
    assert after["free_energy"] == pytest.approx(-547.000, abs=1e-3)


@pytest.mark.parametrize(("name", "changes"), [("relaxed", {"task": "relax"}), ("md", {"task": "md", "md__steps": 1})])
def test_a_written_structure_keeps_all_that_was_said_of_it(name, changes, tmp_path):
    said = {"species": ["H1", "H2"], "periodic": [True, False, True], "masses": [2.0, 0], "fixed": [1]}
    said["cell"] = np.diag([4, 10, 5.0]).tolist()
    table = ANTIFERRO | {"structure": ANTIFERRO["structure"] | said, "charge": 0.1, "spin": {"total_moment": 0.05}}
    first = task(tmp_path, table, **changes)
    keys = {key: table[key] for key in ("basis", "kpoints", "occupations", "xc")}
    keys["pseudopotentials"] = {"directory": str(PSEUDOS)}
    again = run(tmp_path / f"{name}.extxyz", keys, output=tmp_path / "again", quiet=True)
    assert again["free_energy"] == pytest.approx(first["free_energy"], abs=1e-4)
    assert (again["species"], again["periodic"]) == (said["species"], said["periodic"])
    structure = read_input(tmp_path / f"{name}.extxyz", [], PSEUDOS).settings().structure
    assert structure.fixed_axes == ((True,) * 3, (False,) * 3)
    assert structure.masses / 1822.888 == pytest.approx([2, 1.008], abs=1e-3)
    assert ase.io.read(tmp_path / f"{name}.extxyz").get_initial_magnetic_moments().tolist() == [1, -1]


def test_each_point_of_a_scan_is_the_state_of_its_own_run_in_either_order(tmp_path):
    """The moments vanish in the smallest cell, and no later one could get them back from there."""
    volumes, curves = [0.2, 0.4, 1.0, 1.2], []
    for order in (volumes, volumes[::-1]):
        done = pardft(
            write_toml(tmp_path / "in.toml", ANTIFERRO | {"task": "eos", "eos": {"volumes": order}}), cwd=tmp_path
        )
        assert done.returncode in (0, 3)
        curves.append(results_in(tmp_path / "in.pardft"))
    rising, falling = (results["eos"]["free_energies_per_atom"] for results in curves)
    alone = task(tmp_path / "alone", ANTIFERRO, basis__fft_grid=curves[0]["fft_grid"])
    assert rising == pytest.approx(falling[::-1], abs=1e-6) and 2 * rising[2] == pytest.approx(
        alone["free_energy"], abs=1e-5
    )


def test_the_calculator_finds_the_moments_again_after_a_cell_in_which_they_vanished():
    keys = {key: ANTIFERRO[key] for key in ("basis", "kpoints", "occupations", "xc")}
    atoms = Atoms("H2", CHAIN["positions"], cell=CHAIN["cell"], pbc=True, magmoms=[1, -1])
    atoms.calc = Pardft(pseudopotentials={"directory": str(PSEUDOS)}, **keys)
    moments = []
    for length in (1.9, 2.3, 2.8, 3.4, 4.2, 5.0):
        atoms.set_cell([4, 4, length], scale_atoms=True)
        moments.append(atoms.get_magnetic_moments()[0])
    assert abs(moments[0]) < 0.01 and moments[-1] > 0.5


def test_fixed_atoms_do_not_vibrate(shared, tmp_path):
    frequencies = run_fault("h2-fixed.toml", tmp_path, shared)["phonons"]["frequencies"]
    assert np.shape(frequencies) == (1, 3) and frequencies[0][2] == pytest.approx(3022, abs=2)


@pytest.mark.parametrize("method", ["perturbation", "displacements"])
def test_a_fixed_atom_is_one_of_infinite_mass(method, tmp_path):
    table = SILICON | {
        "task": "phonons",
        "xc": "lda",
        "phonons": {"method": method, "grid": [2, 1, 1], "dielectric": False},
    }
    table["bands"] = {"path": "GX", "spacing": 1}
    fixed = task(tmp_path / "fixed", table, structure__fixed=[1])["phonons"]
    heavy = task(tmp_path / "heavy", table, structure__fixed=[1], phonons__atoms="all", structure__masses=[1e9, 0])[
        "phonons"
    ]
    assert np.array(fixed["frequencies"]) == pytest.approx(np.array(heavy["frequencies"])[:, 3:], abs=0.3)
    assert np.shape(fixed["dispersion"]["frequencies"])[1] == 3
    line = task(
        tmp_path / "line",
        table | {"phonons": {"method": method}},
        structure__fixed_axes=[[True] * 3, [True, False, True]],
    )
    (squared,) = np.square(line["phonons"]["frequencies"][0])
    assert squared == pytest.approx(np.mean(np.square(fixed["frequencies"][0])), rel=2e-3)  # by the threefold axis


def test_a_supercell_samples_the_k_points_of_its_cell(shared, tmp_path):
    results = run_fault("si-displacements.toml", tmp_path, shared)
    assert np.ptp(results["phonons"]["frequencies"][0][3:]) < 0.01 and "k-grid was changed" in str(results["warnings"])


def test_displacements_and_perturbations_agree_on_a_shifted_grid_with_its_rotated_copies(tmp_path):
    table = SILICON | {"task": "phonons", "xc": "lda", "kpoints": {"grid": [2, 2, 2], "shift": [0.5] * 3}}
    table["basis"] = {"cutoff": "3 Ha"}
    displaced, perturbed = (
        task(tmp_path / method, table, phonons={"method": method, "qpoints": [[0.5, 0, 0]], "dielectric": False})
        for method in ("displacements", "perturbation")
    )
    assert displaced["phonons"]["frequencies"][0] == pytest.approx(perturbed["phonons"]["frequencies"][0], abs=0.3)


def lanthanide(shared, element, with_orbitals):
    text = (shared / "pseudos" / "lanthanides" / f"{element}.upf").read_text()
    if not with_orbitals:
        text = text[: text.index("<PP_PSWFC>")] + text[text.index("</PP_PSWFC>") + 11 :]
    return parse_pseudopotential(text, element)


@pytest.mark.parametrize("with_orbitals", [True, False])
@pytest.mark.parametrize(
    ("element", "shells"),
    [("Dy", {"5s": 2, "6s": 2, "5p": 6, "5d": 1}), ("Lu", {"5s": 2, "6s": 2, "5p": 6, "5d": 1, "4f": 14})],
)
def test_the_shells_of_a_lanthanide_with_its_f_in_the_core_or_not(element, shells, with_orbitals, shared):
    pseudo = lanthanide(shared, element, with_orbitals)
    assert {shell.label: shell.occupation for shell in labelled_orbitals(pseudo)} == shells
    assert {shell.label: shell.electrons for shell in valence_configuration(pseudo)} == shells


def test_u_goes_on_the_f_shell_of_a_lanthanide_or_is_refused(shared, tmp_path):
    results = run_fault("lu-hubbard.pwi", tmp_path, shared)
    assert results["hubbard"][0]["shell"] == "4f" and results["free_energy"] == pytest.approx(-6613.653, abs=1e-3)
    with pytest.raises(InputError, match="has no orbital 4f"):
        run_fault("dy-dos.toml", tmp_path, shared, hubbard__u={"Dy": 5})
