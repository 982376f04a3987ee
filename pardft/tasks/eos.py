"""`task = "eos"`: the free energy at several volumes, and the equation of state through it."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pardft.analysis.eos import EquationOfState
from pardft.arrays import Array
from pardft.errors import InputError
from pardft.input import values as v
from pardft.input.schema import Settings, TaskKeys, key
from pardft.input.source import Source
from pardft.methods.observables import Observables
from pardft.output.log import Log
from pardft.output.tables import format_table
from pardft.runs.forecast import Forecast, Parts, forecast_of
from pardft.runs.job import Halt, Job
from pardft.runs.motion import refuse_other_constraints
from pardft.runs.plan import Plan
from pardft.runs.rounds import in_rounds
from pardft.runs.task import EVERY_BASIS, Needs, Task
from pardft.storage.records import Progress
from pardft.tasks.descent import STRESS_LIMIT, Descent, RelaxProgress, descent_bytes, inner_keys, lasting_of_a_descent
from pardft.units import ANGSTROM, EV, GPA

_MOMENT_JUMP = 0.5  # Bohr magnetons an atom, between neighbouring volumes
_LARGE_FORCE, _LARGE_SHEAR = 0.1 * EV / ANGSTROM, 2 * GPA
_HEADINGS = ["volume (Å³/atom)", "free energy (eV/atom)", "pressure (GPa)", "moment (μB)"]


@dataclass(frozen=True)
class EosKeys(TaskKeys):
    section = "eos"

    volumes: tuple[float, ...] = key(
        v.list_of(v.POSITIVE), [0.94, 0.96, 0.98, 1, 1.02, 1.04, 1.06], "Four or more, as multiples of the input's."
    )
    relax: str = key(
        v.choice(["none", "atoms", "shape"]),
        "none",
        "What relaxes at each volume, to the limits of `[relax]`; `shape` is the cell's and the atoms.",
    )


class Point(NamedTuple):
    free_energy: float
    pressure: float
    moment: float


@dataclass
class EosProgress(Progress):
    points: list[Point] = field(default_factory=list)
    structures: list[Array] = field(default_factory=list)  # the relaxed ones, as `Structure.rows`
    descent: RelaxProgress = field(default_factory=RelaxProgress)  # at the next volume


def needs(source: Source, settings: Settings) -> Needs:
    volumes, relaxes = settings.of(EosKeys).volumes, settings.of(EosKeys).relax
    if len(set(volumes)) < 4 or not 0.2 <= min(volumes) <= max(volumes) <= 5:
        raise InputError(f"{source.where('eos.volumes')}: give four or more different factors between 0.2 and 5")
    if not all(settings.structure.periodic):
        raise InputError(f"{source.name}: the task eos is not supported for a structure that is not periodic")
    moves, strain = relaxes != "none", "shape" if relaxes == "shape" else None
    return Needs(volumes=volumes, one_ground_state=False, keeps_constraints=moves, follows_forces=moves, strain=strain)


def forecast(plan: Plan) -> Forecast:
    volumes = ", ".join(f"{100 * factor:g}" for factor in plan.needs.volumes)
    items, carried = {"Volumes": f"{volumes} %"}, plan.basis.moving_bytes(plan.layout) / 2
    if not plan.needs.follows_forces:
        return forecast_of(
            plan,
            items,
            beside=carried,
            libraries=["scipy", "matplotlib"],
            parts=Parts(len(plan.needs.volumes), plan.basis.workload),
        )
    refuse_other_constraints(plan.source, plan.settings)
    items["Relaxed at each"] = plan.settings.of(EosKeys).relax
    return forecast_of(plan, items, beside=descent_bytes(plan, inner_keys(plan)), libraries=["ase", "matplotlib"])


def _fitted(eos: EquationOfState) -> tuple[EquationOfState, bool]:
    return eos, eos.fit()


def _report(log: Log, eos: EquationOfState, is_within: bool, atoms: int) -> None:
    volumes, energies = eos.volumes_per_atom, eos.free_energies_per_atom
    moments = np.abs(eos.magnetic_moments[np.argsort(volumes)]) / atoms
    if np.abs(np.diff(moments)).max() > _MOMENT_JUMP:
        log.warn("the moments jump within the scan, so its points are of different states and one curve may not fit")
    if not is_within:
        direction = "larger" if energies[volumes.argmax()] < energies[volumes.argmin()] else "smaller"
        log.warn(f"the minimum is not within the scan, so no fit is reliable; start from a {direction} cell")
    for name, fit in (("Birch-Murnaghan", eos.birch_murnaghan), ("Murnaghan", eos.murnaghan)):
        if fit:
            volume, modulus = fit.volume_per_atom / ANGSTROM**3, fit.bulk_modulus / GPA
            log.item(name, f"V = {volume:.4f} Å³/atom, B = {modulus:.2f} GPa, B' = {fit.bulk_modulus_derivative:.2f}")


def _as_it_is(job: Job[EosProgress], index: int, where: str) -> Observables:
    job.begin(replace(job.plan, model=job.plan.model.scaled(job.plan.needs.volumes[index])), index, where=where)
    job.converge()
    found = job.observe()
    shear = found.stress + found.pressure * np.eye(3)
    if np.abs(job.plan.freedom.project(found.forces)).max() > _LARGE_FORCE or np.abs(shear).max() > _LARGE_SHEAR:
        job.log.warn(
            "the atoms or the cell's shape are not at rest at all volumes, so the curve is too steep; see eos.relax"
        )
    return found


def _relaxed(job: Job[EosProgress], index: int, where: str) -> Observables:
    """From the structure of the volume before."""
    plan, progress, model = job.plan, job.progress, job.plan.model
    last = replace(model, structure=model.structure.placed(progress.structures[-1])) if index else model
    plan = replace(plan, model=last.scaled(plan.needs.volumes[index] * model.structure.volume / last.structure.volume))
    if plan.needs.strain:  # another shape may need another grid
        plan, job.stress_limit = plan.for_structure(job.world, plan.model.structure), STRESS_LIMIT
    descent = Descent(job, plan, inner_keys(job.plan), progress.descent, where)
    descent.run()
    descent.halt_unless_arrived()
    found = descent.final()
    progress.structures.append(descent.last.structure.rows)
    progress.descent = RelaxProgress()
    return found


def run(job: Job[EosProgress]) -> None:
    model, factors, points = job.plan.model, job.plan.needs.volumes, job.progress.points
    relaxes = job.plan.needs.follows_forces
    if not relaxes:
        del points[len(factors) - 1 :]  # so that a finished scan, begun again, has electrons for its checkpoint

    def point(index: int) -> Point:
        where = f"volume {index + 1} of {len(factors)}"
        job.log.heading(f"{where.capitalize()}: {100 * factors[index]:g} % of the input's")
        job.log.progress("volumes", index / len(factors))
        found = (_relaxed if relaxes else _as_it_is)(job, index, where)
        if factors[index] in (min(factors), max(factors)):
            job.check_the_gap()
        return Point(found.free_energy, found.pressure, found.moments.total if found.moments else 0.0)

    for _, result in in_rounds(job, range(len(points), len(factors)), point):
        points.append(result)
    job.log.progress("volumes", 1)

    atoms, (energies, pressures, moments) = len(model.structure.species), np.transpose(points)
    scan = EquationOfState(model.structure.volume / atoms * np.array(factors), energies / atoms, pressures, moments)
    columns = list(scan.saved().values())
    job.log.heading("Equation of state")
    job.log(format_table(_HEADINGS, columns) + "\n")
    job.write_table("eos.dat", _HEADINGS, columns)
    eos, is_within = job.world.decide(lambda: _fitted(scan))
    _report(job.log, eos, is_within, atoms)
    if relaxes:
        eos.cells, eos.positions = np.split(np.array(job.progress.structures), [3], axis=1)
    job.results.add(eos, "eos")
    if eos.birch_murnaghan is None:
        raise Halt(False, "Start again from a cell that is nearer to the minimum.")


def _lasting(settings: Settings) -> list[object]:
    relaxes = settings.of(EosKeys).relax
    return [] if relaxes == "none" else [relaxes, *lasting_of_a_descent(settings)]


EOS = Task(
    run=run,
    forecast=forecast,
    keys=EosKeys,
    progress=EosProgress,
    needs=needs,
    lasting=_lasting,
    bases=EVERY_BASIS,
    needs_no_orbitals=True,
)
