"""CIFs, XYZ files, POSCARs and PDB files: each is read as what it declares, or refused."""

from contextlib import suppress

import ase.io
import gemmi
import numpy as np
import pytest
import spglib
from ase import Atoms
from ase.build import bulk, molecule
from ase.constraints import FixAtoms, FixBondLength, FixedLine, FixedPlane
from ase.spacegroup import crystal
from hypothesis import given, settings
from hypothesis import strategies as st
from support import FAULTS, PSEUDOS, results_in

from pardft import InputError, NotConverged, run
from pardft.input.reading import read_input
from pardft.input.structures import read_structure

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


def keys_of(path, text=None):
    if text is not None:
        path.write_text(text)
    notes = []
    keys = {key.removeprefix("structure."): value for key, value in read_structure(path, notes, notes).items()}
    places = np.array(keys["positions"]) @ np.linalg.inv(keys["cell"])
    return keys | {"places": places, "said": " ".join(notes)}


def group_of(keys):
    kinds = np.unique(keys["species"], return_inverse=True)[1]
    return spglib.get_symmetry_dataset((keys["cell"], keys["places"], kinds), symprec=1e-7).number


def cif(parameters, sites, more=""):
    names = ["length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma"]
    cell = "".join(f"_cell_{name} {value}\n" for name, value in zip(names, parameters, strict=True))
    loop = "loop_\n_atom_site_label\n_atom_site_fract_x\n_atom_site_fract_y\n_atom_site_fract_z\n"
    return f"data_test\n{cell}{more}\n{loop}{sites}\n"


def symbol(name):
    return f"_symmetry_space_group_name_H-M '{name}'\n"


CUBE = (5.43, 5.43, 5.43, 90, 90, 90)


@pytest.mark.parametrize(
    ("name", "species", "group"),
    [
        ("si-origin2.cif", ["Si"] * 8, 227),
        ("p21n.cif", ["Si"] * 4, 14),
        ("nacl-hall.cif", ["Na"] * 4 + ["Cl"] * 4, 225),
        ("nacl-capitals.cif", ["Na"] * 4 + ["Cl"] * 4, 225),
        ("operations-only.cif", ["Na"] * 2, 229),
        ("mg-rounded.cif", ["Mg"] * 2, 194),
        ("fe-magnetic.cif", ["Fe"] * 2, 229),
    ],
)
def test_the_crystal_that_a_cif_declares(name, species, group):
    keys = keys_of(FAULTS / name)
    assert keys["species"] == species and group_of(keys) == group


def test_the_glide_of_p21_n_and_the_moments_of_a_magnetic_group():
    offsets = keys_of(FAULTS / "p21n.cif")["places"] - [0.63, 0.39, 0.71]
    assert np.abs(offsets - offsets.round()).max(axis=1).min() < 1e-12
    assert keys_of(FAULTS / "fe-magnetic.cif")["moments"] == pytest.approx(np.array([[0, 0, 2], [0, 0, -2]]))


def parameters_for(group):
    if group.ext == "R":
        return 9, 9, 9, 70, 70, 70
    if group.crystal_system_str() == "monoclinic":
        return 9, 10, 11, *(100 if axis == group.monoclinic_unique_axis() else 90 for axis in "abc")
    return {
        "triclinic": (9, 10, 11, 80, 100, 95),
        "orthorhombic": (9, 10, 11, 90, 90, 90),
        "tetragonal": (9, 9, 11, 90, 90, 90),
        "cubic": (19, 19, 19, 90, 90, 90),
    }.get(group.crystal_system_str(), (12, 12, 11, 90, 90, 120))


