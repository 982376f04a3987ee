"""The tasks by name. A line here registers one.

A task's module is loaded only when it is asked for, since some bring libraries that take a second to import.
"""

from pkgutil import resolve_name
from typing import TYPE_CHECKING

from pardft.timing import LOADING, timed

if TYPE_CHECKING:
    from pardft.runs.task import StructureTask, Task

GROUND_STATE = "scf"  # the default, and the stage of every other task
TASKS = {
    "scf": "pardft.tasks.scf:SCF",
    "relax": "pardft.tasks.relax:RELAX",
    "vc-relax": "pardft.tasks.relax:VC_RELAX",
    "md": "pardft.tasks.md:MD",
    "neb": "pardft.tasks.neb.task:NEB",
    "bands": "pardft.tasks.bands:BANDS",
    "dos": "pardft.tasks.dos:DOS",
    "eos": "pardft.tasks.eos:EOS",
    "elastic": "pardft.tasks.elastic:ELASTIC",
    "converge": "pardft.tasks.converge:CONVERGE",
    "cohesive": "pardft.tasks.cohesive:COHESIVE",
    "surface": "pardft.tasks.surface:SURFACE",
    "phonons": "pardft.tasks.phonons.task:PHONONS",
    "optics": "pardft.tasks.optics:OPTICS",
    "polarization": "pardft.tasks.polarization:POLARIZATION",
    "anisotropy": "pardft.tasks.anisotropy:ANISOTROPY",
    "excitations": "pardft.tasks.excitations.task:EXCITATIONS",
    "propagate": "pardft.tasks.propagate.task:PROPAGATE",
    "gw": "pardft.tasks.manybody.gw:GW",
    "rpa": "pardft.tasks.manybody.rpa:RPA",
    "wannier": "pardft.tasks.wannier.task:WANNIER",
    "electron-phonon": "pardft.tasks.transport.electron_phonon:ELECTRON_PHONON",
    "transport": "pardft.tasks.transport.task:TRANSPORT",
    "heat": "pardft.tasks.heat.task:HEAT",
    "xrd": "pardft.tasks.xrd:XRD",
}


@timed(LOADING)
def task_named(name: str) -> "Task | StructureTask":
    task: Task | StructureTask = resolve_name(TASKS[name])
    return task
