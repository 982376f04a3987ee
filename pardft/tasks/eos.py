"""`task = "eos"`: the free energy of uniformly scaled cells, and the equation of state through it."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pardft.analysis.eos import EquationOfState
from pardft.errors import InputError
from pardft.input import values as v
from pardft.input.schema import Settings, TaskKeys, key
from pardft.input.source import Source
from pardft.output.log import Log
from pardft.output.tables import format_table
from pardft.runs.forecast import Forecast, forecast_of
from pardft.runs.job import Halt, Job
from pardft.runs.memory import moving_bytes
from pardft.runs.plan import Plan
from pardft.runs.task import Needs, Task
from pardft.storage.records import Progress
from pardft.units import ANGSTROM, GPA

_MOMENT_JUMP = 0.5  # Bohr magnetons an atom, between neighbouring volumes
_HEADINGS = ["volume (Å³/atom)", "free energy (eV/atom)", "pressure (GPa)", "moment (μB)"]


@dataclass(frozen=True)
class EosKeys(TaskKeys):
    section = "eos"

    volumes: tuple[float, ...] = key(
        v.list_of(v.POSITIVE), [0.94, 0.96, 0.98, 1, 1.02, 1.04, 1.06], "Four or more, as multiples of the input's."
    )


class Point(NamedTuple):
    free_energy: float
    pressure: float
    moment: float


@dataclass
class EosProgress(Progress):
    points: list[Point] = field(default_factory=list)


def needs(source: Source, settings: Settings) -> Needs:
    volumes = settings.of(EosKeys).volumes
    if len(set(volumes)) < 4 or not 0.2 <= min(volumes) <= max(volumes) <= 5:
        raise InputError(f"{source.where('eos.volumes')}: give four or more different factors between 0.2 and 5")
    if not all(settings.structure.periodic):
        raise InputError(f"{source.name}: the task eos is not supported for a structure that is not periodic")
    return Needs(volumes=volumes, one_ground_state=False)


def forecast(plan: Plan) -> Forecast:
    volumes = ", ".join(f"{100 * factor:g}" for factor in plan.needs.volumes)
    carried = moving_bytes(plan.workload, plan.layout) / 2
    return forecast_of(plan, {"Volumes": f"{volumes} %"}, beside=carried, libraries=["scipy", "matplotlib"])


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


def run(job: Job[EosProgress]) -> None:
    model, factors, points = job.plan.model, job.plan.needs.volumes, job.progress.points
    del points[job.stages_done :]
    for index in range(len(points), len(factors)):
        where = f"volume {index + 1} of {len(factors)}"
        job.log.heading(f"{where.capitalize()}: {100 * factors[index]:g} % of the input's")
        job.begin(replace(job.plan, model=model.scaled(factors[index])), index, where=where)
        job.converge()
        found = job.observe()
        if factors[index] in (min(factors), max(factors)):
            job.check_the_gap()
        points.append(Point(found.free_energy, found.pressure, found.moments.total if found.moments else 0.0))

    atoms, (energies, pressures, moments) = len(model.structure.species), np.transpose(points)
    scan = EquationOfState(model.structure.volume / atoms * np.array(factors), energies / atoms, pressures, moments)
    columns = list(scan.saved().values())
    job.log.heading("Equation of state")
    job.log(format_table(_HEADINGS, columns) + "\n")
    job.write_table("eos.dat", _HEADINGS, columns)
    eos, is_within = job.world.decide(lambda: _fitted(scan))
    _report(job.log, eos, is_within, atoms)
    job.results.add(eos, "eos")
    if eos.birch_murnaghan is None:
        raise Halt(False, "Start again from a cell that is nearer to the minimum.")


EOS = Task(run=run, forecast=forecast, keys=EosKeys, progress=EosProgress, needs=needs)
