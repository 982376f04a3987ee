"""pw.x inputs. The reference cells and k-points in `data/pwx.json` were printed by pw.x 6.7."""

import json
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import DATA, PSEUDOS, Case, converge

from pardft.errors import InputError
from pardft.input.pwx.keywords import keywords_of
from pardft.input.pwx.reader import read_pwx
from pardft.input.pwx.syntax import arithmetic
from pardft.input.reading import read_input
from pardft.parallel.comm import Comm
from pardft.runs.plan import make_plan
from pardft.tasks.bands import BandKeys
from pardft.tasks.dos import DosKeys
from pardft.tasks.md import MdKeys
from pardft.tasks.relax import RelaxKeys

CLEAN = """&control
 calculation = 'scf'
 title = 'a ! b # c / d'
/
&system
 ibrav = 2
 celldm(1) = 10.2
 nat = 2
 ntyp = 1
 ecutwfc = 10
/
&electrons
 conv_thr = 1e-8
/
ATOMIC_SPECIES
 Si 28.086 Si.gth
ATOMIC_POSITIONS crystal
 Si 0 0 0
 Si 0.25 0.25 0.25
K_POINTS automatic
 2 2 2 1 1 1
"""
REFERENCE = json.loads((DATA / "pwx.json").read_text())


def table_of(text):
    return read_pwx(text, "in").table


def with_system(settings, cards=""):
    return CLEAN.replace("ntyp = 1", f"ntyp = 1, {settings}") + cards