def test_every_setting_of_the_international_tables_by_either_symbol(tmp_path):
    """Against the operations in spglib's tables."""
    point = np.array([0.083, 0.201, 0.347])
    for hall in range(1, 531):
        operations, kind = spglib.get_symmetry_from_database(hall), spglib.get_spacegroup_type(hall)
        group = gemmi.find_spacegroup_by_ops(gemmi.symops_from_hall(kind.hall_symbol))
        declared = symbol(group.xhm()) if hall % 3 else f"_space_group_name_Hall\n;{kind.hall_symbol}\n;\n"
        keys = keys_of(tmp_path / "a.cif", cif(parameters_for(group), "Si 0.083 0.201 0.347", declared))
        offsets = keys["places"][:, None] - (operations["rotations"] @ point + operations["translations"])
        matches = np.abs(offsets - offsets.round()).max(axis=2) < 1e-9
        assert (matches.sum(axis=0) == 1).all() and (matches.sum(axis=1) == 1).all(), group.xhm()


@pytest.mark.parametrize(
    ("parameters", "sites", "declared", "count", "group"),
    [
        (CUBE, "Si 0.125 0.125 0.125", symbol("F d -3 m Z"), 8, 227),
        (CUBE, "Si 0 0 0", symbol("F d 3 m S"), 8, 227),
        (CUBE, "Si 1/8 1/8 1/8", symbol("Fd-3m") + "_space_group_IT_coordinate_system_code 2", 8, 227),
        (CUBE, "Si .125 .125 .125", symbol("Fd-3m") + "_chemical_formula_sum Si\n_cell_formula_units_Z 8", 8, 227),
        (CUBE, "Si .125 .125 .125", "_symmetry_Int_Tables_number 227", 8, 227),
        (CUBE, "Si 0 0 0", "_symmetry_space_group_name_H-M F 41/d -3 2/m", 8, 227),
        (
            (4.27,) * 3 + (90,) * 3,
            "Cu .25 .25 .25\nO 0 0 0",
            symbol("P n 3 m") + "_chemical_formula_sum 'Cu2 O'",
            6,
            224,
        ),
        ((4.75,) * 3 + (57.2,) * 3, "Bi .234 .234 .234", symbol("R -3 m"), 2, 166),
        ((4.55, 4.55, 11.86, 90, 90, 120), "Bi 0 0 .234", symbol("R-3m"), 6, 166),
        ((4, 5, 6, 90, 90, 100), "Si .13 .11 .21", symbol("P2(1)/n"), 4, 14),
        ((3.2, 3.2001, 5.2, 90, 90, 120.01), "Mg 0.3333 0.6667(2) 0.25", symbol("P6_3/mmc"), 2, 194),
        (CUBE, "Cu 0 0 0\nCu 0.5 0.5 0", symbol("Fm-3m"), 4, 225),
        (CUBE, "Na 0 0 0", "loop_\n_symmetry_equiv_pos_as_xyz\nx, y, z\nx+1/2, y+1/2, z\nx+1/2, y, z+1/2", 4, 225),
    ],
)
def test_other_ways_to_name_a_group(parameters, sites, declared, count, group, tmp_path):
    keys = keys_of(tmp_path / "a.cif", cif(parameters, sites, declared))
    assert len(keys["species"]) == count and group_of(keys) == group


@pytest.mark.parametrize(
    ("sites", "declared", "message"),
    [
        ("Si 0 0 0", symbol("F m -3 m") + "_chemical_formula_sum Si\n_cell_formula_units_Z 8", "make Si4, but it"),
        ("O 0 0 0", "_chemical_formula_sum 'H2 O'", "add the missing atoms"),
        ("Si 0 0 0", symbol("F m -3 m") + "_symmetry_Int_Tables_number 227", "is space group 225, not 227"),
        ("Si 0 0 0", symbol("P 6/m m m"), "does not have the symmetry of P 6/m m m"),
        ("Si 0 0 0", symbol("Q 7"), "is not known"),
        ("Si 0 0 0", symbol("Fm-3m") + "loop_\n_symmetry_equiv_pos_as_xyz\nx,y,z", "1 atoms under .* and 4 atoms"),
        ("H 0 0 0\nLi 0.5 0.5 0.25", symbol("P 4/n m m"), "name the setting"),
        ("Na 0 0 0\nCl 0.5 0.5 0", symbol("Fm-3m"), "Na and Cl are on top of each other"),
        ("Si 0 0 ?", "", "not a number"),
        ("Q1 0 0 0", "", "names no element"),
        ("Si 0 0 0", "_space_group_magn.name_BNS P_I4/mnc", "does not list its operations"),
        ("Si 0 0 0", "_cell_wave_vector_x 0.3", "modulated"),
        ("Si 0 0 0", "_cell_length_a 6", "comes twice"),
        ("Si 0 0", "", "not a valid CIF"),
    ],
)
def test_a_cif_that_contradicts_itself_or_leaves_the_crystal_open_is_refused(sites, declared, message, tmp_path):
    with pytest.raises(InputError, match=message):
        keys_of(tmp_path / "a.cif", cif(CUBE, sites, declared))


