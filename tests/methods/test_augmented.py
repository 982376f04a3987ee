"""Ultrasoft and PAW data in whole runs. `bench/augmented.py` prints the values of other codes that stand here."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from ase.io.cube import read_cube_data
from support import FCC, cut_off, need, some_layouts, task

from pardft import InputError, run
from pardft.parallel.comm import Comm
from pardft.pseudo.augmentation import Multipoles
from pardft.pseudo.library import PAW, Request, library_file
from pardft.pseudo.onecentre import OneCentre
from pardft.pseudo.read import parse_pseudopotential
from pardft.pseudo.write import format_upf
from pardft.text import read_text
from pardft.xc import libxc
from pardft.xc.catalogue import functional

GPA = 160.21766
WATER = "ibrav=1, A=5", "O 0 0 0\nH 0.16 0.01 0.12\nH -0.15 0 0.11", "gamma"
SILICON = "ibrav=2, A=5.4", "Si 0 0 0\nSi 0.26 0.25 0.24", "automatic\n2 2 2 1 1 1"
COPPER = "ibrav=2, A=3.6", "Cu 0 0 0", "automatic\n6 6 6 0 0 0"
IN_WATER = "ecutwfc=20, ecutrho=160, input_dft='pbe'"
SAMPLES = ["gbrv/h_pbe_v1.4.uspp.F.UPF", "qe-tests/H.pbe-kjpaw.UPF", "qe-tests/O.pz-van_ak.UPF", "qe-tests/H_US.van"]
SAMPLES += ["paw-xml/Si.xml"]


@pytest.fixture
def datasets(shared):
    return shared / "datasets"


def as_ultrasoft(text):
    """A PAW file with its one-centre energy made linear about the free atom, as in Kresse and Joubert (1999)."""
    paw = parse_pseudopotential(text, "PAW")
    slopes = OneCentre(Multipoles(paw), functional(paw.functional)).spherical(np.diag(paw.partial_waves.occupations))[1]
    text = format_upf(replace(paw, coupling=paw.coupling + slopes), "ultrasoft", relativistic=True)
    text = re.sub(r"<(PP_PAW|PP_FULL_WFC)\b.*?</\1>\n", "", text, flags=re.DOTALL)
    return re.sub('(is_paw|has_wfc)="T"', r'\1="F"', text).replace('pseudo_type="PAW"', 'pseudo_type="US"')


@pytest.fixture(scope="module")
def own_files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("data")
    carbon, silicon = (library_file(Request(element, 3, PAW, "pbe")) for element in ("C", "Si"))
    (folder / "C.upf").write_text(carbon)
    (folder / "Si.upf").write_text(as_ultrasoft(silicon))
    return {"C": str(folder / "C.upf"), "Si": str(folder / "Si.upf")}


@pytest.fixture
def diamond(own_files):
    """PAW carbon beside ultrasoft silicon, at cutoffs far too low for anything but consistency."""
    table = {
        "structure": {
            "cell": (0.8 * np.array(FCC)).tolist(),
            "species": ["Si", "C"],
            "fractional_positions": [[0, 0, 0], [0.26] * 3],
        },
        "basis": {"cutoff": "9 Ha", "density_cutoff": "60 Ha"},
        "kpoints": {"grid": [2, 2, 2]},
        "occupations": {"smearing": "none"},
    }
    data = {"pseudopotentials__files": own_files}
    return lambda folder, *more, run=task, **changes: run(folder, table, *more, **data | changes)


def test_ultrasoft_beside_paw_data_has_the_energy_force_and_stress_of_pw_x(diamond, tmp_path):
    """The values are those of pw.x 6.7 on these files."""
    found = diamond(tmp_path, basis__cutoff="15 Ha", basis__density_cutoff="120 Ha", kpoints__shift=[0, 0, 0])
    assert found["free_energy"] == pytest.approx(-385.18360, abs=1e-3)
    assert found["forces"][0][0] == pytest.approx(0.76097, abs=1e-3)
    assert GPA * found["stress"][0][0] == pytest.approx(-10.642, abs=0.05)


@pytest.mark.parametrize(
    ("crystal", "files", "system", "energy"),
    [
        (WATER, "O_US.van H_US.van", IN_WATER, -466.927301),
        (WATER, "O.pz-van_ak.UPF H.pz-vbc.UPF", IN_WATER, -468.102600),
        (WATER, "O.pbe-kjpaw.UPF H_US.van", IN_WATER, -596.633608),
        (COPPER, "Cu.pz-d-rrkjus.UPF", "ecutwfc=25, ecutrho=200, occupations='tetrahedra_opt'", -1195.099084),
        (SILICON, "Si.pz-vbc.UPF", "ecutwfc=12, input_dft='bp'", -215.785754),
        (SILICON, "Si.pz-vbc.UPF", "ecutwfc=12, input_dft='sla+pw+c09x'", -215.8706),
        (SILICON, "Si.pz-vbc.UPF", "ecutwfc=12, input_dft='XC-000I-000I-118L-130L-000I-000I'", -214.906426),
    ],
    ids=["van", "upf1", "mixed", "tetrahedra_opt", "bp", "composed", "numbered"],
)
def test_the_energy_of_pw_x(crystal, files, system, energy, datasets, tmp_path):
    need(libxc.library() or crystal is not SILICON, "libxc")
    lattice, atoms, kpoints = crystal
    species = "".join(f"{re.split('[._]', file)[0]} 1 {file}\n" for file in files.split())
    (tmp_path / "in").write_text(
        f"&control\n pseudo_dir='{datasets}/qe-tests'\n/\n&system\n {lattice}, nat={len(atoms.splitlines())}, "
        f"ntyp={len(files.split())}, {system}\n/\nATOMIC_SPECIES\n{species}ATOMIC_POSITIONS crystal\n{atoms}\n"
        f"K_POINTS {kpoints}\n"
    )
    found = run(tmp_path / "in", output=tmp_path / "out", quiet=True)["free_energy"]
    assert found == pytest.approx(energy, abs=5e-4 * len(atoms.splitlines()))


def test_paw_xml_has_the_force_and_stress_of_abinit(datasets, tmp_path):
    table = {
        "structure": {"cell": FCC, "species": ["Si"] * 2, "fractional_positions": [[0, 0, 0], [0.26] * 3]},
        "basis": {"cutoff": "12 Ha", "density_cutoff": "120 Ha"},
        "kpoints": {"grid": [3, 3, 3], "shift": [0, 0, 0]},
        "occupations": {"smearing": "gaussian", "width": "0.02 Ha"},
        "output": {"fields": ["density", "all-electron-density"]},
    }
    found = task(tmp_path, table, pseudopotentials__directory=datasets / "paw-xml")
    assert found["forces"][0][0] == pytest.approx(0.52337, abs=1e-3)
    assert GPA * found["stress"][0][0] == pytest.approx(-3.806, abs=0.06)
    smooth, true = (read_cube_data(tmp_path / f"{name}.cube")[0] for name in ("density", "all-electron-density"))
    # The free atom has 1800 electrons/bohr³ at its nucleus without relativity, and the void has no core.
    assert 1700 < true[0, 0, 0] < 3000 and true.flat[smooth.argmin()] > 0
    assert true[tuple(np.array(true.shape) * 5 // 8)] == pytest.approx(smooth[tuple(np.array(true.shape) * 5 // 8)])


@pytest.mark.mpi
@pytest.mark.parametrize("layout", some_layouts(), ids=str)
def test_a_run_is_cut_off_and_goes_on_with_the_answer_of_no_symmetry(layout, diamond, common_path):
    world, changes = Comm.world(), {"scf__tolerance": 1e-9, "hubbard__u": {"C": 2}}
    plain = diamond(common_path / "plain", world, symmetry__enabled=False, **changes)
    diamond(common_path, lambda job: job.solution.state.iteration == 3, world, layout, run=cut_off, **changes)
    cut = diamond(common_path, world, layout, restart=True, **changes)
    assert cut["scf_iterations"] <= plain["scf_iterations"] + 1
    for key, margin in {"free_energy": 1e-4, "forces": 2e-3, "stress": 1e-4}.items():
        assert np.array(cut[key]) == pytest.approx(np.array(plain[key]), abs=margin), key


def test_perturbation_theory_meets_displacements(diamond, tmp_path):
    keys = {"task": "phonons", "structure__fractional_positions": [[0, 0, 0], [0.25] * 3]}
    perturbed, displaced = (
        diamond(tmp_path / method, phonons={"qpoints": [[0, 0, 0]], "method": method}, **keys)["phonons"]
        for method in ("perturbation", "displacements")
    )
    assert np.array(perturbed["frequencies"]) == pytest.approx(np.array(displaced["frequencies"]), abs=1.5)


def test_the_response_to_a_field_is_that_of_ph_x_and_of_the_optics(diamond, datasets, tmp_path):
    """The values are those of ph.x 6.7, with neutral Born charges."""
    files = {"C": f"{datasets}/qe-tests/C.pbe-n-kjpaw_psl.0.1.UPF", "Si": f"{datasets}/gbrv/si_pbe_v1.uspp.F.UPF"}
    keys = {"basis__cutoff": "12 Ha", "structure__fractional_positions": [[0, 0, 0], [0.25] * 3]}
    keys["pseudopotentials__files"] = files
    field = {"task": "phonons", "phonons__qpoints": [[0, 0, 0]]}
    found = diamond(tmp_path / "field", kpoints__shift=[0.5] * 3, **field, **keys)["phonons"]
    assert found["dielectric_tensor"][0][0] == pytest.approx(9.4768, abs=3e-3)
    assert found["born_charges"][0][0][0] == pytest.approx(2.8030, abs=2e-3)
    optics = diamond(tmp_path, task="optics", optics={"grid": [3] * 3, "bands": 60}, kpoints__grid=[3] * 3, **keys)
    assert optics["optics"]["static_dielectric_tensor"][0][0] == pytest.approx(12.6184, abs=0.02)  # with lnoloc


def test_dynamics_conserves_the_energy(diamond, tmp_path):
    md = diamond(tmp_path, task="md", md={"steps": 4, "time_step": "0.5 fs"}, kpoints__grid=[1, 1, 1])["md"]
    assert np.ptp(md["conserved_energies"]) < 0.01 * np.ptp(md["kinetic_energies"])


def test_bands_meet_the_levels_and_projections_count_the_electrons(diamond, tmp_path):
    ground = diamond(tmp_path / "scf")
    bands = diamond(tmp_path / "bands", task="bands", bands__points=ground["kpoints"])
    assert np.array(bands["eigenvalues"])[..., :4] == pytest.approx(np.array(ground["eigenvalues"]), abs=2e-3)
    assert 0 < diamond(tmp_path / "dos", task="dos", dos__grid=[2, 2, 2])["lowdin"]["spilling"] < 0.03


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"xc": "pbe0"}, "library"),
        ({"xc": "r2scan"}, "library|libxc"),
        ({"output__fields": ["all-electron-density"]}, "needs PAW data for Si"),
    ],
)
def test_what_augmented_data_does_not_cover_is_refused(changes, message, diamond, tmp_path):
    with pytest.raises(InputError, match=message):
        diamond(tmp_path, **changes)


@pytest.mark.parametrize("name", SAMPLES)
def test_a_truncated_or_damaged_file_is_refused_and_never_crashes(name, datasets):
    text, rng = read_text(datasets / name), np.random.default_rng(1)
    for end in np.linspace(0.05, 0.9, 6) * len(text):
        with pytest.raises(InputError):
            parse_pseudopotential(text[: int(end)], "file")
    marks = [match.span() for match in re.finditer(r'(?<==")[^"]*|(?<=\n) *\d+(?= )', text)]
    for first, last in rng.choice(marks, 25):
        try:
            pseudo = parse_pseudopotential(text[:first] + rng.choice(["", "0", "-1", "99", "x"]) + text[last:], "file")
        except InputError as error:
            assert str(error).startswith("file: ")
        else:
            assert np.isfinite(pseudo.local).all()


@pytest.mark.parametrize("copies", [0, 2])
@pytest.mark.parametrize("tag", ["PP_BETA.2", "PP_QIJL.1.1.0", "PP_CHI.1", "PP_LOCAL", "PP_AEWFC.1", "PP_AE_NLCC"])
def test_a_line_that_is_lost_or_doubled_is_noticed(tag, copies, own_files):
    text = read_text(Path(own_files["C"]))
    line = re.search(rf"<{tag}\s[^>]*>\n(.*\n){{9}}", text)
    with pytest.raises(InputError, match="damaged"):
        parse_pseudopotential(text[: line.start(1)] + copies * line[1] + text[line.end() :], "file")


@pytest.mark.mpi
@pytest.mark.parametrize("layout", some_layouts(), ids=str)
def test_projectors_in_real_space_with_many_bands(diamond, layout, tmp_path, monkeypatch):
    world = Comm.world()
    folder = world.broadcast(tmp_path)
    exact = diamond(folder / "exact", world, layout, scf__tolerance="1e-9 eV")
    monkeypatch.setattr("pardft.solvers.eigensolver.MANY_BANDS", 1)
    real = diamond(folder / "real", world, layout, scf__tolerance="1e-9 eV", basis__projectors="real")
    assert 0 < abs(real["free_energy"] - exact["free_energy"]) < 2e-4
    assert np.array(real["forces"]) == pytest.approx(np.array(exact["forces"]), abs=1e-3)
    assert np.array(real["stress"]) == pytest.approx(np.array(exact["stress"]), abs=0.02 / GPA)


def test_many_empty_bands_far_above_a_semicore_are_found_band_by_band(shared, tmp_path, monkeypatch):
    def levels(many):
        monkeypatch.setattr("pardft.solvers.eigensolver.MANY_BANDS", many)
        keys = {"kpoints.grid": [1, 1, 2], "occupations.bands": 60, "scf.tolerance": "1e-9 eV"}
        return np.array(run(shared / "cases" / "everyday" / "cu.pwi", keys, output=tmp_path, quiet=True)["eigenvalues"])

    assert levels(1)[..., :-4] == pytest.approx(levels(99)[..., :-4], abs=2e-3)
