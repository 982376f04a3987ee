"""`task = "surface"`: the energy of a crystal's face, from slabs of several thicknesses.

Their energy is a line in the number of layers, whose intercept is that of two faces. An energy of the bulk in its place
would let the error grow with the slab: Fiorentini and Methfessel, J. Phys. Condens. Matter 8, 6525 (1996).
"""

from dataclasses import dataclass, field
from typing import Annotated

import numpy as np

from pardft.arrays import Array, Table
from pardft.crystal.cleavage import cleaved, own_indices
from pardft.errors import InputError, refuse
from pardft.input import values as v
from pardft.input.schema import TaskKeys, key
from pardft.parallel.comm import Comm
from pardft.runs.forecast import Forecast, forecast_of
from pardft.runs.job import Job
from pardft.runs.plan import Plan
from pardft.runs.task import Needs, Task
from pardft.storage.records import Progress, Result
from pardft.tasks.descent import RelaxProgress, descent_bytes, inner_descent, inner_keys, lasting_of_a_descent
from pardft.units import ANGSTROM, EV, NEWTON_PER_METRE

_THINNEST = {"fast": 7.0, "normal": 10.0, "precise": 14.0}  # Å
_SLABS, _DOUBTFUL = 4, 0.05  # the second is the relative error from which a warning is given


@dataclass(frozen=True)
class SurfaceKeys(TaskKeys):
    section = "surface"

    plane: tuple[int, ...] | None = key(v.list_of(v.INTEGER, 3), None, "Miller indices in the conventional cell.")
    layers: tuple[int, ...] | None = key(
        v.list_of(v.COUNT), None, "For each slab, the repeats of the cell; else four slabs, set by `precision`."
    )
    vacuum: float = key(v.LENGTH, 12.0, "Of both sides together.")
    relax: bool = key(v.FLAG, True, "Relax the atoms of each slab.")


@dataclass
class SurfaceProgress(Progress):
    energies: list[list[float]] = field(default_factory=list)  # of each slab as it is cut, and in the end
    descent: RelaxProgress = field(default_factory=RelaxProgress)  # in the next


@dataclass
class SurfaceEnergy(Result):
    surface_energy: Annotated[float, NEWTON_PER_METRE]
    error: Annotated[float, NEWTON_PER_METRE]
    unrelaxed: Annotated[float, NEWTON_PER_METRE]
    area: Annotated[float, ANGSTROM**2]
    layers: list[int]
    energies: Annotated[Array, EV]


def _indices(plan: Plan) -> list[int]:
    plane, where = plan.settings.of(SurfaceKeys).plane, plan.source.where("surface.plane")
    if not plane or not any(plane):
        raise InputError(f"{where}: give the Miller indices of the face, as in surface.plane = [1, 1, 1]")
    if not (indices := own_indices(plan.model.structure, plane, plan.settings.symmetry.tolerance)):
        raise InputError(f"{where}: the conventional cell was not found; see symmetry.tolerance")
    return indices


def _layers(plan: Plan) -> list[int]:
    if given := plan.settings.of(SurfaceKeys).layers:
        if len(set(given)) < 3:
            raise InputError(f"{plan.source.where('surface.layers')}: a line and its error need three thicknesses")
        return sorted(set(given))
    spacing = 2 * np.pi / np.linalg.norm(_indices(plan) @ plan.model.structure.reciprocal)
    first = max(round(_THINNEST[plan.settings.precision] * ANGSTROM / spacing), 2)
    return list(range(first, first + _SLABS))


def _slab(plan: Plan, world: Comm, layers: int) -> Plan:
    """With the crystal's cutoff, smearing and starting moments, and the spacing of any k-grid that is given."""
    model, settings = plan.model, plan.settings
    slab, atoms = cleaved(model.structure, _indices(plan), layers, settings.of(SurfaceKeys).vacuum)
    structure: Table = {"species": list(slab.species), "periodic": list(slab.periodic)}
    structure |= {"cell": (slab.cell / ANGSTROM).tolist(), "positions": (slab.positions / ANGSTROM).tolist()}
    if model.moments is not None:
        structure["moments"] = model.moments[atoms].tolist()
    kpoints = {}
    if settings.kpoints.grid:
        spacing = np.min(np.linalg.norm(model.structure.reciprocal, axis=1) / settings.kpoints.grid)
        counts = np.ceil(np.linalg.norm(slab.reciprocal[:2], axis=1) / spacing - 1e-6)
        kpoints["grid"] = [*counts.astype(int).tolist(), 1]
    keys: Table = {"task": "relax", "structure": structure, "kpoints": kpoints}
    keys |= {"occupations.bands": None, "spin.polarization": None}
    return plan.changed(world, keys | plan.basis.keys_for_another_cell())


