"""`task = "cohesive"`: the energy of a solid or molecule against its free, spin-polarised atoms."""

from dataclasses import dataclass, field
from typing import Annotated

import numpy as np

from pardft.arrays import Table
from pardft.errors import InputError
from pardft.input import values as v
from pardft.input.schema import TaskKeys, key
from pardft.parallel.comm import Comm
from pardft.pseudo.atom import valence_configuration
from pardft.runs.forecast import Forecast, forecast_of
from pardft.runs.job import Job
from pardft.runs.plan import Plan
from pardft.runs.task import EVERY_BASIS, Task
from pardft.storage.records import Progress, Result
from pardft.tasks.scf import ground_state
from pardft.units import ANGSTROM, EV

_BOXES = {"fast": 9.0, "normal": 11.0, "precise": 14.0}  # Å
_WIDTH = 0.03  # eV; small beside the gaps of an atom, but enough to share out an open d shell
_TOLERANCE = 2e-7  # hartree; an open shell turns in its box at almost no cost, so it converges slowly


@dataclass(frozen=True)
class CohesiveKeys(TaskKeys):
    section = "cohesive"

    atoms: str = key(v.choice(["lowest", "spherical"]), "lowest", "Whether an open shell may give up its symmetry.")
    box: float | None = key(v.LENGTH, None, "The side of a free atom's cell; else set by `precision`.")


@dataclass
class CohesiveProgress(Progress):
    atoms: list[float] = field(default_factory=list)  # the energies of the species so far


@dataclass
class Cohesion(Result):
    atomization_energy: Annotated[float, EV]
    energy_per_atom: Annotated[float, EV]
    atoms: Annotated[dict[str, float], EV]


def forecast(plan: Plan) -> Forecast:
    if plan.model.charge:
        raise InputError(f"{plan.source.where('charge')}: the task cohesive is not supported for a charged system")
    if plan.model.spin_orbit:
        raise InputError(f"{plan.source.name}: the task cohesive is not supported with spin-orbit coupling")
    species = list(plan.model.structure.atoms_of)
    stages = [plan.changed(Comm(), _free_atom(plan, label)) for label in species]
    return forecast_of(plan, {"Free atoms": ", ".join(species)}, stages, libraries=["matplotlib"])


def _free_atom(plan: Plan, species: str) -> Table:
    """The keys that make the input one of a lone atom, with the moment of Hund's rule."""
    keys, shells = plan.settings.of(CohesiveKeys), valence_configuration(plan.model.pseudos[species])
    moment = sum(up - down for up, down in (shell.by_spin for shell in shells))
    partial = [shell.l for shell in shells if any(count % (2 * shell.l + 1) for count in shell.by_spin)]
    # Cubic symmetry and a smearing share the electrons of an open shell evenly. Whole electrons need a lower symmetry;
    # d and f levels are too close to the next s level to be filled in a fixed order.
    whole = keys.atoms == "lowest" and max(partial, default=0) < 2
    side = keys.box / ANGSTROM if keys.box else _BOXES[plan.settings.precision]
    cell = side * np.diag([1, 1.02, 1.04] if keys.atoms == "lowest" and partial else [1, 1, 1])
    structure = {"cell": cell.tolist(), "species": [species], "positions": [[0, 0, 0]], "periodic": [False] * 3}
    strengths = plan.model.hubbard.strengths if plan.model.hubbard else {}
    return {
        "structure": structure | {"moments": [moment]},
        "spin": {"polarized": True, "total_moment": moment} if moment else {"polarized": False},
        "occupations": {"smearing": "none"} if whole else {"smearing": "gaussian", "width": _WIDTH},
        "kpoints": {"grid": [1, 1, 1]},
        "field": {},
        "dispersion": {},
        **plan.basis.keys_for_another_cell(),
        "exchange.grid": None,
        "exchange.treatment": None,
        "hubbard.u": {f"{s}-{shell}": u / EV for (s, shell), u in strengths.items() if s == species} or None,
        "scf.tolerance": _TOLERANCE / EV,
        "symmetry": {"enabled": True} if keys.atoms == "spherical" else {},
    }


def run(job: Job[CohesiveProgress]) -> None:
    """The atoms come first, so that the checkpoint is left with the system itself."""
    plan, log, energies = job.plan, job.log, job.progress.atoms
    species = plan.model.structure.atoms_of
    del energies[job.stages_done :]
    for stage, label in list(enumerate(species))[len(energies) :]:
        log.progress("free atoms", stage / len(species))
        log.heading(f"The free {label} atom")
        job.begin(plan.changed(job.world, _free_atom(plan, label)), stage, where=f"the free {label} atom")
        job.converge()
        found = job.observe(stress=False)
        energies.append(found.free_energy - found.energies.get("smearing", 0.0))
    log.progress("free atoms", 1)
    log.heading("The system")
    energy = ground_state(job, stage=len(species)).energy

    counts, atoms = [len(members) for members in species.values()], dict(zip(species, energies, strict=True))
    binding = float(np.dot(counts, energies) - energy)
    job.results.add(Cohesion(binding, binding / sum(counts), atoms), "cohesive")
    log.heading("Against free atoms, without zero-point motion")
    for label, value in atoms.items():
        log.item(f"Atom {label}", f"{value / EV:14.5f} eV")
    log.item("Atomisation energy", f"{binding / EV:14.5f} eV")
    log.item("Cohesive energy", f"{binding / sum(counts) / EV:14.5f} eV an atom")
    headings = ["atomisation (eV)", "cohesive (eV/atom)", "system (eV)", *(f"{label} (eV)" for label in species)]
    job.write_table("cohesive.dat", headings, [np.array([[binding, binding / sum(counts), energy, *energies]]) / EV])


COHESIVE = Task(
    run=run,
    forecast=forecast,
    keys=CohesiveKeys,
    progress=CohesiveProgress,
    bases=EVERY_BASIS,
    lasting=lambda settings: settings.of(CohesiveKeys).listed(),
)
