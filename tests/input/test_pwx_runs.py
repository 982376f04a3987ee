"""Keywords of pw.x whose meaning shows only in a run. Energies with other people's files are those of pw.x."""

import numpy as np
import pytest
from support import FAULTS, PSEUDOS, need, results_in, run_fault

from pardft import InputError, NotConverged, Stopped, run
from pardft.input.pwx.reader import read_pwx
from pardft.input.reading import read_input
from pardft.parallel.comm import Comm
from pardft.runs.motion import masses_of
from pardft.runs.plan import make_plan
from pardft.tasks.md import MdKeys
from pardft.xc import libxc

RYDBERG = 13.605693123
TEMPLATE = """&control
 pseudo_dir = '{pseudos}', {control}
/
&system
 ibrav = 2, celldm(1) = 10.2, nat = 2, ntyp = 1, ecutwfc = 8, {system}
/
&electrons
 conv_thr = 1d-9, {electrons}
/
&ions
 {ions}
/
ATOMIC_SPECIES
 {label} 28.086 Si.gth
ATOMIC_POSITIONS alat
 {label} 0 0 0
 {label} {x} 0.25 0.25
K_POINTS {kpoints}
"""
USUAL = {"control": "", "system": "", "electrons": "", "ions": "", "label": "Si", "x": 0.25}
USUAL |= {"pseudos": PSEUDOS, "kpoints": "automatic\n 2 2 2 0 0 0"}


@pytest.fixture
def pw(tmp_path, monkeypatch):
    """Runs an input in a folder of its own, with the default output."""
    monkeypatch.chdir(tmp_path)

    def pw(name, settings=None, restart=False, **parts):
        (tmp_path / f"{name}.in").write_text(TEMPLATE.format(**USUAL | parts))
        return run(f"{name}.in", settings, restart=restart, quiet=True)

    return pw


def plan_of(tmp_path, *overrides, **parts):
    (tmp_path / "in").write_text(TEMPLATE.format(**USUAL | parts))
    return make_plan(read_input(tmp_path / "in", overrides, None), Comm())


@pytest.mark.parametrize(
    ("name", "energy"),
    [("moment-minus-one", -4.116073), ("md-special-points", -15.766267), ("alat-pasted", -15.589997)],
)
def test_the_energy_of_pw_x(name, energy, shared, tmp_path):
    assert run_fault(f"{name}.pwi", tmp_path, shared)["free_energy"] / RYDBERG == pytest.approx(energy, abs=1e-5)


def test_dynamics_has_the_k_points_of_a_ground_state(tmp_path):
    moving = run_fault("md-special-points.pwi", tmp_path)
    assert np.abs(moving["forces"]).max() < 1e-3
    assert moving["free_energy"] == pytest.approx(
        run_fault("md-special-points.pwi", tmp_path, task="scf")["free_energy"]
    )


def test_levels_with_spinors_after_a_ground_state_without_them(pw):
    scalar = pw("scf", control="prefix = 'si'")
    spinors = pw("nscf", control="prefix = 'si', calculation = 'nscf'", system="noncolin = .true.")
    assert "another kind of spin" in spinors["warnings"][0]
    expected = np.repeat(np.array(scalar["eigenvalues"])[..., :4], 2, axis=-1)
    assert np.array(spinors["eigenvalues"])[..., :8] == pytest.approx(expected, abs=1e-3)


def test_zero_is_a_value_for_the_screening_and_the_fraction(pw):
    need(libxc.library(), "libxc")

    def energy(system):
        return pw("si", system=system, kpoints="gamma")["free_energy"]

    assert energy("input_dft='hse', screening_parameter=0") == pytest.approx(energy("input_dft='pbe0'"), abs=1e-6)
    for hybrid in ("hse", "pbe0"):
        assert energy(f"input_dft='{hybrid}', exx_fraction=0") == pytest.approx(energy("input_dft='pbe'"), abs=1e-6)


