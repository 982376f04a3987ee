"""`structure.standardize`, and the warning that names it."""

import numpy as np
import pytest
from ase.build import bulk, graphene, molecule
from ase.io import write
from support import PSEUDOS

from pardft import InputError
from pardft.input.geometry import build_structure
from pardft.input.reading import read_input
from pardft.parallel.comm import Comm
from pardft.registry import task_named
from pardft.runs.plan import make_plan
from pardft.units import ANGSTROM


def read(atoms, folder, *keys):
    write(folder / "given.extxyz", atoms)
    return read_input(folder / "given.extxyz", list(keys), PSEUDOS if "Si" in atoms.symbols else None)


def structure_of(source):
    return build_structure(source, source.settings())


@pytest.mark.parametrize(("kind", "count", "edge"), [("primitive", 2, 5.43 / 2**0.5), ("conventional", 8, 5.43)])
def test_a_turned_and_rattled_supercell_becomes_the_standard_one(kind, count, edge, tmp_path):
    atoms = bulk("Si", a=5.43).repeat((3, 1, 2))
    atoms.rotate(40, (1, 2, 3), rotate_cell=True)
    atoms.rattle(5e-4, seed=1)
    found = structure_of(read(atoms, tmp_path, f"structure.standardize={kind}"))
    assert len(found.species) == count and np.linalg.norm(found.cell, axis=1) == pytest.approx([edge * ANGSTROM] * 3)
    assert 4 * (found.fractional - found.fractional[0]) % 1 % (1 - 1e-9) == pytest.approx(
        np.zeros((count, 3)), abs=1e-8
    )


def test_moments_keep_their_order_and_a_sheet_its_vacuum(tmp_path):
    chromium = bulk("Cr", cubic=True).repeat((2, 1, 1))
    chromium.set_initial_magnetic_moments([1, -1] * 2)
    assert sorted(read(chromium, tmp_path, "structure.standardize=primitive").table["structure"]["moments"]) == [-1, 1]
    sheet = structure_of(read(graphene(size=(2, 3, 1), vacuum=7), tmp_path, "structure.standardize=primitive"))
    assert len(sheet.species) == 2 and sheet.heights[sheet.is_open] == pytest.approx([14 * ANGSTROM])


@pytest.mark.parametrize(
    ("atoms", "keys", "message"),
    [
        (molecule("H2O"), [], "no standard cell"),
        (bulk("Si", cubic=True), ["structure.fixed=[1]"], "structure.fixed"),
        (bulk("Si", cubic=True), ["charge=1"], "with charge"),
        (bulk("Si", cubic=True), ["phonons.qpoints=[[0.5,0,0]]"], "phonons.qpoints"),
        (bulk("Si", cubic=True), ["wannier.count=16"], "wannier.count"),
    ],
)
def test_keys_that_are_meant_for_the_given_cell_are_refused(atoms, keys, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read(atoms, tmp_path, "structure.standardize=primitive", *keys)


def test_gamma_is_the_same_in_any_cell_but_a_grid_is_not(tmp_path):
    keys = "structure.standardize=primitive", "phonons.qpoints=[[0,0,0]]", "wannier.grid=[2,2,2]"
    assert "wannier.grid now refers to the standard cell" in read(bulk("Si", cubic=True), tmp_path, *keys).warnings


@pytest.mark.parametrize("task", ["bands", "phonons"])
@pytest.mark.parametrize("kind", ["none", "primitive"])
def test_folded_curves_get_a_warning_that_names_the_key(task, kind, tmp_path):
    source = read(
        bulk("Si", cubic=True), tmp_path, f"task={task}", f"structure.standardize={kind}", "xc=lda", "basis.cutoff=60"
    )
    task_named(task).forecast(plan := make_plan(source, Comm()))
    assert any("structure.standardize=primitive" in warning for warning in plan.source.warnings) == (kind == "none")
