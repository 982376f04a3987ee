"""A whole new task, as `docs/architecture.md` describes one: the free energy against the charge."""

from dataclasses import dataclass, field
from typing import Annotated

from pardft.input import values
from pardft.input.schema import TaskKeys, key
from pardft.runs.forecast import forecast_of
from pardft.runs.task import Task
from pardft.storage.records import Progress, Result
from pardft.units import EV


@dataclass(frozen=True)
class ChargingKeys(TaskKeys):
    section = "charging"

    charges: tuple[float, ...] = key(values.list_of(values.NUMBER), [0, 0.1], "Of the cell.")


@dataclass
class ChargingProgress(Progress):
    energies: list[float] = field(default_factory=list)


@dataclass
class Charging(Result):
    free_energies: Annotated[list[float], EV]


def run(job):
    energies = job.progress.energies
    del energies[job.stages_done :]
    for stage, charge in list(enumerate(job.plan.settings.of(ChargingKeys).charges))[len(energies) :]:
        job.begin(job.plan.changed(job.world, {"charge": charge}), stage, where=f"the charge {charge:g}")
        job.converge()
        energies.append(job.observe().free_energy)
    job.results.add(Charging(energies), "charging")


CHARGING = Task(
    run=run,
    forecast=forecast_of,
    keys=ChargingKeys,
    progress=ChargingProgress,
    lasting=lambda settings: [settings.of(ChargingKeys).charges],
)