def test_the_keywords_of_exchange_apply_whatever_names_the_hybrid(tmp_path):
    system = "nqx1=1, nqx2=1, nqx3=1, exxdiv_treatment='vcut_spherical', x_gamma_extrapolation=F, exx_fraction=0.3"
    named, overridden = (
        plan_of(tmp_path, system=system + ", input_dft='pbe0'"),
        plan_of(tmp_path, "xc=pbe0", system=system),
    )
    (tmp_path / "Si.gth").write_text((PSEUDOS / "Si.gth").read_text().replace("GTH-LDA", "GTH-PBE0"))
    in_header = plan_of(tmp_path, system=system, pseudos=tmp_path)
    for plan in (named, overridden, in_header):
        assert plan.discretization.exchange[:2] == ((1, 1, 1), "truncated") and plan.model.functional.exact == (
            (0.3, 0),
        )
    assert "exx_fraction has no effect" in str(plan_of(tmp_path, system=system).source.warnings)
    assert plan_of(tmp_path, system="exxdiv_treatment='vcut_ws'").discretization.exchange is None
    with pytest.raises(InputError, match="line 5: exxdiv_treatment = 'vcut_ws' is not supported"):
        plan_of(tmp_path, "xc=pbe0", system="exxdiv_treatment='vcut_ws'")


def test_only_a_species_without_a_mass_gets_the_natural_one():
    source = read_input(FAULTS / "mass-zero.pwi", ['pseudopotentials.files={H="H.gth"}'], PSEUDOS)
    plan = make_plan(source, Comm())
    assert masses_of(plan.settings, plan.model) / 1822.888486 == pytest.approx([2.014, 1.008])


def test_a_misspelt_pressure_is_refused_and_other_programs_namelists_are_not(tmp_path):
    with pytest.raises(InputError, match="unknown keyword pressure"):
        run_fault("cell-typo.pwi", tmp_path)
    assert run_fault("other-namelists.pwi", tmp_path)["converged"]


def test_what_pardft_rounds_up_it_says(tmp_path):
    plan = plan_of(tmp_path, system="nr1=66, nr2=4, nr3=20, ecutrho=20", control="calculation='relax', etot_conv_thr=0")
    assert plan.discretization.shape == (72, 15, 20) and plan.discretization.density_cutoff == 16
    said = str([plan.discretization.notes, plan.source.notes, plan.source.warnings])
    assert all(words in said for words in ("was raised to [72, 15, 20]", "ecutrho was raised", "etot_conv_thr = 0 can"))


def test_an_empty_value_in_an_array_leaves_its_place():
    text = TEMPLATE.format(**USUAL).replace("ibrav = 2, celldm(1) = 10.2", "ibrav = 6, celldm = 10, , 2")
    assert np.diagonal(read_pwx(text, "in").settings().structure.cell) == pytest.approx([10, 10, 20])


def test_a_label_that_suggests_another_element(tmp_path):
    plan = plan_of(tmp_path, label="Sup")
    assert plan.model.elements == ["Si", "Si"] and "the label Sup suggests S" in str(plan.source.warnings)
    with pytest.raises(InputError, match="is for Si, but the species Ge1 is Ge"):
        plan_of(tmp_path, label="Ge1")


def test_the_keywords_of_symmetry(tmp_path):
    shifted = "automatic\n 2 2 2 1 1 1"
    none, completed = (plan_of(tmp_path, system=f"{key} = .true.", kpoints=shifted) for key in ("nosym", "nosym_evc"))
    assert [(len(p.discretization.symmetry), len(p.discretization.kpoints)) for p in (none, completed)] == [
        (1, 4),
        (1, 16),
    ]
    assert len(plan_of(tmp_path, system="force_symmorphic = .true.").discretization.symmetry) == 24