SPELLINGS = {
    "comments": lambda t: "some title\n! &system\n" + t.replace("\n", " ! c = 1 /\n# ecutwfc = 9\n\n"),
    "one line": lambda t: re.sub(r"(?<=[^/])\n(?= \w+\S* =|/|&)", ", ", t).replace("/\n&", "/ &"),
    "case": lambda t: (
        t.replace("ibrav", "IBRAV").replace("&system", "&SYSTEM").replace("K_POINTS auto", "k_points AUTO")
    ),
    "numbers": lambda t: t.replace("1e-8", "1.D-8").replace("0.25 0.25 0.25", "1/4 .25d0 (3-2)/2^2 1 1 1"),
    "options": lambda t: t.replace("crystal", "{ crystal }").replace(" automatic", "(automatic)"),
    "tabs": lambda t: t.replace("\n ", "\n\t").replace(" = ", "\t=\t").replace(" 2 2 2 ", "2,2,2\n"),
    "switched off": lambda t: t.replace("nat", "noncolin=.F., vdw_corr='None', Hubbard_U(1)=0, ecutrho=40, nat"),
    "ignored": lambda t: t.replace("conv_thr", "mixing_beta=.3, conv_thr").replace(
        "ATOMIC_S", "&ions upscale=9/\nATOMIC_S"
    ),
    "old ends": lambda t: t.replace("\n/", "\n&end"),
    "text after the end": lambda t: t.replace("\n/\n", "\n/ that's all\n"),
    "a repeated namelist": lambda t: t.replace("ATOMIC_S", "&electrons\n conv_thr = 1\n/\nATOMIC_S"),
    "other programs' namelists": lambda t: t + "&DOS\n degauss = 1, fildos = 'a/b'\n/\n&bands lsym = .false. /\n",
    "empty values": lambda t: t.replace("nat", "nbnd = , celldm = , , 2*\n tot_charge =\n nat"),
    "brackets": lambda t: t.replace("crystal", "[crystal]").replace(" automatic", " {Automatically}"),
    "repeats": lambda t: t.replace("2 2 2 1 1 1", "3*2 3*1"),
    "logicals": lambda t: t.replace("nat", "nosym = .Falsch., noinv = fAlSe, nat"),
    "an index above ntyp": lambda t: t.replace("nat", "starting_magnetization(3) = 0, Hubbard_U(2) = 4, nat"),
    "nr3 alone": lambda t: t.replace("nat", "nr3 = 30, nat"),
    "a low ecutrho": lambda t: t.replace("nat", "ecutrho = 30, nat"),
    "keywords of cp.x": lambda t: t.replace("conv_thr", "emass = 400, conv_thr"),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_other_spellings_read_the_same(name):
    assert table_of(SPELLINGS[name](CLEAN)) == table_of(CLEAN)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32", "latin-1"])
def test_however_it_was_saved(encoding, tmp_path):
    (path := tmp_path / "any name.txt").write_bytes(("! Å\n" + CLEAN).rstrip().replace("\n", "\r\n").encode(encoding))
    assert read_input(path, [], PSEUDOS).table | {"pseudopotentials": 0} == table_of(CLEAN) | {"pseudopotentials": 0}


@pytest.mark.parametrize("case", REFERENCE, ids=lambda case: case["name"])
def test_cell_atoms_and_kpoints_are_those_of_pw_x(case):
    table = table_of(case["input"])
    cell = np.array(table["structure"]["cell"])
    assert np.allclose(cell, case["cell"], atol=2e-5)
    offsets = (np.array(table["structure"]["positions"])[:, None] - case["positions"]) @ np.linalg.inv(cell)
    if "space_group" in case["input"]:  # the order within an orbit and the choice of image are free
        matches = np.abs(offsets - offsets.round()).max(axis=2) < 1e-5
        assert (matches.sum(axis=0) == 1).all() and (matches.sum(axis=1) == 1).all()
    else:
        assert np.abs(np.diagonal(offsets)).max() < 1e-5
    if "kpoints" in case:
        weights = np.array(table["kpoints"]["weights"])
        assert np.allclose(table["kpoints"]["points"], case["kpoints"], atol=1e-6)
        assert np.allclose(weights / weights.sum(), case["weights"], atol=1e-6)


def test_unset_keywords_take_the_defaults_of_pw_x():
    text = CLEAN.replace("conv_thr = 1e-8", "")[: CLEAN.index("K_POINTS") - 15]
    keys = read_pwx(text, "in").settings()
    assert (keys.scf.tolerance, keys.scf.max_iterations, keys.kpoints.grid) == (5e-7, 100, (1, 1, 1))
    assert keys.occupations.smearing == "none" and keys.spin.polarized is False
    keys = read_pwx(with_system("occupations = 'smearing', degauss = 0.02"), "in").settings().occupations
    assert (keys.smearing, keys.width, keys.add_bands) == ("gaussian", 0.01, False)
    assert read_pwx(with_system("occupations='smearing', degauss=0.02, nbnd=5"), "in").settings().occupations.add_bands


def test_occupations_and_magnetisation():
    table = table_of(
        with_system("nspin=2, nbnd=5, occupations='from_input'", "OCCUPATIONS\n1 1 1 1 1\n\n1 1 1/3\n1/3 1/3\n")
    )
    assert np.allclose(table["occupations"]["values"], [[1] * 5, [1, 1, 1 / 3, 1 / 3, 1 / 3]])
    assert table_of(with_system("nspin=2, starting_magnetization=-0.5"))["spin"]["polarization"] == {"Si": -0.5}
    assert table_of(with_system("nspin=2, starting_magnetization(1)=2"))["structure"]["moments"] == [2, 2]


def test_spinors_and_the_angles_of_their_moments():
    spin = table_of(with_system("noncolin=.true., lspinorb=.true."))["spin"]
    assert spin == {"orbit": True, "noncollinear": True, "polarized": False}
    spin = table_of(with_system("noncolin=.true., starting_magnetization(1)=0.5, angle1(1)=60, angle2(1)=90"))["spin"]
    assert not spin["orbit"] and spin["polarization"]["Si"] == pytest.approx([0, 3**0.5 / 4, 1 / 4])
    table = table_of(with_system("nspin=4, starting_magnetization(1)=2, angle1(1)=90"))
    assert table["structure"]["moments"] == [[2, 0, 0]] * 2
    assert "angle1 has no effect" in read_pwx(with_system("angle1(1)=90"), "in").warnings[0]


def test_every_keyword_of_the_input_description_is_known():
    """ASE carries the list of Quantum ESPRESSO's INPUT_PW."""
    from ase.io.espresso_namelist.keys import pw_keys

    for namelist, names in pw_keys.items():
        known = keywords_of(namelist)
        assert set(names) <= set(known) and len(known) == len(set(known))


@pytest.mark.parametrize(
    ("system", "card", "expected"),
    [
        ("lda_plus_u = .true., Hubbard_U(1) = 4", "", {"u": {"Si": 4}, "projectors": "atomic"}),
        ("lda_plus_u = .true., Hubbard_U = 4, 0", "", {"u": {"Si": 4}, "projectors": "atomic"}),
        ("lda_plus_u = .true., lda_plus_u_kind = 1, Hubbard_U = 4", "", {"u": {"Si": 4}, "projectors": "atomic"}),
        ("nbnd = 4", "HUBBARD {ortho-atomic}\nU Si-3p 1.5d0\n", {"u": {"Si-3p": 1.5}, "projectors": "ortho-atomic"}),
    ],
)
def test_both_notations_of_u(system, card, expected):
    text = with_system(system, card).replace("ntyp = 1", "ntyp = 2").replace("Si.gth", "Si.gth\n H 1 H.gth")
    assert table_of(text)["hubbard"] == expected


def test_ignored_keywords_are_listed():
    assert read_pwx(SPELLINGS["ignored"](CLEAN), "in").notes == [
        "ignored, as they only steer pw.x: mixing_beta, upscale"
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (with_system("lforcet = .true."), "line 9: lforcet = .true. is not supported; .* task=anisotropy"),
        (with_system("noncolin = .true., constrained_magnetization = 'atomic'"), "spin.hold_directions"),
        (with_system("noncolin = .true., tot_magnetization = 1"), "not supported with noncolin"),
        (with_system("noncolin = .true., nspin = 2"), "noncolin does not go with this nspin"),
        (with_system("lspinorb = .true."), "lspinorb needs spinors"),
        (with_system("Hubbard_J(1,1) = 4, Hubbard_J(1,2) = 0"), "hubbard_j = 4 is not supported"),
        (CLEAN + "&cell\n pressure = 100\n/\n", "unknown keyword pressure; did you mean 'press'"),
        (CLEAN + "&ions\n temp = 100\n/\n", "unknown keyword temp; did you mean 'tempw'"),
        (CLEAN.replace("&electrons", "&electron"), "did you mean 'electrons'"),
        (CLEAN.replace("1e-8\n/", "1e-8\n/\n nbnd = 8"), "nbnd stands after the /"),
        (CLEAN.replace("'scf'", "'scf', pseudo_dir = /home/me"), "quote paths"),
        (with_system("Hubbard_U(1) = 4"), "no effect without lda_plus_u"),
        (with_system("assume_isolated = 'esm'"), "assume_isolated"),
        (CLEAN.replace("automatic\n 2 2 2 1 1 1", "tpiba_b\n2\ngG 3\nH 1"), "line 23: this lattice has no point H"),
        (with_system("input_dft = 'gaupbe'"), "line 9, input_dft: 'gaupbe' is not supported"),
        (with_system("nspin = 3"), "nspin = 3"),
        (with_system("ecutwfx = 4"), "unknown keyword ecutwfx; did you mean 'ecutwfc'"),
        (with_system("mixing_beta = 1"), "move it to &electrons"),
        (with_system("nbnd = 4.5"), "nbnd must be an integer"),
        (with_system("tot_charge = 0,5"), "tot_charge takes one value"),
        (with_system("tot_charge = 1/2"), "after the /"),
        (with_system("A = 5.4"), "both celldm and A"),
        (with_system("occupations = 'smearing'"), "degauss is missing"),
        (CLEAN + "HUBBARD ortho-atomic\nJ0 Si-3p 1\n", "'J0 Si-3p 1' is not supported"),
        (CLEAN + "HUBBARD wf\nU Si-3p 1\n", "others are not supported"),
        (CLEAN.replace("'scf'", "'cp'"), "line 2, calculation: 'cp' is not supported"),
        (CLEAN.replace("nat = 2", "nat = 1"), "2 lines instead of 1"),
        (CLEAN.replace("nat = 2", "nat = 3"), "2 lines instead of 3"),
        (CLEAN.replace("1e-8\n/", "1e-8"), "&electrons is not closed"),
        (CLEAN.replace("crystal", "cristal"), "did you mean 'crystal'"),
        (CLEAN.replace("K_POINTS", "KPOINTS"), "ATOMIC_POSITIONS has 4 lines"),
        (CLEAN.replace("0.25 0.25 0.25", "0,25 0,25 0,25"), "line 19"),
        (CLEAN.replace("Si 0 0 0", "Si 0 0 __import__('os')"), "line 18: .* is not a number"),
        (CLEAN.replace("Si 0 0 0", "Ge 0 0 0"), "line 18: the species Ge"),
    ],
    ids=lambda value: "" if "\n" in value else value,
)
def test_faults_are_named(text, message):
    with pytest.raises(InputError, match=message):
        read_pwx(text, "in").settings()


