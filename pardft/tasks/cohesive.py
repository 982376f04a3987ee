"""`task = "cohesive"`: the energy of a solid or molecule against its free, spin-polarised atoms."""

import numpy as np

from pardft.errors import InputError
from pardft.io.schema import Table
from pardft.parallel.comm import Comm
from pardft.pseudo.atom import valence_configuration
from pardft.tasks import scf
from pardft.tasks.forecast import Forecast, forecast_of
from pardft.tasks.job import Job
from pardft.tasks.plan import Plan
from pardft.units import ANGSTROM, EV

_BOXES = {"fast": 9.0, "normal": 11.0, "precise": 14.0}  # Å
_WIDTH = 0.03  # eV
_TOLERANCE = 2e-7  # hartree; an open shell turns in its box at almost no cost, so it converges slowly


def forecast(plan: Plan) -> Forecast:
    if plan.model.charge:
        raise InputError(f"{plan.source.where('charge')}: the task cohesive is not supported for a charged system")
    species = list(plan.model.structure.atoms_of)
    stages = [plan.changed(Comm(), _free_atom(plan, label)) for label in species]
    return forecast_of(plan, {"Free atoms": ", ".join(species)}, stages, libraries=["matplotlib"])


def _free_atom(plan: Plan, species: str) -> Table:
    """The keys that make the input one of a lone atom, with the moment of Hund's rule."""
    keys, shells = plan.settings.cohesive, valence_configuration(plan.model.pseudos[species])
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
        "basis": {"cutoff": plan.discretization.cutoff / EV, "density_cutoff": plan.discretization.density_cutoff / EV},
        "exchange.grid": None,
        "exchange.treatment": None,
        "hubbard.u": {f"{s}-{shell}": u / EV for (s, shell), u in strengths.items() if s == species} or None,
        "scf.tolerance": _TOLERANCE / EV,
        "symmetry": {"enabled": True} if keys.atoms == "spherical" else {},
    }


def run(job: Job) -> None:
    """The atoms come first, so that the checkpoint is left with the system itself."""
    plan, log = job.plan, job.log
    species = plan.model.structure.atoms_of
    job.progress["atoms"] = energies = job.progress.get("atoms", [])[: job.progress.get("current", 0)]
    for stage, label in list(enumerate(species))[len(energies) :]:
        log.heading(f"The free {label} atom")
        job.begin(plan.changed(job.world, _free_atom(plan, label)), stage, where=f"the free {label} atom")
        job.converge()
        found = job.observe()
        energies.append(found.free_energy - found.energies.get("smearing", 0.0))
    log.heading("The system")
    energy = scf.ground_state(job, stage=len(species)).energy

    counts, atoms = [len(members) for members in species.values()], np.array(energies) / EV
    binding = float(counts @ atoms - energy / EV)
    job.results["cohesive"] = {
        "atomization_energy": binding,
        "energy_per_atom": binding / sum(counts),
        "atoms": dict(zip(species, atoms, strict=True)),
    }
    log.heading("Against free atoms, without zero-point motion")
    for label, value in zip(species, atoms, strict=True):
        log.item(f"Atom {label}", f"{value:14.5f} eV")
    log.item("Atomisation energy", f"{binding:14.5f} eV")
    log.item("Cohesive energy", f"{binding / sum(counts):14.5f} eV an atom")
    headings = ["atomisation (eV)", "cohesive (eV/atom)", "system (eV)", *(f"{label} (eV)" for label in species)]
    row = [binding, binding / sum(counts), energy / EV, *atoms]
    job.write_table("cohesive.dat", headings, [[row]])
