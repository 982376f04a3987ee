"""Densities, potentials and orbitals on the grid, as files for viewers."""

from collections.abc import Iterator

import numpy as np

from pardft.arrays import Array
from pardft.io.volumetric import write_volume
from pardft.planewave.grid import Grid
from pardft.planewave.orbitals import Channel
from pardft.scf.observables import Observables
from pardft.tasks.job import Job


def _orbital(job: Job, channel: Channel, band: int) -> Array:
    """|ψ|² on this rank's planes, with the sign of ψ where that is real."""
    problem, orbitals = job.solution.problem, job.solution.state.orbitals
    grid = problem.smooth
    slab = np.zeros((grid.slab_planes[problem.ranks.g.rank], *grid.local_shape[1:]))
    if channel in orbitals:
        basis = orbitals[channel].basis
        values = basis.transform.on_slab(orbitals[channel].coefficients[band : band + 1]).reshape(slab.shape)
        slab = np.abs(values) * (values.real if basis.real else np.abs(values))
    return grid.sum_slabs(slab) / (problem.ranks.band.size * grid.structure.volume)


def _requested(job: Job, found: Observables) -> Iterator[tuple[str, Grid, Array]]:
    keys, problem, state = job.plan.settings.output, job.solution.problem, job.solution.state
    assert state.potential is not None
    rows = {
        "density": found.density.scalar,
        "spin-density": found.density.coefficients[-1] * (problem.model.spins - 1),
        "potential": state.potential.scalar,
        "electrostatic-potential": found.electrostatic.scalar,
    }
    for name in keys.fields or ():
        yield name, problem.grid, problem.grid.to_real(rows[name])
    for band in keys.orbitals or ():
        for spin, word in enumerate(["-up", "-down"] if problem.model.spins == 2 else [""]):
            yield f"orbital-{band}{word}", problem.smooth, _orbital(job, Channel(spin, keys.kpoint - 1), band - 1)


def write_fields(job: Job, found: Observables) -> None:
    """One at a time, through the root. Collective."""
    model = job.solution.problem.model
    for name, grid, values in _requested(job, found):
        planes = [part for (part,) in grid.comm.funnel([(values,)])]
        path = job.output.path / f"{name}.{job.plan.settings.output.format}"
        grid.comm.decide(lambda: write_volume(path, model.structure, model.elements, np.concatenate(planes)))  # noqa: B023
        job.log.item("Wrote", path)
