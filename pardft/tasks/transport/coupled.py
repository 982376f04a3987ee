"""From the kept response to the scattering of the electrons on a fine grid."""

from dataclasses import dataclass, field
from math import prod
from typing import Any

import numpy as np

from pardft.analysis.phonons.dispersion import Interpolation
from pardft.analysis.transport.bands import FineGrid
from pardft.analysis.transport.coupling import Coupling
from pardft.analysis.transport.scattering import BINS, SOFTEST, WIDENINGS, Scattering, widths_of
from pardft.arrays import Array
from pardft.crystal.kpoints import monkhorst_pack
from pardft.crystal.neighbours import grid_cells, index_in
from pardft.linalg.vectors import SINGLE
from pardft.methods.grid.hamiltonian import Hamiltonian
from pardft.methods.grid.terms.ultrasoft import UltrasoftPseudopotential
from pardft.response.elements import Elements
from pardft.response.patterns import operations_between
from pardft.response.potentials import Displacing, displacing
from pardft.runs.job import Job
from pardft.storage.records import Progress
from pardft.tasks.phonons.progress import PhononProgress
from pardft.tasks.transport.choices import CouplingKeys, Grids, grids_of
from pardft.tasks.transport.electrons import Electrons
from pardft.tasks.wannier.functions import Functions, FunctionsProgress

_POINTS_AT_ONCE = 8


@dataclass
class Scattered(Progress):
    """Of one spin: the tables of `Scattering.add`."""

    initial: Array
    spectra: Array
    on_the_surface: Array
    done: int = 0  # points


@dataclass
class CoupledProgress(PhononProgress):
    keeps_potentials = True

    functions: FunctionsProgress = field(default_factory=FunctionsProgress)
    keys: str = ""  # for which the electrons were scattered
    scattered: list[Scattered] = field(default_factory=list)


def _couplings(job: Job[Any], spin: int) -> list[Array]:
    """D of each atom. Collective."""
    problem = job.solution.problem
    if term := problem.find(UltrasoftPseudopotential):
        potential = Hamiltonian(problem.space, problem.terms, job.solution.state.density, SINGLE).potential
        return [matrices[spin] for matrices in term.screened(potential)]
    return [problem.system.bare_coupling(label) for label in problem.model.structure.species]


def _change_at(job: Job[CoupledProgress], functions: Functions, spin: int, q: Array) -> Displacing:
    known, operation = next(
        (known, operation)
        for known in job.progress.wave_vectors
        for operation in operations_between(job.plan.sampling.symmetry, np.array(known.q), q)
        if len(known.ends) == 1
    )
    return displacing(functions.states.system, spin, np.array(known.q), known.patterns, known.potentials, operation, q)


def coarse_elements(job: Job[CoupledProgress], functions: Functions, spin: int, grids: Grids) -> Array:
    """Between Wannier functions, as `Coupling` takes them. Ranks share the q, and -q has the adjoints."""
    world, states, cells = job.world, functions.states, grid_cells(grids.coarse)
    points = index_in(grids.wannier, cells * np.floor_divide(grids.wannier, grids.coarse))
    gauge, levels = functions.localized.gauge[points], states.levels[points, functions.selection.bands]
    hamiltonians = (gauge.conj().mT @ (levels[..., None] * gauge)).astype(SINGLE)
    elements = Elements(states.system, [functions.at(k) for k in points], hamiltonians, _couplings(job, spin))
    steps, wave_vectors = grid_cells(grids.phonons), monkhorst_pack(grids.phonons, (0, 0, 0)).points
    opposites, count = index_in(grids.phonons, -steps), gauge.shape[2]
    half = np.flatnonzero(np.arange(len(steps)) <= opposites).tolist()
    found = np.empty((count, count, len(points), len(steps), 3 * len(states.structure.species)), SINGLE)

    def targets(q: int) -> Array:
        return index_in(grids.coarse, cells + steps[q] * np.floor_divide(grids.coarse, grids.phonons))

    job.where = "the matrix elements"
    for first in range(0, len(half), world.size):
        turn = half[first : first + world.size]
        own = [
            elements.at(_change_at(job, functions, spin, wave_vectors[q]), targets(q)) for q in turn[world.rank :][:1]
        ]
        for rank, q in enumerate(turn):
            (values,) = world.broadcast(own, rank)
            found[:, :, targets(q), opposites[q]] = values.conj().transpose(3, 2, 0, 1)
            found[:, :, :, q] = values.transpose(2, 3, 0, 1)
        job.log.progress("matrix elements", (first + len(turn)) / len(half))
        job.pause()
    return found


