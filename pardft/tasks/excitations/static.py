"""One excitation of a closed shell, as a difference of self-consistent energies.

The singlet is twice the mixed determinant less the triplet: Ziegler, Rauk and Baerends, Theor. Chim. Acta 43, 261
(1977). Ensembles are those of Gross, Oliveira and Kohn, Phys. Rev. A 37, 2809 (1988).
"""

import numpy as np

from pardft.arrays import Array, Table
from pardft.errors import InputError
from pardft.methods.grid.wavefunctions import Wavefunctions
from pardft.runs.job import Job
from pardft.runs.plan import Plan
from pardft.scf.state import State
from pardft.spaces.orbitals import Orbitals
from pardft.tasks.excitations.keys import DELTA_SCF, ExcitationKeys, ExcitationProgress, Excitations
from pardft.tasks.scf import ground_state
from pardft.units import EV

_MORE_BANDS = 3  # among which the electron's orbital can be found again when levels cross
_TOLERANCE = 1e-7  # hartree; an open shell turns in its box at almost no cost, so it converges slowly
_SAME_LEVEL = 1e-3  # hartree


def _bands(plan: Plan) -> tuple[int, int, int]:
    """The filled ones, and the hole's and the electron's from 0."""
    keys, filled, where = plan.settings.of(ExcitationKeys), round(plan.model.electrons / 2), plan.source.where
    hole, electron = keys.hole or filled, keys.electron or filled + 1
    if plan.model.electrons % 2 or plan.model.total_moment or plan.model.occupations is not None:
        raise InputError(f"{where('excitations.method')}: {keys.method} needs a closed shell; use casida")
    if not hole <= filled < electron <= filled + 100:
        name = "hole" if hole > filled else "electron"
        raise InputError(
            f"{where(f'excitations.{name}')}: the hole must be among the {filled} filled bands, and the electron among "
            "the next hundred"
        )
    if keys.weight > 0.5:
        raise InputError(f"{where('excitations.weight')}: it must not be above 0.5")
    return filled, hole - 1, electron - 1


def stages_of(plan: Plan) -> dict[str, Table]:
    """The keys of each, by what it is."""
    keys, (filled, hole, electron) = plan.settings.of(ExcitationKeys), _bands(plan)
    bands = np.eye(electron + 1 + _MORE_BANDS)
    ground, moved = bands[:filled].sum(axis=0), bands[electron] - bands[hole]
    occupations: dict[str, list[Array]]
    if keys.method == DELTA_SCF:
        triplet = [ground + bands[electron], ground - bands[hole]]
        occupations = {"closed shell": [ground] * 2, "triplet": triplet, "mixed determinant": [ground + moved, ground]}
    else:
        occupations = {"closed shell": [2 * ground], "ensemble": [2 * ground + keys.weight * moved]}
    common = {
        "structure.moments": None,
        "symmetry.enabled": False,
        "scf.tolerance": max(plan.tolerance, _TOLERANCE) / EV,
    }
    return {
        name: common | {"spin": {"polarized": len(rows) == 2}, "occupations": {"values": np.array(rows).tolist()}}
        for name, rows in occupations.items()
    }


def _solve(job: Job[ExcitationProgress], stage: int, name: str, changes: Table) -> float:
    """Every stage but the first keeps each occupation with the orbital that is most like the closed shell's."""
    is_resumed = stage == job.stage
    before = {} if is_resumed else job.solution.further
    job.log.heading(f"The {name}")
    job.begin(job.plan.changed(job.world, changes, job.plan.layout), stage, where=f"the {name}", follow=True)
    solution = job.solution
    if not is_resumed:
        solution.further = {
            c: Orbitals(basis, before[c].coefficients) for c, basis in solution.problem.space.bases.items()
        }
        orbitals = Wavefunctions({channel: block.copy() for channel, block in solution.further.items()})
        solution.start_from(State(solution.state.density, solution.state.bands), orbitals)
    solution.references = solution.further if stage else {}
    job.converge()
    energy = job.observe(stress=False).free_energy
    if not stage:
        solution.further = dict(solution.orbitals)
        _warn_of_degeneracy(job, solution.levels[0, 0])
    return energy


def _warn_of_degeneracy(job: Job[ExcitationProgress], levels: Array) -> None:
    _, *bands = _bands(job.plan)
    if all(np.count_nonzero(np.abs(levels - levels[band]) < _SAME_LEVEL) > 1 for band in bands):
        job.log.warn(
            "the hole's level and the electron's are both degenerate, so the result is a mixture of several "
            "multiplets; excitations.method = casida tells them apart"
        )


def run_static(job: Job[ExcitationProgress]) -> None:
    """The input's own ground state comes last, so that the checkpoint is left with it."""
    keys = job.plan.settings.of(ExcitationKeys)
    energies = job.progress.energies
    log = job.log
    stages = stages_of(job.plan)
    del energies[job.stages_done :]
    for stage, (name, changes) in list(enumerate(stages.items()))[len(energies) :]:
        log.progress("determinants", stage / len(stages))
        energies.append(_solve(job, stage, name, changes))
    log.progress("determinants", 1)
    log.heading("The ground state")
    if ground_state(job, stage=len(stages)).energy < energies[0] - 0.01 * EV:
        log.warn("the ground state lies below the closed shell, from which these excitations are measured")
    rises = np.subtract(energies[1:], energies[0])
    if keys.method == DELTA_SCF:
        found = {"singlets": 2 * rises[1:] - rises[:1], "triplets": rises[:1]}
    else:
        found = {"energies": rises / keys.weight}
    record = Excitations(keys.method)
    log.heading("The excitation from band {1} to band {2}".format(*np.add(_bands(job.plan), 1)))
    for name, values in found.items():
        setattr(record, name, values)
        log.item("Energy" if name == "energies" else name[:-1].capitalize(), f"{values[0] / EV:14.4f} eV")
    job.results.add(record, "excitations")
    job.write_table("excitations.dat", [f"{name} (eV)" for name in found], [each / EV for each in found.values()])