def test_a_magnetic_group_turns_the_moments(tmp_path):
    text = (FAULTS / "fe-magnetic.cif").read_text().replace("2 x+1/2,y+1/2,z+1/2,-1", "2 -x+1/2,-y+1/2,z+1/2,+1")
    moments = keys_of(tmp_path / "a.mcif", text.replace("0 0 2.0", "1 0 2"))["moments"]
    assert moments == pytest.approx(np.array([[1, 0, 2], [-1, 0, 2]]))


@pytest.mark.parametrize(("number", "parameters"), [(136, (4.6, 4.6, 3, 90, 90, 90)), (166, (4, 4, 9, 90, 90, 120))])
def test_atoms_are_numbered_as_ase_numbers_them(number, parameters, tmp_path):
    text = cif(parameters, "Ti 0 0 0\nO 0.305 0.305 0", f"_symmetry_Int_Tables_number {number}")
    expected = crystal("TiO", [(0, 0, 0), (0.305, 0.305, 0)], spacegroup=number, cellpar=parameters)
    assert keys_of(tmp_path / "a.cif", text)["positions"] == pytest.approx(expected.positions, abs=1e-12)


@settings(max_examples=300)
@given(st.sampled_from(sorted(FAULTS.glob("*.cif"))), st.data())
def test_a_damaged_cif_is_read_or_refused_but_never_crashes(tmp_path_factory, path, data):
    words = path.read_text().replace("\n", " \n ").split(" ")
    junk = ["", "0", "-1", "1e99", "nan", "?", ".", "'", "loop_", "data_", "\n;", "x,x,x", "2x,y,z", "_a", "180", "é"]
    for _ in range(data.draw(st.integers(1, 3))):
        words[data.draw(st.integers(0, len(words) - 1))] = data.draw(st.sampled_from(junk))
    try:
        assert keys_of(tmp_path_factory.getbasetemp() / "damaged.cif", " ".join(words))["species"]
    except InputError as error:
        assert "\n" not in str(error)


def test_labels_numbers_and_isotopes_in_an_xyz_file(tmp_path):
    assert keys_of(FAULTS / "labels.xyz")["species"] == ["O", "H", "H"]
    keys = keys_of(tmp_path / "a.xyz", "3\nheavy water\n8 0 0 0\nD 0 0.8 0.6\nh 0 -0.8 0.6\n")
    assert keys["species"] == ["O", "H", "H"] and keys["masses"] == pytest.approx([16, 2.014, 1.008], abs=1e-2)
    for text, message in [
        ("1\n\nBq 0 0 0\n", "'Bq' is no element"),
        ("1\n\nH 0 0 0\nH 0 0 1\n", "count may be too low"),
    ]:
        with pytest.raises(InputError, match=message):
            keys_of(tmp_path / "a.xyz", text)


@pytest.mark.parametrize(
    ("comment", "expected"),
    [
        ("charge=-1", {"charge": -1}),
        ("multiplicity=2", {"spin.total_moment": 1}),
        ("charge=1 spin=3", {"charge": 1, "spin.total_moment": 2}),
        ("spin=1", {"spin.total_moment": 1}),
        ("a charge and a spin", {}),
    ],
)
def test_charge_and_spin_in_the_comment_of_an_xyz_file(comment, expected, tmp_path):
    keys = keys_of(tmp_path / "a.xyz", f"2\n{comment}\nO 0 0 0\nH 0 0 1\n")
    assert {key: keys[key] for key in keys if key.startswith(("charge", "spin"))} == expected