def q_grid_of(job: Job[Any], grid: FineGrid) -> FineGrid:
    shape = job.plan.settings.of(CouplingKeys).qgrid
    return FineGrid(grid.structure, grid.symmetry, shape) if shape else grid


def _sum_up(job: Job[CoupledProgress], scattering: Scattering, sums: Scattered) -> None:
    points, world = np.flatnonzero(sums.initial.any(axis=1)), job.world
    for first in range(sums.done, len(points), _POINTS_AT_ONCE * world.size):
        turn, tables = points[first : first + _POINTS_AT_ONCE * world.size], (0 * sums.spectra, 0 * sums.on_the_surface)
        if len(own := turn[world.rank :: world.size]):
            scattering.add(own, *tables)
        sums.spectra = sums.spectra + world.sum(tables[0])
        sums.on_the_surface = sums.on_the_surface + world.sum(tables[1])
        sums.done, job.where = first + len(turn), f"the scattering from {first + len(turn)} of {len(points)} k-points"
        job.log.progress("scattering", sums.done / len(points))
        job.step_done()


def scatter(
    job: Job[CoupledProgress],
    every: list[Functions],
    electrons: Electrons,
    phonons: Interpolation,
    initial: Array,
    fermi_levels: Array | None = None,
) -> tuple[Array, Array]:
    """From the `initial` ones of `electrons.bands.levels`.

    Return the spectra of those states in their flattened order, and the sum over both spins on the Fermi surface.
    """
    keys = job.plan.settings.of(CouplingKeys)
    progress = job.progress
    grid = electrons.bands.grid
    grids = grids_of(job.plan)
    q_grid, ends = q_grid_of(job, grid), np.cumsum([own.levels.shape[1] for own in electrons.states])[:-1]
    samples = monkhorst_pack(grids.phonons, (0.1,) * 3).points * phonons.atoms.structure.periodic
    frequencies = phonons.displacements(samples)[0]
    of_spins = np.hsplit(initial, ends)
    deciding = repr([grids, grid.shape, q_grid.shape, keys.width, progress.functions.keys, phonons.atoms.masses])
    is_same = all(np.array_equal(sums.initial, own) for sums, own in zip(progress.scattered, of_spins, strict=False))
    if progress.keys != deciding or not is_same:
        progress.keys, progress.scattered = deciding, []
    job.log.heading(
        f"Scattering of {initial.sum()} states on a grid of {list(grid.shape)}, by {prod(q_grid.shape)} wave vectors"
    )
    for spin, (functions, states, own) in enumerate(zip(every, electrons.states, of_spins, strict=True)):
        if spin == len(progress.scattered):
            on_the_surface = np.zeros((len(WIDENINGS), len(q_grid.points), frequencies.shape[1]))
            progress.scattered.append(
                Scattered(own.astype(np.int32), np.zeros((own.sum(), 2, 2, len(BINS))), on_the_surface)
            )
        if progress.scattered[spin].done == own.any(axis=1).sum():
            continue
        elements = coarse_elements(job, functions, spin, grids)
        coupling = Coupling(
            grid.structure, functions.localized.centres, phonons.polar, grids.coarse, grids.phonons, elements
        )
        widths, highest = widths_of(grid, states, keys.width), 1.05 * max(frequencies.max(), SOFTEST)
        scattering = Scattering(
            job.world, (grid, q_grid), functions.hoppings, coupling, phonons, states, widths, own, fermi_levels, highest
        )
        _sum_up(job, scattering, progress.scattered[spin])
    numbers = np.hsplit(np.cumsum(initial).reshape(initial.shape) - 1, ends)
    spectra = np.empty((initial.sum(), 2, 2, len(BINS)))
    for sums, places in zip(progress.scattered, numbers, strict=True):
        spectra[places[sums.initial > 0]] = sums.spectra
    return spectra, np.sum([sums.on_the_surface for sums in progress.scattered], axis=0)
