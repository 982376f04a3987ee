"""Slabs against the geometry of their crystals, and surface energies against a slab less the bulk."""

import numpy as np
import pytest
from ase.build import bulk, fcc100
from support import ALUMINIUM, cut_off, task

from pardft import InputError
from pardft.crystal.cleavage import cleaved, own_indices
from pardft.crystal.structure import Structure
from pardft.parallel.comm import Comm
from pardft.units import ANGSTROM, EV, NEWTON_PER_METRE

FACE = ALUMINIUM | {"task": "surface", "basis": {"cutoff": "3 Ha"}, "kpoints": {"grid": [6, 6, 6]}}
FACE |= {"surface": {"plane": [1, 0, 0], "layers": [5, 6, 7, 8], "vacuum": 9, "relax": False}}
FACE["occupations"] = {"smearing": "gaussian", "width": 1.0}


@pytest.mark.parametrize(
    ("element", "plane", "area", "top_gap"),
    [
        ("Al", (1, 1, 1), 3**0.5 / 4, 3**-0.5),
        ("Fe", (1, -1, 0), 0.5**0.5, 0.5**0.5),
        ("Si", (1, 1, 1), 3**0.5 / 4, 48**-0.5),
    ],
)
def test_the_indices_are_those_of_the_cube_and_the_fewest_bonds_are_cut(element, plane, area, top_gap):
    atoms = bulk(element, a=1.0 * 6)
    crystal = Structure(atoms.cell.array, tuple(atoms.symbols), atoms.positions, (True,) * 3)
    slab, _ = cleaved(crystal, own_indices(crystal, plane, 1e-5), 3, 10.0)
    assert np.linalg.norm(np.cross(*slab.cell[:2])) == pytest.approx(36 * area)
    assert np.diff(np.sort(slab.positions[:, 2]))[-1] == pytest.approx(6 * top_gap)


def test_the_intercept_is_a_slab_less_its_bulk(tmp_path):
    found, atoms = task(tmp_path, FACE)["surface"], fcc100("Al", (1, 1, 5), a=4, vacuum=4.5)
    structure = {"cell": atoms.cell.array.tolist(), "species": ["Al"] * 5, "positions": atoms.positions.tolist()}
    plain = {name: value for name, value in FACE.items() if name not in ("task", "surface")}
    slab = task(
        tmp_path / "slab", plain, structure=structure | {"periodic": [True, True, False]}, kpoints__grid=[5, 5, 1]
    )
    assert found["energies"][0] == pytest.approx(slab["free_energy"], abs=1e-3)
    two_layers = {
        "cell": [*structure["cell"][:2], [0, 0, 4]],
        "species": ["Al"] * 2,
        "positions": structure["positions"][:2],
    }
    excess = (
        slab["free_energy"]
        - 2.5 * task(tmp_path / "bulk", plain, structure=two_layers, kpoints__grid=[5, 5, 8])["free_energy"]
    )
    assert found["surface_energy"] == pytest.approx(excess / 16 * EV / ANGSTROM**2 / NEWTON_PER_METRE, rel=0.15)


@pytest.mark.parametrize("changes", [{"surface__plane": None}, {"surface__layers": [3, 3, 4]}, {"charge": 1}])
def test_what_gives_no_line_is_refused(changes, tmp_path):
    with pytest.raises(InputError, match="surface"):
        task(tmp_path, FACE, **changes)


def test_keys_that_are_meant_for_the_crystal_get_a_warning_and_moments_are_kept(tmp_path):
    small = {"basis__cutoff": "2 Ha", "kpoints__grid": [2, 2, 2], "surface__layers": [1, 2, 3]}
    found = task(tmp_path, FACE, kpoints__shift=[0.5] * 3, spin__polarization={"Al": 0.1}, **small)
    assert "kpoints.shift has no effect on the slabs" in str(found["warnings"])
    plain = task(tmp_path / "plain", FACE, **small)
    assert found["surface"]["energies"] == pytest.approx(plain["surface"]["energies"], abs=1e-3)


@pytest.mark.mpi
def test_it_is_cut_off_and_goes_on(common_path, tmp_path):
    world, table = Comm.world(), FACE | {"kpoints": {"grid": [3, 3, 3]}, "basis": {"cutoff": "2 Ha"}}
    table["surface"] = FACE["surface"] | {"layers": [1, 2, 3], "relax": True}
    cut_off(common_path, table, lambda job: job.progress.energies and job.progress.descent.frames is not None, world)
    found, alone = task(common_path, table, world, restart=True), world.decide(lambda: task(tmp_path, table))
    assert found["surface"]["energies"] == pytest.approx(alone["surface"]["energies"], abs=1e-3)
    assert found["surface"]["surface_energy"] != found["surface"]["unrelaxed"]
