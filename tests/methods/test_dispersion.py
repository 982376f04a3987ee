"""Nonlocal functionals and Grimme's corrections. `test_terms.py` has their derivatives."""

import numpy as np
import pytest
from ase import Atoms
from support import SILICON, TRIANGLE, WATER, Case, source_of, task

from pardft import InputError, run
from pardft.methods.grid.terms.dispersion import Dispersion
from pardft.parallel.comm import Comm
from pardft.units import EV

RYDBERG = 13.605693123
NITRIDE = """&control
 pseudo_dir = '{folder}'
/
&system
 ibrav = 2, celldm(1) = 8.6, nat = 2, ntyp = 2, ecutwfc = 40, occupations = 'smearing', degauss = 0.03, {keys}
/
&electrons
 conv_thr = 1e-9
/
ATOMIC_SPECIES
Si 28 Si.upf
N 14 N.upf
ATOMIC_POSITIONS crystal
Si 0 0 0
N .27 .25 .25
K_POINTS automatic
{grid} {grid} {grid} 0 0 0
"""


@pytest.mark.parametrize(
    ("keys", "grid", "energy", "pressure"),
    [
        ("input_dft = 'vdw-df2', nspin = 2, tot_magnetization = 1", 3, -29.36482925, -370.93),
        ("input_dft = 'rvv10', nspin = 2, tot_magnetization = 3", 1, -27.87995151, 534.93),
    ],
)
def test_energies_and_pressures_that_pw_x_prints(keys, grid, energy, pressure, shared, tmp_path):
    (tmp_path / "in").write_text(NITRIDE.format(folder=shared / "pseudos" / "dojo-pbe", keys=keys, grid=grid))
    results = run(tmp_path / "in", output=tmp_path, quiet=True, comm=Comm().mpi)
    assert results["free_energy"] / RYDBERG == pytest.approx(energy, abs=2e-5)
    assert -np.trace(results["stress"]) / 3 * 1602.1766 == pytest.approx(pressure, abs=1)


def dispersion_of(table, **changes):
    return (
        Case(source_of(table, xc="pbe", basis__cutoff="1.5 Ha", **changes)).problem.find(Dispersion).result.energy / EV
    )


def test_d2_of_two_atoms_is_grimme_s_formula():
    pair = {"cell": (8 * np.eye(3)).tolist(), "species": ["Si", "O"], "positions": [[0, 0, 0], [0, 0, 3.2]]}
    c6, contact = (9.23 * 0.70) ** 0.5 * 1e6 / 96485.33, 1.716 + 1.342
    expected = -0.75 * c6 / 3.2**6 / (1 + np.exp(-20 * (3.2 / contact - 1)))
    table = WATER | {"structure": pair | {"periodic": [False] * 3}}
    assert dispersion_of(table, dispersion__method="d2") == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("periodic", [True, False])
def test_d4_is_that_of_its_authors_calculator(periodic):
    from dftd4.ase import DFTD4

    given = WATER["structure"]
    atoms = Atoms(given["species"], given["positions"], cell=np.diag([7, 8, 9]), pbc=periodic)
    changes = {"structure__cell": atoms.cell.tolist(), "structure__periodic": [periodic] * 3}
    expected = DFTD4(method="pbe").get_potential_energy(atoms)
    assert dispersion_of(WATER, dispersion__method="d4", **changes) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("table", "changes", "message"),
    [
        (SILICON, {"xc": "vdw-df2", "dispersion__method": "d3"}, "count twice"),
        (SILICON, {"xc": "rvv10", "task": "phonons", "phonons__method": "dfpt"}, "nonlocal correlation"),
        (SILICON, {"xc": "lda", "dispersion__method": "d2"}, "give dispersion.scale"),
        (SILICON, {"dispersion": {"method": "d2", "c6": {"Ge": 1}}}, "no species Ge"),
        (TRIANGLE, {"xc": "vdw-df"}, "vdw-df in a magnet"),
    ],
)
def test_what_has_no_meaning_is_refused(table, changes, message, tmp_path):
    with pytest.raises(InputError, match=message):
        task(tmp_path, table, **changes)
    assert not (tmp_path / "pardft.log").exists()