def test_a_pdb_file_with_a_dummy_cell_is_a_molecule_and_one_with_symmetry_is_refused(tmp_path):
    ase.io.write(path := tmp_path / "a.pdb", molecule("CH4"))
    atoms, cell = path.read_text(), "CRYST1    1.000    1.000    1.000  90.00  90.00  90.00 P 1           1\n"
    keys = keys_of(path, cell + atoms)
    assert keys["periodic"] == [False] * 3 and keys["species"] == list("CHHHH") and keys["cell"][0][0] > 10
    with pytest.raises(InputError, match="space group P21"):
        keys_of(path, cell.replace("1.000", "9.000").replace("P 1 ", "P 21") + atoms)


CHEAP = {"basis.cutoff": "3 Ha", "kpoints.grid": [2, 2, 1], "pseudopotentials.directory": str(PSEUDOS), "xc": "lda"}


@pytest.mark.parametrize("task", ["relax", "vc-relax", "md"])
@pytest.mark.parametrize("name", ["POSCAR-lower-case", "POSCAR-oblique"])
def test_fixed_fractional_coordinates_stay(name, task, tmp_path):
    (tmp_path / "POSCAR").write_text((FAULTS / name).read_text().replace("0.6666666667 0.6666666667", "0.6 0.7"))
    keys = {
        "task": task,
        "relax.force": 0.15,
        "relax.stress": 2,
        "relax.steps": 12,
        "md.steps": 3,
        "md.temperature": 900,
        "scf.tolerance": 1e-4,
    }
    with suppress(NotConverged):  # a free cell would go on to close the vacuum
        run(tmp_path / "POSCAR", CHEAP | keys, output=tmp_path, quiet=True)
    results = results_in(tmp_path)
    moves = np.abs(
        np.array(results["positions"]) @ np.linalg.inv(results["cell"]) - keys_of(tmp_path / "POSCAR")["places"]
    )
    fixed = np.array([[1, 1, 1], [1, "lower" in name, 0], [0, 0, 0]], bool)
    assert moves[fixed].max() < 1e-9 and moves[2].min() > 1e-6 < moves[1, 2]
    again = keys_of(tmp_path / ("md.extxyz" if task == "md" else "relaxed.extxyz"))
    assert again["fixed_axes"][0] == [True] * 3
    if "oblique" in name:
        ((atom, *direction),) = again["fixed_directions"]
        assert atom == 2 and np.array(results["cell"])[1:] @ direction == pytest.approx([0, 0], abs=1e-6)


def test_lines_and_planes_are_kept_and_other_constraints_stop_any_task_that_moves_atoms(tmp_path):
    atoms = Atoms("H3", np.eye(3), cell=[5, 5, 5])
    atoms.set_constraint([FixedLine(0, [1, 1, 0]), FixedPlane(1, [0, 1, 1]), FixAtoms([2])])
    ase.io.write(path := tmp_path / "a.traj", atoms)
    rows = read_input(path, [], PSEUDOS).settings().structure.fixed_directions
    assert rows[:, 0].tolist() == [1, 1, 2] and rows[:2, 1:] @ [1, 1, 0] == pytest.approx([0, 0])
    assert abs(rows[2, 1:] @ [0, 1, 1]) == pytest.approx(2**0.5)
    atoms = bulk("Si")
    atoms.set_constraint(FixBondLength(0, 1))
    ase.io.write(path, atoms)
    assert run(path, CHEAP, output=tmp_path / "scf", quiet=True)["converged"]
    for task in ("relax", "md", "phonons"):
        with pytest.raises(InputError, match="FixBondLengths is not supported"):
            run(tmp_path / "scf", {"task": task}, quiet=True)
