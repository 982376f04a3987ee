"""Densities, potentials and orbitals as values on the grid, for viewers."""

from typing import NamedTuple

import numpy as np

from pardft.arrays import Array
from pardft.fields.grid import Grid
from pardft.methods.grid.observables import Observables
from pardft.methods.grid.solution import Solution
from pardft.spaces.planewave.orbitals import Channel


class Volume(NamedTuple):
    grid: Grid
    values: Array  # on this rank's planes


def field_volume(solution: Solution, found: Observables, name: str) -> Volume:
    """By its name in `output.fields`. Collective."""
    density, potential = found.density.field, solution.state.potential
    assert potential is not None
    coefficients = {
        "density": density.scalar,
        "spin-density": density.coefficients[1] if solution.problem.model.spin.is_magnetic else 0 * density.scalar,
        "potential": potential.field.scalar,
        "electrostatic-potential": found.electrostatic.scalar,
    }[name]
    return Volume(density.grid, density.grid.to_real(coefficients))


def orbital_volume(solution: Solution, channel: Channel, band: int) -> Volume:
    """|ψ|², with the sign of ψ where that is real. Collective."""
    grid = solution.problem.space.smooth
    slab = np.zeros((grid.slab_planes[grid.ranks.g.rank], *grid.local_shape[1:]))
    if channel in solution.orbitals:
        orbital = solution.orbitals[channel][band : band + 1]
        values = orbital.basis.transform.on_slab(orbital.coefficients).reshape(slab.shape)
        slab = np.abs(values) * (values.real if orbital.basis.real else np.abs(values))
    return Volume(grid, grid.sum_slabs(slab) / (grid.ranks.band.size * grid.structure.volume))
