import numpy as np
import pytest
from support import ALUMINIUM, SILICON, solve, some_layouts

from pardft.crystal.kpoints import monkhorst_pack
from pardft.crystal.tetrahedra import CORRECTED, METHODS, QUADRATIC, Tetrahedra
from pardft.errors import InputError
from pardft.maths.simplices import levelling, linear_weights, node_pairs, quadratic_weights
from pardft.parallel.comm import Comm


@pytest.mark.parametrize("grid", [(4, 4, 4), (8, 4, 8), (4, 4, 1), (1, 4, 1)])
def test_the_quadratic_method_is_exact_for_a_parabola(grid):
    """The count and the energy of the electrons in a Fermi sphere, circle or line."""
    points, radius = monkhorst_pack(grid, (0, 0, 0)).points, np.array([0.11, 0.25, 0.41])
    # The points at -1/2 stand for +1/2 too, where only an orthogonal lattice has the same energy.
    lengths, d = np.array([1, 0.9, 1.3]), sum(n > 1 for n in grid)
    band = ((points * lengths) ** 2).sum(axis=1)
    weights = Tetrahedra(QUADRATIC, np.diag(lengths), grid, np.arange(len(band))).below(band, radius**2, True)
    volume = [2, np.pi, 4 * np.pi / 3][d - 1] * radius**d / lengths[np.array(grid) > 1].prod()
    assert weights.sum(axis=1) == pytest.approx(volume, rel=1e-7)
    assert weights @ band == pytest.approx(volume * radius**2 * d / (d + 2), rel=1e-7)


def test_any_quadric_against_random_points():
    rng = np.random.default_rng(1)
    levels, places = rng.normal(size=(12, 10)), rng.dirichlet(np.ones(4), 400_000)
    first, second = node_pairs(4)
    shapes = np.where(
        first == second, places[:, first] * (2 * places[:, first] - 1), 4 * places[:, first] * places[:, second]
    )
    assert quadratic_weights(levels, 4, 10) == pytest.approx((levels @ shapes.T < 0) @ shapes / len(places), abs=1e-3)


def test_linear_weights_are_the_quadratic_ones_of_a_plane_and_the_correction_follows_the_slope():
    corners, (first, second) = np.random.default_rng(2).normal(size=(300, 4)), node_pairs(4)
    corners[:20, 1] = corners[:20, 0]
    interpolation = (np.eye(4)[first] + np.eye(4)[second]) / 2
    plain = linear_weights(corners, False)
    assert plain == pytest.approx(quadratic_weights(corners @ interpolation.T, 4, 10) @ interpolation, abs=1e-9)
    states = (linear_weights(corners - 1e-6, False) - linear_weights(corners + 1e-6, False)).sum(axis=1) / 2e-6
    correction = states[:, None] / 40 * (corners.sum(axis=1, keepdims=True) - 4 * corners)
    assert linear_weights(corners, True) - plain == pytest.approx(correction, abs=1e-7)


def test_the_levelling_is_that_of_the_paper_and_keeps_a_plane():
    points, matrix = levelling()
    published = [1440, 30, 0, 0, -38, -38, -56, -46, -28, -28, 17, 17, 7, 7, 9, 9, -18, -18, -18, 12]
    assert np.sort(1260 * matrix) == pytest.approx(np.tile(sorted(published), (4, 1)), abs=1e-8)
    assert matrix @ points == pytest.approx(np.eye(4), abs=1e-12)


@pytest.mark.parametrize("method", METHODS)
def test_an_insulator_is_filled_whole(method):
    assert solve(SILICON, tolerance=1e-9, occupations__smearing=method).energy == pytest.approx(
        solve(SILICON, tolerance=1e-9).energy, abs=1e-8
    )


def test_quadratic_occupations_are_variational():
    def at(scale):
        cell = (scale * np.array(ALUMINIUM["structure"]["cell"])).tolist()
        changes = {"basis__cutoff": f"{6 / scale**2} Ha", "structure__cell": cell}  # the same plane waves
        return solve(ALUMINIUM, tolerance=1e-11, occupations__smearing=QUADRATIC, **changes)

    middle = at(1)
    slope = (at(1.001).energy - at(0.999).energy) / 0.002
    assert slope == pytest.approx(np.trace(middle.stress) * middle.plan.model.structure.volume, abs=2e-5)


@pytest.mark.mpi
@pytest.mark.parametrize("layout", some_layouts(), ids=str)
def test_a_metal_on_any_layout(layout):
    alone, together = (
        solve(ALUMINIUM, *ranks, tolerance=1e-9, occupations__smearing=CORRECTED)
        for ranks in ((), (Comm.world(), layout))
    )
    assert together.energy == pytest.approx(
        alone.energy, abs=1e-6
    ) and alone.state.filling.weights.sum() == pytest.approx(3)


@pytest.mark.parametrize(("grid", "message"), [([3, 4, 4], "even number"), ([1, 1, 1], "more than one")])
def test_unfit_grids_are_refused(grid, message):
    with pytest.raises(InputError, match=message):
        solve(ALUMINIUM, occupations__smearing=QUADRATIC, kpoints__grid=grid)
