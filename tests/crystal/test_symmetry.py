"""Cells and symmetry."""

import numpy as np
import pytest
from support import ALUMINIUM, FCC, SILICON, Case, solve, source_of

from pardft.crystal.kpoints import irreducible, monkhorst_pack
from pardft.errors import InputError

DIAMOND = [[0, 0, 0], [0.25, 0.25, 0.25]]
HEXAGONAL = [[3, 0, 0], [-1.5, 1.5 * 3**0.5, 0], [0, 0, 4.6]]


def assert_same(a, b, energy=1e-10, forces=1e-6, stress=1e-8):
    assert a.energy == pytest.approx(b.energy, abs=energy)
    assert np.abs(a.forces - b.forces).max() < forces and np.abs(a.stress - b.stress).max() < stress


@pytest.mark.parametrize(
    ("cell", "points", "operations"),
    [
        (FCC, DIAMOND, 48),
        (FCC, [[0.0371] * 3, [0.3071] * 3], 6),  # the centre of inversion is off the grid
        (HEXAGONAL, [[0.23, 0, 1 / 3], [0, 0.23, 2 / 3], [-0.23, -0.23, 0]], 6),  # a screw axis
    ],
)
def test_symmetry_does_not_change_the_answer(cell, points, operations):
    structure = {"cell": cell, "species": ["Si"] * len(points), "fractional_positions": points}
    on, off = (
        solve(ALUMINIUM, structure=structure, kpoints__grid=[2, 2, 2], symmetry__enabled=e) for e in (True, False)
    )
    assert len(on.plan.discretization.symmetry) == operations and len(on.space.kpoints) < len(off.space.kpoints)
    assert_same(on, off)


def test_time_reversal_does_not_change_the_answer():
    runs = [
        solve(SILICON, kpoints__grid=[3, 1, 1], symmetry={"enabled": False, "time_reversal": t}) for t in (True, False)
    ]
    assert [len(run.space.kpoints) for run in runs] == [2, 3]
    assert_same(*runs)


def test_the_special_points_of_the_fcc_lattice():
    """Chadi and Cohen's ten, and the 29 of an unshifted 8 × 8 × 8 grid."""
    shifted = Case(source_of(ALUMINIUM, kpoints__shift=[0.5] * 3))
    assert sorted(np.round(32 * shifted.space.kpoints.weights)) == [1, 1, 3, 3, 3, 3, 3, 3, 6, 6]
    assert len(irreducible(monkhorst_pack((8, 8, 8), (0, 0, 0)), shifted.plan.discretization.symmetry.rotations)) == 29


def test_a_grid_with_less_symmetry_than_the_lattice_is_averaged_over_its_copies():
    run = solve(SILICON, kpoints__grid=[2, 1, 1])
    assert any("rotated copies" in note for note in run.plan.discretization.notes)
    points = [[0, 0, 0], [0.5, 0, 0], [0, 0.5, 0], [0, 0, 0.5], [0.5, 0.5, 0.5]]
    assert_same(run, solve(SILICON, kpoints={"points": points, "weights": [4, 1, 1, 1, 1]}, symmetry__enabled=False))
    assert "rotated copies" not in str(Case(source_of(SILICON)).plan.discretization.notes)


def test_a_cell_that_is_only_nearly_symmetric():
    noise = np.random.default_rng(6).uniform(-4e-6, 4e-6, (3, 3))
    run = solve(SILICON, structure__cell=(FCC + noise).tolist())
    assert len(run.plan.discretization.symmetry) == 6
    assert_same(run, solve(SILICON), energy=1e-6, forces=1e-5, stress=1e-7)


def test_without_spglib_s_answer_the_run_goes_on(monkeypatch):
    reference = solve(SILICON, basis__fft_grid=[16] * 3)
    monkeypatch.setattr("spglib.get_symmetry_dataset", lambda *args, **kwargs: None)
    run = solve(SILICON, basis__fft_grid=[16] * 3)
    assert "without" in run.plan.discretization.warnings[0]
    assert_same(run, reference)


def test_opposite_moments_on_one_element_survive():
    chain = {"cell": np.diag([4, 4, 6]).tolist(), "species": ["H", "H"], "positions": [[0, 0, 0], [0, 0, 3]]}
    run = solve(ALUMINIUM, structure=chain | {"moments": [1, -1]}, kpoints__grid=[1, 1, 2], tolerance=1e-9)
    assert run.found.moments[0] == pytest.approx(0, abs=1e-3) and run.found.moments[1] > 1.5


@pytest.mark.parametrize("matrix", [[[0, 1, 0], [1, 0, 0], [0, 0, 1]], [[1, 0, 0], [3, 1, 0], [-2, 2, 1]]])
def test_left_handed_and_oblique_cells_with_atoms_outside(matrix):
    tidy = solve(SILICON, xc="lda", basis__density_cutoff="60 Ha")
    positions = np.add(SILICON["structure"]["fractional_positions"], [[3, -2, 0], [-1, 0, 7]]) @ FCC
    structure = {"cell": (np.array(matrix) @ FCC).tolist(), "species": ["Si", "Si"], "positions": positions.tolist()}
    assert_same(solve(SILICON, xc="lda", basis__density_cutoff="60 Ha", structure=structure), tidy, 1e-6, 1e-5, 1e-7)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"structure__fractional_positions": [[0, 0, 0], [1, 0, -2.001]]}, r"atoms 1 \(Si\) and 2 \(Si\)"),
        ({"structure__fractional_positions": [[0, 0, 0], [np.nan, 0, 0]]}, "atom 2"),
        ({"structure__cell": [[3, 0, 0], [0, np.inf, 0], [0, 0, 3]]}, "lattice vector 2"),
        ({"structure__cell": [[3, 0, 0], [0, 3, 0], [0, 0, 0]]}, "singular: lattice vector 3"),
        ({"structure__cell": [[3, 0, 0], [0, 3, 0], [3, 3, 1e-5]]}, "singular"),
    ],
)
def test_impossible_structures_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        Case(source_of(SILICON, **changes))