def test_velocities_are_in_bohr_for_rydberg_s_unit_of_time():
    text = TEMPLATE.format(**USUAL | {"control": "calculation='md'", "ions": "ion_velocities='from_input'"})
    velocities = (
        read_pwx(text + "ATOMIC_VELOCITIES\nSi 1e-3 0 0\nSi -1e-3 0 0\n", "in").settings().of(MdKeys).velocities
    )
    assert velocities[0, 0] == pytest.approx(1e-3 * 0.529177 / 0.048378, rel=1e-4)


def test_a_bands_input_finds_the_run_with_its_prefix_and_takes_its_structure(pw):
    relaxed = pw("relax", control="prefix='si', outdir='tmp', calculation='relax'", x=0.26)
    pw("other", control="prefix='other', outdir='tmp'", kpoints="gamma")
    path = {"kpoints": "crystal\n 1\n 0 0 0 1", "x": 0.26}
    bands = pw("bands", control="prefix='si', outdir='./tmp/', calculation='bands'", **path)
    assert bands["free_energy"] == pytest.approx(relaxed["free_energy"], abs=1e-5) and bands["scf_iterations"] < 4
    assert np.array(bands["positions"]) == pytest.approx(np.array(relaxed["positions"]), abs=1e-9)
    again = pw("bands", restart=True, control="prefix='si', outdir='./tmp/', calculation='bands'", **path)
    assert again["free_energy"] == pytest.approx(bands["free_energy"], abs=1e-6)
    alone = pw("alone", {"precision": "fast"}, control="prefix='none', calculation='bands'", **path)
    assert "no earlier run" in str(alone["warnings"])


def test_positions_from_the_earlier_run(pw):
    with pytest.raises(InputError, match="no earlier run"):
        pw("scf", ions="ion_positions='from_file'", x=0.27)
    relaxed = pw("relax", control="calculation='relax'", x=0.27)
    assert np.allclose(pw("scf", ions="ion_positions='from_file'", x=0.27)["positions"], relaxed["positions"])
    assert not np.allclose(pw("scf", x=0.27)["positions"], relaxed["positions"])


def test_a_time_limit_and_a_restart_in_the_input(pw, tmp_path):
    whole = pw("whole", control="prefix='whole', calculation='md', nstep=4", x=0.26)
    with pytest.raises(Stopped):
        pw("first", control="calculation='md', nstep=2, max_seconds=0", x=0.26)
    assert results_in(tmp_path / "first.pardft")["stopped_by"] == "the time limit"
    for steps in (2, 4):  # the rest of the first run, and then as many again
        cut = pw("second", control="calculation='md', nstep=2, restart_mode='restart'", x=0.26)
        assert cut["md"]["steps"] == steps
    assert np.array(cut["positions"]) == pytest.approx(np.array(whole["positions"]), abs=1e-5)


def test_a_restart_with_another_cutoff_goes_on_from_the_last_positions(pw):
    with pytest.raises(NotConverged):
        pw("relax", control="calculation='relax', nstep=2", x=0.28)
    more = pw("relax", {"basis.cutoff": "8.5 Ry"}, control="calculation='relax', restart_mode='restart'", x=0.28)
    assert more["relax"]["largest_forces"][0] < 0.3


def test_dynamics_and_relaxation_go_on_after_an_unconverged_step_only_if_allowed(pw):
    rough = {"electrons": "electron_maxstep=3, scf_must_converge=.false.", "x": 0.26}
    with pytest.raises(NotConverged):
        pw("md", control="calculation='md', nstep=2", electrons="electron_maxstep=3", x=0.26)
    moved = pw("md", control="calculation='md', nstep=2", **rough)
    assert moved["md"]["steps"] == 2 and "did not converge at step 0" in str(moved["warnings"])
    relaxed = pw("relax", control="calculation='relax'", **rough)
    assert relaxed["scf_error"] < 1e-9 * RYDBERG and np.abs(relaxed["forces"]).max() < 0.03