@given(
    st.recursive(
        st.integers(1, 9).map(str), lambda e: st.tuples(e, st.sampled_from("+-*/"), e).map(lambda t: f"({''.join(t)})")
    )
)
def test_arithmetic_is_python_s(expression):
    try:
        expected = eval(expression)
    except ZeroDivisionError:
        with pytest.raises(ValueError, match="not a number"):
            arithmetic(expression)
    else:
        assert arithmetic(expression) == pytest.approx(expected)


JUNK = [
    "",
    "0",
    "-1",
    "3",
    "1e9",
    "1e-300",
    "1e99",
    "nan",
    "x",
    "'",
    "/",
    "&",
    "=",
    "\n",
    "(",
    "9^9^9",
    "2*",
    "K_POINTS",
]


@settings(max_examples=600)
@given(st.sampled_from([CLEAN, *(case["input"] for case in REFERENCE)]), st.data())
def test_damaged_inputs_are_read_or_refused_but_never_crash(text, data):
    words = re.split(r"([\s=,]+)", text)
    for _ in range(data.draw(st.integers(1, 3))):
        words[data.draw(st.integers(0, len(words) - 1))] = data.draw(st.sampled_from(JUNK))
    try:
        source = read_pwx("".join(words), "in")
        source.pseudo_files = dict.fromkeys(
            source.table["structure"]["species"], ("Si", (PSEUDOS / "Si.gth").read_text())
        )
        assert make_plan(source, Comm()).discretization.bands > 0
    except InputError as error:
        assert "\n" not in str(error)


