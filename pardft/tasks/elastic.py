"""`task = "elastic"`: the elastic constants, by central differences of the stress, and the moduli."""

from dataclasses import dataclass, field
from typing import Annotated

import numpy as np

from pardft.analysis.elasticity import (
    Moduli,
    fitted_constants,
    in_voigt_notation,
    needed_strains,
    reversing,
    stiffnesses,
)
from pardft.arrays import Array
from pardft.crystal.freedom import allowed_strains
from pardft.crystal.structure import Structure
from pardft.errors import InputError
from pardft.input import values as v
from pardft.input.schema import Settings, TaskKeys, key
from pardft.input.source import Source
from pardft.output.results import Geometry
from pardft.output.tables import VOIGT
from pardft.parallel.comm import Comm
from pardft.runs.forecast import Forecast, forecast_of
from pardft.runs.job import Job
from pardft.runs.motion import refuse_other_constraints
from pardft.runs.plan import Plan, placed_as
from pardft.runs.report import report_matrix
from pardft.runs.task import Needs, Task
from pardft.storage.records import INLINE, Progress, Result
from pardft.tasks.descent import (
    STRESS_LIMIT,
    RelaxProgress,
    descent_bytes,
    inner_descent,
    inner_keys,
    lasting_of_a_descent,
)
from pardft.units import ANGSTROM, EV, GPA, NEWTON_PER_METRE

_FORCE = 0.002 * EV / ANGSTROM  # a few hundredths of what a usual strain causes
_LARGE_STRESS = 0.01  # of the largest constant


@dataclass(frozen=True)
class ElasticKeys(TaskKeys):
    section = "elastic"

    step: float = key(v.POSITIVE, 0.01, "The size of each strain.")
    relax: bool = key(
        v.FLAG, True, "Whether the atoms relax in each cell, to 0.002 eV/Å unless `relax.force` is given."
    )


@dataclass
class Cell(Progress):
    """The stress with the atoms where the strain puts them, and where they come to rest."""

    clamped: Array
    stress: Array
    structure: Array  # as `Structure.rows`


@dataclass
class ElasticProgress(Progress):
    cells: list[Cell] = field(default_factory=list)  # the first is not strained
    descent: RelaxProgress = field(default_factory=RelaxProgress)  # in the next


@dataclass
class Elasticity(Result):
    """In its `unit`, and in Voigt's notation."""

    unit: str
    constants: Array
    clamped_constants: Array
    stress: Array  # without strain
    stiffnesses: Array
    moduli: Annotated[Moduli | None, INLINE] = None  # if it is stable


def needs(source: Source, settings: Settings) -> Needs:
    step = settings.of(ElasticKeys).step
    if not 1e-4 <= step <= 0.05:
        raise InputError(f"{source.where('elastic.step')}: give a strain between 0.0001 and 0.05")
    if sum(settings.structure.periodic) < 2:
        raise InputError(f"{source.name}: the task elastic is not supported for a molecule or a wire")
    return Needs(keeps_constraints=True, strain="all", volumes=((1 + step) ** 3,), one_ground_state=False)


def _rotations(plan: Plan) -> Array:
    operations = plan.discretization.symmetry.spatial_operations(centred=False)
    return np.array([operation.cartesian(plan.model.structure) for operation in operations])


def _strains(plan: Plan) -> list[Array]:
    """Of all cells: none, and then each that is needed with its opposite, unless symmetry gives that."""
    rotations, step, strains = _rotations(plan), plan.settings.of(ElasticKeys).step, [np.zeros((3, 3))]
    for unit in needed_strains(plan.model.structure, rotations):
        strains += [step * unit, -step * unit] if reversing(rotations, unit) is None else [step * unit]
    return strains


def _plan_at(plan: Plan, world: Comm, structure: Structure) -> Plan:
    """With its own symmetry, on the same real-space grid and k-points."""
    keys = {"task": "relax", "basis.fft_grid": list(plan.discretization.shape)}
    return plan.changed(world, keys | placed_as(structure) | plan.basis.same_cutoffs | plan.same_sampling())


def forecast(plan: Plan) -> Forecast:
    refuse_other_constraints(plan.source, plan.settings)
    keys, strains = plan.settings.of(ElasticKeys), _strains(plan)
    stages = [_plan_at(plan, Comm(), plan.model.structure.strained(strain)) for strain in strains[1:]]
    items = {"Strained cells": f"{len(stages)}, by {keys.step:g}", "Atoms": "relaxed" if keys.relax else "clamped"}
    return forecast_of(plan, items, stages, descent_bytes(plan, inner_keys(plan)), libraries=["ase", "matplotlib"])


