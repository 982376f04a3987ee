"""The tasks by name. A line here registers one.

A task's module is loaded only when it is asked for, since some bring libraries that take a second to import.
"""

from pkgutil import resolve_name
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pardft.runs.task import StructureTask, Task

GROUND_STATE = "scf"  # the default, and the stage of every other task
TASKS = {
    "scf": "pardft.tasks.scf:SCF",
    "relax": "pardft.tasks.relax:RELAX",
    "vc-relax": "pardft.tasks.relax:VC_RELAX",
    "md": "pardft.tasks.md:MD",
    "bands": "pardft.tasks.bands:BANDS",
    "dos": "pardft.tasks.dos:DOS",
    "eos": "pardft.tasks.eos:EOS",
    "converge": "pardft.tasks.converge:CONVERGE",
    "cohesive": "pardft.tasks.cohesive:COHESIVE",
    "phonons": "pardft.tasks.phonons.task:PHONONS",
    "optics": "pardft.tasks.optics:OPTICS",
    "anisotropy": "pardft.tasks.anisotropy:ANISOTROPY",
    "xrd": "pardft.tasks.xrd:XRD",
}


def task_named(name: str) -> "Task | StructureTask":
    task: Task | StructureTask = resolve_name(TASKS[name])
    return task
