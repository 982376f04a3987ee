"""The order of the work."""

from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from pardft.analysis.phonons.gamma import Polar
from pardft.analysis.transport.anharmonic import Anharmonic, Modes, Strained
from pardft.arrays import Array
from pardft.crystal.structure import Structure
from pardft.input.schema import Settings
from pardft.methods.observables import Observables
from pardft.response.ground import Ground
from pardft.runs.job import Job
from pardft.runs.motion import masses_of
from pardft.runs.rounds import in_rounds
from pardft.runs.task import Needs, Task
from pardft.tasks.heat.choices import (
    HeatKeys,
    cutoff_of,
    displacements_of,
    for_expansion,
    forecast,
    kinds_of,
    supercell_plan,
    supercell_sizes,
    symmetric_strains,
    wave_vector_grid,
)
from pardft.tasks.heat.results import Heat, report
from pardft.tasks.phonons import perturbed
from pardft.tasks.phonons.choices import obstacle_to_perturbing
from pardft.tasks.phonons.displaced import repeated
from pardft.tasks.phonons.progress import PhononProgress
from pardft.tasks.phonons.task import warn_unless_relaxed
from pardft.tasks.scf import ground_state
from pardft.units import KELVIN

_STRAIN = 0.01  # of the cells for the expansion
_TOLERANCE = 1e-10  # hartree, of every ground state here
_POINTS_AT_ONCE = 4  # for each rank, between two chances of a checkpoint
_COARSER = 0.75  # the grid that is compared


@dataclass
class HeatProgress(PhononProgress):
    forces: list[Array] = field(default_factory=list)  # of each supercell so far
    stretched: list[Array] = field(default_factory=list)  # those of each strained one
    strained: list[Array] = field(default_factory=list)  # the stress and below it the forces, of each strain so far
    keys: str = ""  # for which the modes were found
    modes: list[list[list[Array]]] = field(default_factory=list)  # for each grid and turn, the fields of `Modes`


def _scan_supercells(
    job: Job[HeatProgress], name: str, supercell: Structure, parts: list[tuple[Array, Array | None]], done: list[Array]
) -> None:
    """Add the forces for each set of displacements and its strain, if it has one."""

    def forces(index: int) -> Array:
        label, (moves, strain) = f"{name} {index + 1} of {len(parts)}", parts[index]
        job.log.progress(f"{name}s", index / len(parts))
        job.log.heading(f"{label.capitalize()}, with {len(supercell.species)} atoms")
        plan, structure = supercell_plan(job.plan, job.world, supercell, moves), None
        if strain is not None:  # on the same basis, and with the same displacements
            structure = replace(supercell.strained(strain), positions=supercell.strained(strain).positions + moves)
        job.begin(plan, f"{name} {index + 1}", structure, where=label, follow=index >= job.teams.count)
        job.converge(min(job.plan.tolerance, _TOLERANCE))
        return job.observe(stress=False).forces

    for _, values in in_rounds(job, range(len(done), len(parts)), forces):
        done.append(values)
    job.log.progress(f"{name}s", 1)


def _scan_strains(job: Job[HeatProgress], signed: list[Array]) -> None:
    for index in range(len(job.progress.strained), len(signed)):
        label = f"strain {index + 1} of {len(signed)}"
        job.log.heading(f"{label.capitalize()}, for the expansion")
        job.begin(
            stage=f"strain {index + 1}",
            structure=job.plan.model.structure.strained(signed[index]),
            where=label,
            follow=index > 0,
        )
        job.converge(min(job.plan.tolerance, _TOLERANCE))
        found = job.observe()
        job.progress.strained.append(np.vstack([found.stress, found.forces]))


def _polar(job: Job[Any], found: Observables) -> Polar | None:
    model = job.plan.model
    if found.band_gap == 0:
        job.log.warn("this is a metal, whose electrons carry heat too, and scatter the phonons; both are left out")
    if found.band_gap == 0 or len(set(model.elements)) == 1:
        return None
    obstacle = obstacle_to_perturbing(job.plan, moves_atoms=False) if all(model.structure.periodic) else "a sheet"
    if obstacle or not (ground := Ground(job.solution)).insulating:
        job.log.warn(f"the long range of polar phonons is left out with {obstacle or 'partly occupied levels'}")
        return None
    perturbed.heading(job)
    response = job.progress.field_response = job.progress.field_response or perturbed.field_response(job, ground)
    return Polar(
        np.eye(3) + 4 * np.pi * response.polarizability / model.structure.volume,
        response.born - response.born.mean(axis=0),
    )


