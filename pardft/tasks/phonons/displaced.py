"""Ground states with one atom displaced: frozen phonons, and the derivatives of dipole and polarisability."""

from collections.abc import Callable
from dataclasses import replace
from math import prod

import numpy as np

from pardft.arrays import Array
from pardft.crystal.displacements import Differences
from pardft.crystal.structure import Structure
from pardft.crystal.symmetry import Symmetry, find_symmetry
from pardft.errors import InputError
from pardft.io.schema import Table
from pardft.planewave.grid import least_shape
from pardft.planewave.sphere import fft_size
from pardft.response.ground import Ground
from pardft.tasks.job import Job
from pardft.tasks.phonons.perturbed import field_response
from pardft.tasks.plan import Plan
from pardft.units import ANGSTROM, EV

TOLERANCE = 1e-11  # hartree, of every ground state here; the forces' error is about its root


def _repeated(structure: Structure, sizes: tuple[int, ...]) -> Structure:
    """Cell after cell, so that the first atoms are the structure's own."""
    origins, places = np.indices(sizes).reshape(3, -1).T @ structure.cell, structure.in_one_piece().positions
    positions = (origins[:, None] + places).reshape(-1, 3)
    return Structure(
        structure.cell * np.array(sizes)[:, None], structure.species * len(origins), positions, structure.periodic
    )


def _keys(plan: Plan, supercell: Structure, sizes: tuple[int, ...]) -> Table:
    """Those that make the input the supercell's, on the same real-space grid and as nearly the same k-points as can
    be.
    """
    model, cells, exchange = plan.model, prod(sizes), plan.discretization.exchange
    structure = {
        "cell": (supercell.cell / ANGSTROM).tolist(),
        "species": list(supercell.species),
        "periodic": list(supercell.periodic),
    }
    keys = {
        "structure": structure,
        "structure.moments": None if model.moments is None else model.moments.tolist() * cells,
        "spin": {"polarized": model.spins == 2},
        "spin.total_moment": None if model.total_moment is None else model.total_moment * cells,
        "charge": model.charge * cells,
        "occupations.bands": plan.settings.occupations.bands and plan.settings.occupations.bands * cells,
        "basis.cutoff": plan.discretization.cutoff / EV,
    }
    shape = np.multiply(plan.discretization.shape, sizes).tolist()
    least = least_shape(supercell, np.sqrt(2 * plan.discretization.density_cutoff))
    keys["basis.fft_grid"] = [fft_size(max(pair)) for pair in zip(shape, least, strict=True)]
    if plan.kpoints.grid:
        keys["kpoints.grid"] = grid = (-(-np.array(plan.kpoints.grid) // sizes)).tolist()
        keys["exchange.grid"] = exchange and np.gcd(grid, -(-np.array(exchange.grid) // sizes)).tolist()
    return keys


def _scan(
    job: Job, name: str, sizes: tuple[int, ...], measure: Callable[[str], list[Array]]
) -> tuple[Differences, list[list[Array]]]:
    """Measure each displaced ground state. The result is a list of all values for each thing measured."""
    plan, supercell = job.plan, _repeated(job.plan.model.structure, sizes)
    moments = (
        np.zeros(len(supercell.species)) if plan.model.moments is None else np.tile(plan.model.moments, prod(sizes))
    )

    def choose() -> Differences:
        symmetry = (
            find_symmetry(supercell, moments, plan.settings.symmetry.tolerance)
            if plan.settings.symmetry.enabled
            else None
        )
        return Differences(
            supercell, symmetry or Symmetry.none(), len(plan.model.structure.species), plan.settings.phonons.step
        )

    differences, done = job.world.decide(choose), job.progress.setdefault(name, [])
    for number, (atom, vector) in list(enumerate(differences.displacements, 1))[len(done) :]:
        label = f"displacement {number} of {len(differences.displacements)} for the {name}"
        job.log.heading(
            f"{label.capitalize()}: atom {atom + 1} of {len(supercell.species)}, by "
            f"{(vector / ANGSTROM + 0.0).round(4).tolist()} Å"
        )
        moved = replace(
            supercell, positions=supercell.positions + np.outer(np.arange(len(supercell.species)) == atom, vector)
        )
        changes = _keys(plan, supercell, sizes) | {"structure.positions": (moved.positions / ANGSTROM).tolist()}
        job.begin(plan.changed(job.world, changes), label)
        job.converge(min(plan.tolerance, TOLERANCE))
        done.append([value.tolist() for value in measure(label)])
    return differences, [list(map(np.array, values)) for values in zip(*done, strict=True)]


def frozen_phonons(job: Job, sizes: tuple[int, ...]) -> tuple[Callable[[Array], Array], Array | None]:
    """C as a function of the wave vectors that fit the supercell; and for a molecule, the derivatives of its dipole."""

    def measure(label: str) -> list[Array]:
        found = job.observe()
        return [found.forces + found.drift, np.zeros(3) if found.dipole is None else found.dipole]

    differences, (forces, dipoles) = _scan(job, f"force constants of the cell times {list(sizes)}", sizes, measure)
    model, home = job.plan.model, differences.home
    constants, places = (
        -differences.of_forces(forces),
        differences.structure.positions @ np.linalg.inv(model.structure.cell),
    )

    def at(q: Array) -> Array:
        phases = np.exp(2j * np.pi * (places - places[:home, None]) @ q)
        return (constants * phases[:, None, :, None]).reshape(3 * home, -1, 3 * home).sum(axis=1)

    if any(model.structure.periodic):
        return at, None
    # The dipole of an ion is taken about the centre of the nuclei, which moves too.
    centre = model.charge * model.ionic_charges[:, None, None] / model.ionic_charges.sum() * np.eye(3)
    return at, differences.of_tensors(dipoles).swapaxes(1, 2) + centre


def polarizability_derivatives(job: Job) -> Array:
    """(atoms, 3, 3, 3), by the displacement along the first of the three axes."""

    def measure(label: str) -> list[Array]:
        ground = Ground(job.solution)
        if not ground.insulating:
            raise InputError(f"{job.plan.source.where('phonons.raman')}: Raman tensors are not supported for a metal")
        return [field_response(job, ground, f"field at {label}").polarizability]

    differences, (values,) = _scan(job, "Raman tensors", (1, 1, 1), measure)
    return differences.of_tensors(values)