def _solved(job: Job[ElasticProgress], structure: Structure, where: str) -> Cell:
    limits = inner_keys(job.plan, force=_FORCE)
    relaxes = job.plan.settings.of(ElasticKeys).relax
    plan = _plan_at(job.plan, job.world, structure)
    descent = inner_descent(job, plan, limits, where, relaxes)
    return Cell(descent.frames[0].stress, descent.last.stress, descent.last.structure.rows)


def _constants(plan: Plan, stresses: list[Array]) -> Array:
    """From those of the strained cells."""
    structure, rotations, remaining, slopes = plan.model.structure, _rotations(plan), iter(stresses), []
    for unit in (units := needed_strains(structure, rotations)):
        stretched, turn = next(remaining), reversing(rotations, unit)
        opposite = next(remaining) if turn is None else turn @ stretched @ turn.T
        slopes.append((stretched - opposite) / (2 * plan.settings.of(ElasticKeys).step))
    return fitted_constants(structure, rotations, units, np.array(slopes))


def _elasticity(plan: Plan, cells: list[Cell]) -> Elasticity:
    structure = plan.model.structure
    unit, scale = "GPa", 1 / GPA
    if not all(structure.periodic):
        unit, scale = "N/m", structure.heights[structure.is_open][0] / NEWTON_PER_METRE
    constants = scale * _constants(plan, [cell.stress for cell in cells[1:]])
    clamped = scale * _constants(plan, [cell.clamped for cell in cells[1:]])
    stress = scale * (allowed_strains(structure, "all") @ cells[0].stress.ravel()).reshape(3, 3)
    values = stiffnesses(structure, constants)
    moduli = Moduli.of(structure, constants) if values.min() > 0 else None
    return Elasticity(unit, in_voigt_notation(constants), in_voigt_notation(clamped), stress, values, moduli)


def _report(job: Job[ElasticProgress], found: Elasticity) -> None:
    log, unit = job.log, found.unit
    log.heading(f"Elastic constants ({unit}), in the order {', '.join(VOIGT)} of the input's axes")
    report_matrix(log, "C", found.constants, 2)
    if job.plan.settings.of(ElasticKeys).relax:
        report_matrix(log, "With clamped atoms", found.clamped_constants, 2)
    if moduli := found.moduli:
        log.heading("  A polycrystal: Hill's mean, between the bounds of Reuss and Voigt")
        for label, mean, (low, high) in (
            ("Bulk modulus", moduli.bulk_modulus, moduli.bulk_bounds),
            ("Shear modulus", moduli.shear_modulus, moduli.shear_bounds),
        ):
            log.item(label, f"{mean:9.2f} {unit}, from {low:.2f} to {high:.2f}")
        log.item("Young's modulus", f"{moduli.youngs_modulus:9.2f} {unit}")
        log.item("Poisson's ratio", f"{moduli.poisson_ratio:11.4f}")
    else:
        log.warn("some strain lowers the energy, so this crystal is not stable and has no moduli")
    if (largest := np.abs(found.stress).max()) > _LARGE_STRESS * np.abs(found.constants).max():
        log.warn(
            f"the cell has a stress of {largest:.3g} {unit}, so these are slopes of the stress there, and not the "
            "constants at rest; for those, run vc-relax first"
        )
    job.write_table("elastic.dat", [f"{pair} ({unit})" for pair in VOIGT], [found.constants])


def run(job: Job[ElasticProgress]) -> None:
    plan, cells, strains = job.plan, job.progress.cells, job.world.decide(lambda: _strains(job.plan))
    job.stress_limit = STRESS_LIMIT
    for number, strain in list(enumerate(strains))[len(cells) :]:
        where = f"strain {number} of {len(strains) - 1}" if number else "the cell without strain"
        job.log.progress("cells", number / len(strains))
        job.log.heading(where.capitalize() + f": {(strain.round(6) + 0.0).tolist()}" * (number > 0))
        at_rest = plan.model.structure.placed(cells[0].structure) if cells else plan.model.structure
        cells.append(_solved(job, at_rest.strained(strain), where))
    job.log.progress("cells", 1)
    found = _elasticity(plan, cells)
    _report(job, found)
    job.results.add(Geometry(*np.split(cells[0].structure, [3])))
    job.results.add(found, "elastic")


ELASTIC = Task(
    run=run,
    needs_no_orbitals=True,
    forecast=forecast,
    keys=ElasticKeys,
    progress=ElasticProgress,
    needs=needs,
    lasting=lambda settings: [
        *settings.of(ElasticKeys).listed(),
        *vars(settings.symmetry).values(),  # which decides the list of strains
        *lasting_of_a_descent(settings),
    ],
)