def _modes(job: Job[HeatProgress], lattice: Anharmonic, grid: tuple[int, ...], done: list[list[Array]]) -> Modes:
    """Ranks share the wave vectors."""
    keys, world, points = job.plan.settings.of(HeatKeys), job.world, lattice.sample(grid)
    find = partial(lattice.modes, temperatures=np.array(keys.temperatures), isotopes=keys.isotopes, size=keys.size)
    for first in range(sum(len(part[0]) for part in done), len(points), _POINTS_AT_ONCE * world.size):
        own = points[first + _POINTS_AT_ONCE * world.rank :][:_POINTS_AT_ONCE]
        parts = filter(None, world.gather(find(own) if len(own) else None))
        done.append([np.concatenate(values) for values in zip(*parts, strict=True)])
        job.where = f"the lifetimes on a grid of {list(grid)}"
        job.log.progress("lifetimes", min((first + _POINTS_AT_ONCE * world.size) / len(points), 1))
        job.step_done()
    return Modes(*map(np.concatenate, zip(*done, strict=True)))


def run(job: Job[HeatProgress]) -> None:
    """The structure itself comes last, so that the checkpoint is left with it."""
    plan, keys, progress, world = job.plan, job.plan.settings.of(HeatKeys), job.progress, job.world
    structure, supercell = plan.model.structure, repeated(plan.model.structure, supercell_sizes(plan))
    moves, strains = world.decide(lambda: (displacements_of(plan, supercell), symmetric_strains(plan)))
    signed = [sign * _STRAIN * strain for strain in strains for sign in (1, -1)]
    few = for_expansion(plan, supercell, moves)
    _scan_supercells(job, "supercell", supercell, [(each, None) for each in moves], progress.forces)
    _scan_supercells(job, "strained supercell", supercell, list(product(few, signed)), progress.stretched)
    _scan_strains(job, signed)
    found = ground_state(job, min(plan.tolerance, _TOLERANCE), follow=len(strains) > 0)
    warn_unless_relaxed(job, found)
    polar = _polar(job, found)
    forces = np.array(progress.forces[: len(moves)]) - np.resize(found.forces, moves.shape[1:])

    lattice = Anharmonic(
        structure,
        supercell,
        plan.model.elements,
        kinds_of(plan),
        masses_of(plan.settings, plan.model),
        plan.settings.symmetry.tolerance,
    )
    lattice.take(*world.decide(lambda: lattice.fitted(moves, forces, cutoff_of(plan))), polar)
    world.decide(lambda: lattice.save(job.output.path) if job.teams.leads else None)
    grid = wave_vector_grid(plan, lattice.primitive)
    if progress.keys != (deciding := repr([keys, grid, cutoff_of(plan), masses_of(plan.settings, plan.model)])):
        progress.keys, progress.modes = deciding, [[], []]
    rough = _modes(job, lattice, tuple(max(round(_COARSER * count), 1) for count in grid), progress.modes[0])
    modes = _modes(job, lattice, grid, progress.modes[1])

    conductivity, compared = (
        structure.along_periodic @ each.conductivity.sum(axis=(0, 2)) @ structure.along_periodic
        for each in (modes, rough)
    )
    hottest, kelvins = int(np.argmax(keys.temperatures)), [round(kt / KELVIN, 6) for kt in keys.temperatures]
    error = abs(np.trace(compared[hottest]) / max(np.trace(conductivity[hottest]), 1e-300) - 1)
    misfit = world.decide(lambda: lattice.misfit(moves, forces))
    record = Heat(kelvins, conductivity, supercell_sizes(plan), grid, error, misfit, modes.frequencies, modes.rates)
    if len(strains):
        of_cells, of_supercells = (
            np.subtract(values[::2], values[1::2]) / (2 * _STRAIN) for values in (progress.strained, progress.stretched)
        )
        displaced = of_supercells.reshape(-1, len(strains), *moves.shape[1:])[: len(few)].swapaxes(0, 1)
        slopes = list(map(Strained, strains, of_cells[:, :3], of_cells[:, 3:], displaced))
        record.expansion = world.decide(lambda: lattice.expansion(slopes, few, grid, np.array(keys.temperatures)))
    else:
        record.sheet_conductance = conductivity * structure.heights[structure.is_open][0]
    report(job, record, modes)
    job.results.add(record, "heat")


def _lasting(settings: Settings) -> list[object]:
    keys = settings.of(HeatKeys)
    return [keys.supercell or settings.precision, keys.step, *settings.symmetry.choices]


HEAT = Task(
    run=run,
    forecast=forecast,
    keys=HeatKeys,
    progress=HeatProgress,
    needs=lambda source, settings: Needs(frees_atoms=True),
    lasting=_lasting,
)