@pytest.mark.parametrize(
    "name", ["si-lda", "si-triclinic", "si-charged", "al-mp", "c-upf1", "fe-ferro", "fe-antiferro"]
)
def test_the_answer_of_pw_x(name, shared):
    path = shared / "cases" / "scf" / f"{name}.pwi"
    run, reference = (
        converge(Case(read_input(path, [], None)), 1e-10),
        json.loads(path.with_suffix(".json").read_text()),
    )
    assert list(run.plan.discretization.shape) == reference["fft_grid"]
    assert run.energy * 27.211386246 == pytest.approx(reference["free_energy"], abs=3e-4)
    assert np.allclose(run.forces * 51.422067, reference["forces"], atol=2e-4)
    assert np.allclose(run.stress * 183.631536, reference["stress"], atol=1e-4)


def test_a_layer_in_a_sawtooth_whose_vacuum_has_negative_ripples_from_the_partial_cores(shared):
    path = shared / "cases" / "forces" / "water-layer-field.pwi"
    run, reference = converge(Case(read_input(path, [], None)), 1e-9), json.loads(path.with_suffix(".json").read_text())
    assert run.energy * 27.211386246 == pytest.approx(reference["free_energy"], abs=3e-3)
    assert np.allclose(run.forces * 51.422067, reference["forces"], atol=5e-3)


def test_the_keywords_of_other_calculations_are_translated_with_their_units():
    def settings(calculation, control="", rest="", system=""):
        text = (
            with_system(system)
            .replace("'scf'", f"'{calculation}', {control}")
            .replace("ATOMIC_SPECIES", f"{rest}\nATOMIC_SPECIES")
        )
        return read_pwx(text, "test").settings()

    relax = settings("vc-relax", "forc_conv_thr=2d-4", "&cell\npress=100, cell_dofree='volume'\n/").of(RelaxKeys)
    assert (relax.force, relax.pressure * 29421.0157, relax.steps) == pytest.approx(
        (1e-4, 10, 50)
    ) and relax.strain == "volume"
    md = settings("md", "dt=10, nstep=7", "&ions\nion_temperature='svr', nraise=5\n/").of(MdKeys)
    assert (md.time_step, md.coupling_time, md.steps, md.temperature / 3.1668116e-6) == pytest.approx((20, 100, 7, 300))
    held = read_pwx(CLEAN.replace("0.25 0.25 0.25", "0.25 0.25 0.25 0 1 1"), "test").settings().structure
    assert held.fixed_axes == ((False,) * 3, (True, False, False))
    assert (
        settings("nscf", system="nbnd=11").of(DosKeys).bands == 11
        and settings("bands", system="nbnd=9").of(BandKeys).count == 9
    )
    sheet = settings(
        "scf",
        rest="&ions\nion_dynamics='langevin'\n/",
        system="assume_isolated='2D', vdw_corr='dft-d3', dftd3_version=4",
    )
    assert sheet.structure.periodic == (True, True, False)
    assert (sheet.dispersion.method, sheet.dispersion.three_body) == ("d3-bj", True)
    moving = settings("vc-md", rest="&ions\n/\n&cell\npress=20, cell_dofree='volume', cell_dynamics='pr'\n/")
    assert (moving.task, moving.of(MdKeys).strain) == ("md", "volume")
    assert moving.of(MdKeys).pressure == pytest.approx(2 / 29421.02)
    for calculation, rest, system in [
        ("md", "&ions\nion_temperature='andersen'\n/", ""), ("vc-relax", "&cell\ncell_dofree='w'\n/", ""),
        ("scf", "", "assume_isolated='esm'"), ("scf", "", "vdw_corr='xdm'"),
        ("vc-md", "&cell\ncell_dynamics='none'\n/", ""),
    ]:  # fmt: skip
        with pytest.raises(InputError, match="not supported"):
            settings(calculation, rest=rest, system=system)
