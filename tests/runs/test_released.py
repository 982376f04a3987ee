"""Checkpoints that released versions wrote go on to the answers that those versions gave.

`data/format-N` has runs that were cut off, and in `answers.json` what the same version made of them with --restart.
"""

import json
import shutil
from functools import reduce

import numpy as np
import pytest
from support import DATA, need, some_layouts, task

from pardft import run
from pardft.parallel.comm import Comm
from pardft.xc import libxc

FILES = sorted(DATA.glob("format-*/*.h5"))
TOLERANCES = {
    "free_energy": 2e-6,
    "forces": 2e-4,
    "positions": 2e-5,
    "cell": 2e-5,
    "bands.gap": 1e-4,
    "md.conserved_energies": 1e-5,
    "relax.steps": 0,
    "eos.free_energies_per_atom": 1e-6,
    "phonons.frequencies": 0.05,
    "phonons.dielectric_tensor": 2e-3,
    "phonons.gamma.raman_activities": 5,
}


def check(path, folder, world, layout=None):
    need(libxc.library() or path.stem != "meta-gga", "libxc")
    expected = json.loads(path.with_name("answers.json").read_text())[path.stem]
    copy = world.decide(lambda: shutil.copy(path, folder / "checkpoint.h5"))
    results = run(copy, restart=True, quiet=True, comm=world.mpi, layout=layout and str(layout))
    assert "continuing" in (folder / "pardft.log").read_text()
    assert results["scf_iterations"] <= expected.pop("scf_iterations") + 2  # no work was lost
    for key, value in expected.items():
        found = reduce(dict.get, key.split("."), results)
        assert np.array(found) == pytest.approx(np.array(value), abs=TOLERANCES[key]), key


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_released_checkpoint_goes_on(path, tmp_path):
    check(path, tmp_path, Comm())


@pytest.mark.mpi
@pytest.mark.parametrize("layout", some_layouts(), ids=str)
@pytest.mark.parametrize("name", ["meta-gga", "phonons"])
def test_it_goes_on_with_other_ranks(name, layout, common_path):
    check(DATA / "format-1" / f"{name}.h5", common_path, Comm.world(), layout)


def test_a_vacuum_has_one_k_point_unless_the_run_was_begun_with_more(tmp_path):
    slab = {"cell": [[12, 0, 0], [0, 2.9, 0], [0, 0, 2.9]], "species": ["Al"], "positions": [[0, 0, 0]]}
    table = {"structure": slab, "basis": {"cutoff": "5 Ha"}, "precision": "fast", "xc": "lda"}
    new, old = task(tmp_path / "new", table), task(tmp_path / "old", table, kpoints__grid=[2, 8, 8])
    assert not np.array(new["kpoints"])[:, 0].any()
    assert new["free_energy"] == pytest.approx(old["free_energy"], abs=1e-3)
    assert task(tmp_path / "old", table, restart=True)["kpoints"] == old["kpoints"]
