"""The planar average of the electrostatic potential, and the work function of a slab."""

import numpy as np

from pardft.arrays import Array
from pardft.io.schema import Table
from pardft.planewave.field import Field
from pardft.scf.observables import Observables
from pardft.tasks.job import Job
from pardft.units import ANGSTROM, EV

_ENOUGH_VACUUM = 7 * ANGSTROM
_FLAT = 0.02 * EV


def _planar_average(field: Field, axis: int, places: Array) -> Array:
    """Over the planes of the other two vectors, at fractional coordinates along this one."""
    grid = field.grid
    on_axis = ~np.delete(grid.miller, axis, axis=0).any(axis=0)
    waves = np.exp(2j * np.pi * np.outer(places, grid.miller[axis, on_axis]))
    return grid.comm.sum((waves @ (field.scalar * grid.multiplicity)[on_axis]).real)


def describe_surface(job: Job, found: Observables) -> Table:
    """For a slab, or along the vector that the input names. Collective."""
    problem, filling, log = job.solution.problem, job.solution.state.filling, job.log
    structure, asked = problem.model.structure, job.plan.settings.output.planar_average
    if not (asked or sum(structure.periodic) == 2):
        return {}
    assert filling is not None
    axis = asked - 1 if asked else int(structure.is_open.argmax())
    middle, width = structure.vacuum(axis)
    count, height = problem.grid.shape[axis], structure.heights[axis]
    has_vacuum = width > _ENOUGH_VACUUM
    places = (middle if has_vacuum else 0) + np.arange(count + 1) / count
    potential = _planar_average(found.electrostatic, axis, places)
    profile = {
        "heights": places * height / ANGSTROM,
        "potential": potential / EV,
        "density": _planar_average(found.density, axis, places) * ANGSTROM**3,
    }
    headings = ["height (Å)", "electrostatic potential (eV)", "density (1/Å³)"]
    job.write_table("potential.dat", headings, list(profile.values()))
    results: Table = {"planar_average": profile}
    if not has_vacuum or problem.model.charge or structure.is_open.sum() > structure.is_open[axis]:
        return results
    if found.dipole is not None:  # far from a sheet of dipoles
        normal = structure.reciprocal[axis] / np.linalg.norm(structure.reciprocal[axis])
        levels = np.array([1, -1]) * 2 * np.pi * (found.dipole @ normal) * height / structure.volume
    else:
        levels = np.full(2, potential[0])
        if abs(potential[1] - potential[-2]) * count / (2 * height) * ANGSTROM > _FLAT:
            log.warn("the potential slopes in the vacuum, so there is no work function; see structure.periodic")
            return results
    below, above = (levels - filling.fermi_level) / EV
    log.item("Work function", f"{below:14.4f} eV below the slab, {above:.4f} eV above")
    return results | {"vacuum_levels": levels / EV, "work_functions": [below, above]}
