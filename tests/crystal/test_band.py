"""The band's steps on the surface of Müller and Brown, Theor. Chim. Acta 53, 75 (1979), whose saddles are published."""

import numpy as np
import pytest

from pardft.crystal.band import Band

HEIGHTS, CENTRES = np.array([-200, -100, -170, 15]), np.array([[1, 0], [0, 0.5], [-0.5, 1.5], [-1, 1]])
FORMS = np.array([[[-1, 0], [0, -10]], [[-1, 0], [0, -10]], [[-6.5, 5.5], [5.5, -6.5]], [[0.7, 0.3], [0.3, 0.7]]])
LENGTH, ENERGY = 3.0, 1e-3  # as bohr and hartree, they make it as stiff as a molecule


def surface(points):
    offsets = points[:, None] / LENGTH - CENTRES
    pulls = np.einsum("tab,itb->ita", FORMS, offsets)
    terms = ENERGY * HEIGHTS * np.exp(np.vecdot(offsets, pulls))
    return terms.sum(axis=1), 2 * np.einsum("it,ita->ia", terms, pulls) / LENGTH


@pytest.mark.parametrize("images", [7, 12])
def test_a_curved_path_climbs_to_the_higher_of_two_saddles(images):
    points = LENGTH * np.linspace([-0.558, 1.442], [0.623, 0.028], images)
    band = Band([0.2 * np.eye(2)] * images, np.eye(2))
    for step in range(60):
        band.look_at(points, *surface(points))
        band.climber = int(band.energies.argmax()) if step > 5 else None
        if band.climber and np.abs(band.residuals).max() < 1e-4:
            break
        points = points + band.steps()
    assert step < 50 and points[band.climber] / LENGTH == pytest.approx([-0.822, 0.624], abs=2e-3)
    assert band.energies.max() / ENERGY == pytest.approx(-40.665, abs=2e-3)