def forecast(plan: Plan) -> Forecast:
    model, settings = plan.model, plan.settings
    present = {
        "a slab, a wire or a molecule; give the crystal": not all(model.structure.periodic),
        "a charge": model.charge,
        "a fixed total moment": model.total_moment is not None,
        "given occupations": model.occupations is not None,
        "a list of k-points": settings.kpoints.points is not None,
        "fixed atoms": plan.freedom.fixes_atoms,
        "exchange.grid": settings.exchange.grid and model.functional.exact,
    }
    refuse(f"{plan.source.name}: the task surface", present)
    if any(settings.kpoints.shift):
        plan.source.warn_of_idle(["kpoints.shift"], "on the slabs, whose k-grids go through Gamma")
    plan.source.warn_of_idle(["occupations.bands", "basis.fft_grid"], "on the slabs, which are larger than the cell")
    stages = [_slab(plan, Comm(), layers) for layers in _layers(plan)]
    sizes = ", ".join(str(len(stage.model.structure.species)) for stage in stages)
    items = {"Slabs": f"of {sizes} atoms, parallel to the plane {tuple(_indices(plan))} of this cell"}
    return forecast_of(plan, items, stages, descent_bytes(stages[-1], inner_keys(plan)), libraries=["ase"])


def _energies(job: Job[SurfaceProgress], layers: int) -> list[float]:
    limits, relaxes = inner_keys(job.plan), job.plan.settings.of(SurfaceKeys).relax
    plan, where = _slab(job.plan, job.world, layers), f"the slab of {layers} layers"
    job.log.heading(where.capitalize())
    descent = inner_descent(job, plan, limits, where, relaxes)
    return [descent.frames[0].free_energy, descent.last.free_energy]


def run(job: Job[SurfaceProgress]) -> None:
    plan, log, energies, layers = job.plan, job.log, job.progress.energies, _layers(job.plan)
    for count in layers[len(energies) :]:
        log.progress("slabs", len(energies) / len(layers))
        energies.append(_energies(job, count))
    log.progress("slabs", 1)
    area = float(np.linalg.norm(np.cross(*cleaved(plan.model.structure, _indices(plan), 1, 1.0)[0].cell[:2])))
    lines, covariances = np.polyfit(layers, np.array(energies) / (2 * area), 1, cov=True)
    (unrelaxed, energy), error = lines[1], float(np.sqrt(covariances[1, 1, 1]))
    found = SurfaceEnergy(energy, error, unrelaxed, area, layers, np.array(energies)[:, 1])
    job.results.add(found, "surface")
    log.heading("The mean of a slab's two faces")
    log.item("Surface energy", f"{energy / NEWTON_PER_METRE:10.4f} ± {error / NEWTON_PER_METRE:.4f} J/m²")
    log.item("As cut", f"{unrelaxed / NEWTON_PER_METRE:10.4f} J/m²")
    if error > _DOUBTFUL * abs(energy):
        log.warn("the slabs' energies are not on a line: take more surface.layers, or a face that is not polar")
    job.write_table("surface.dat", ["layers", "as cut (eV)", "in the end (eV)"], [layers, np.array(energies) / EV])


SURFACE = Task(
    run=run,
    forecast=forecast,
    keys=SurfaceKeys,
    progress=SurfaceProgress,
    needs=lambda source, settings: Needs(keeps_constraints=True, one_ground_state=False),
    lasting=lambda settings: [settings.precision, *settings.of(SurfaceKeys).listed(), *lasting_of_a_descent(settings)],
)
