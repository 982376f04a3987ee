"""Berry phases and static fields, against perturbation theory and against each other."""

import numpy as np
import pytest
from support import ALUMINIUM, BISMUTH, WATER, cut_off, some_layouts, task

from pardft import InputError, run
from pardft.parallel.comm import Comm

INSULATOR = {"basis": {"cutoff": "4 Ha"}, "occupations": {"smearing": "none"}, "xc": "lda"}
BOND = [[0, 0, 0], [0, 0, 1.7]]


def hydride(height, periodic=(True,) * 3, positions=BOND, width=5, **more):
    """Aluminium hydride, which is polar along z."""
    structure = {"cell": np.diag([width, width, height]).tolist(), "species": ["Al", "H"], "positions": positions}
    grid = {"grid": [1, 1, 1]}
    return (
        INSULATOR
        | {"structure": structure | {"periodic": list(periodic)}, "kpoints": grid, "spin": {"polarized": False}}
        | more
    )


def water(height=4.4):
    return WATER | {"structure": WATER["structure"] | {"cell": np.diag([3.4, 4, height]).tolist()}}


def test_the_slope_of_the_polarisation_is_the_born_charge_with_paw_data(tmp_path):
    data = {"pseudopotentials__directory": None, "basis__density_cutoff": "20 Ha"}

    def chain(step):
        return hydride(4.5, positions=[[0, 0, 0], [0, 0, 1.7 + step]], width=4.2, kpoints={"grid": [1, 1, 7]})

    plus, minus = (
        task(tmp_path, chain(step), task="polarization", polarization__axes=[3], **data)["polarization"]["reduced"][0]
        for step in (0.01, -0.01)
    )
    born = task(tmp_path, chain(0), task="phonons", phonons__qpoints=[[0, 0, 0]], **data)["phonons"]["born_charges"]
    assert born[1][2][2] < -0.5 and 4.5 * (plus - minus) / 0.02 == pytest.approx(born[1][2][2], abs=0.01)


def test_bands_that_overlap_between_the_points_of_the_grid_have_no_polarisation(tmp_path):
    with pytest.raises(InputError, match="touch or overlap"):
        task(tmp_path, hydride(4.5, width=4.2, task="polarization", kpoints={"grid": [1, 1, 3]}))


def test_the_polarisation_of_distant_layers_is_their_dipole(tmp_path):
    layer = task(tmp_path, water(13), field={"dipole_correction": False, "strength": 1e-9}, scf__tolerance=1e-9)
    stack = task(tmp_path, water(13), task="polarization")["polarization"]
    assert layer["dipole"][2] > 0.1 and stack["dipole"] == pytest.approx(layer["dipole"], abs=2e-3)


@pytest.mark.mpi
@pytest.mark.parametrize("layout", some_layouts(), ids=str)
def test_strings_of_spinors_go_on_after_a_stop_with_the_answer_of_scalars(layout, common_path):
    table, world = water() | {"task": "polarization", "kpoints": {"grid": [3, 2, 1]}}, Comm.world()
    table |= {"basis": {"cutoff": "5 Ha"}, "polarization": {"axes": [3], "points": 4}}
    plain = world.decide(lambda: task(common_path / "plain", table, symmetry__enabled=False))
    cut_off(common_path, table, lambda job: bool(job.progress.phases), world, layout, spin={"orbit": True})
    cut = task(common_path, table, world, restart=True, spin={"orbit": True})
    assert cut["polarization"]["reduced"] == pytest.approx(plain["polarization"]["reduced"], abs=2e-4)


def test_lberry_after_a_ground_state(shared, tmp_path, monkeypatch):
    """The phase is the one that pw.x 6.7 prints."""
    text = f"""&control
 calculation = 'scf', pseudo_dir = '{shared}/pseudos/dojo-pbe'
/
&system
 ibrav = 6, A = 5, C = 4.5, nat = 2, ntyp = 2, ecutwfc = 25
/
&electrons
 conv_thr = 1e-10
/
ATOMIC_SPECIES
Al 27 Al.upf
H 1 H.upf
ATOMIC_POSITIONS angstrom
Al 0 0 0
H 0 0 1.7
K_POINTS automatic
2 2 3 1 1 1
"""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "scf.in").write_text(text)
    (tmp_path / "berry.in").write_text(text.replace("'scf'", "'nscf', lberry = .true., gdir = 3, nppstr = 7"))
    *_, found = (run(name, quiet=True, comm=Comm().mpi) for name in ("scf.in", "berry.in"))
    assert found["polarization"]["axes"] == [3] and found["polarization"]["reduced"][0] == pytest.approx(
        -0.05316, abs=2e-5
    )


def test_a_layer_in_a_field_has_the_polarisability_of_perturbation_theory(tmp_path):
    table = hydride(12, (True, True, False), [[0, 0, 0], [0, 0, 0.8]], 3, basis={"cutoff": "10 Ha"})
    table["structure"]["species"] = ["H", "H"]
    response = task(tmp_path, table, task="phonons", phonons__qpoints=[[0, 0, 0]])["phonons"]["polarizability"][2][2]
    at_rest, pulled = (task(tmp_path, table, field__strength=[0, 0, f], scf__tolerance=1e-10) for f in (0, 0.2))
    assert 14.39965 * pulled["dipole"][2] / 0.2 == pytest.approx(response, rel=0.01)
    assert pulled["free_energy"] - at_rest["free_energy"] == pytest.approx(-0.1 * pulled["dipole"][2], rel=0.01)


def test_a_sawtooth_with_its_dipole_correction_is_a_field_across_an_open_slab(tmp_path):
    changes = {"field__strength": 0.2, "basis__cutoff": "8 Ha"}
    apart, stacked = (task(tmp_path, hydride(14, (True, True, p), width=4), **changes) for p in (False, True))
    assert stacked["free_energy"] == pytest.approx(apart["free_energy"], abs=1e-3)
    assert stacked["forces"][0] == pytest.approx(apart["forces"][0], abs=2e-3)
    assert stacked["dipole"] == pytest.approx(apart["dipole"], abs=1e-3) and not stacked["warnings"]


def test_a_field_that_pulls_electrons_out_gets_a_warning(tmp_path):
    results = task(tmp_path, hydride(14, (True, True, False), width=4), field__strength=3)
    assert any("pulls electrons out" in warning for warning in results["warnings"])


@pytest.mark.parametrize(
    ("table", "changes", "message"),
    [
        (BISMUTH, {"field__strength": 0.1}, "not supported in a bulk solid"),
        (hydride(9, (False,) * 3), {"field__strength": 0.1}, "as a vector"),
        (hydride(14), {"field__dipole_correction": True, "charge": 2}, "not supported with a charge"),
        (hydride(9, (False,) * 3), {"task": "polarization"}, "a molecule"),
        (hydride(5), {"task": "polarization", "charge": 2}, "a charged cell"),
        (ALUMINIUM, {"task": "polarization"}, "a metal"),
    ],
)
def test_what_has_no_field_or_polarisation_is_refused(table, changes, message, tmp_path):
    with pytest.raises(InputError, match=message):
        task(tmp_path, table, **changes)
    assert not (tmp_path / "pardft.log").exists()
