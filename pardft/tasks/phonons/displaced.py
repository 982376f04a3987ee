"""Ground states with one atom displaced: frozen phonons, and the derivatives of dipole and polarisability."""

from collections.abc import Callable
from functools import partial
from math import prod

import numpy as np

from pardft.arrays import Array
from pardft.crystal.displacements import Differences, Displacement
from pardft.crystal.freedom import Freedom
from pardft.crystal.kpoints import KPoints, irreducible
from pardft.crystal.structure import Structure
from pardft.crystal.symmetry import Symmetry, find_symmetry
from pardft.errors import InputError
from pardft.io.schema import Table
from pardft.parallel.comm import Comm
from pardft.response.ground import Ground
from pardft.scf.discretization import adds_points, completed
from pardft.tasks.job import Job
from pardft.tasks.phonons.perturbed import field_response
from pardft.tasks.plan import Plan, completes_kpoints
from pardft.units import ANGSTROM, EV

TOLERANCE = 1e-11  # hartree, of every ground state here; the forces' error is about its root


def _repeated(structure: Structure, sizes: tuple[int, ...]) -> Structure:
    """Cell after cell, so that the first atoms are the structure's own."""
    origins, places = np.indices(sizes).reshape(3, -1).T @ structure.cell, structure.in_one_piece().positions
    positions = (origins[:, None] + places).reshape(-1, 3)
    return Structure(
        structure.cell * np.array(sizes)[:, None], structure.species * len(origins), positions, structure.periodic
    )


def _sampling(plan: Plan, sizes: tuple[int, ...]) -> Table:
    """The k-points of the supercell that stand for exactly those of the cell, with any rotated copies."""
    kpoints, exchange, symmetry = plan.kpoints, plan.discretization.exchange, plan.settings.symmetry
    keys: Table = {
        "symmetry.complete_kpoints": False,
        "exchange.grid": exchange and (np.array(exchange.grid) // sizes).tolist(),
    }
    if completes_kpoints(plan.settings) and not plan.model.tetrahedra:
        copies = completed(kpoints, plan.model.structure, symmetry.tolerance, exchange, time_reversal=True)
        if adds_points(copies, kpoints):
            folded = irreducible(KPoints(copies.points * sizes, copies.weights), Symmetry.none().rotations)
            points = folded.points - np.round(folded.points)
            return keys | {"kpoints": {"points": points.tolist(), "weights": folded.weights.tolist()}}
    return keys | ({"kpoints.grid": (np.array(kpoints.grid) // sizes).tolist()} if kpoints.grid else {})


def displaced_plan(plan: Plan, world: Comm, supercell: Structure, displacement: Displacement) -> Plan:
    """Of the supercell with one atom moved, on the same real-space grid and k-points."""
    model, positions = plan.model, supercell.positions.copy()
    positions[displacement.atom] += displacement.vector
    sizes = tuple(np.rint(np.diagonal(supercell.cell @ np.linalg.inv(model.structure.cell))).astype(int).tolist())
    cells, bands = prod(sizes), plan.settings.occupations.bands
    structure = {
        "cell": (supercell.cell / ANGSTROM).tolist(),
        "species": list(supercell.species),
        "positions": (positions / ANGSTROM).tolist(),
        "periodic": list(supercell.periodic),
    }
    keys = {
        "structure": structure,
        "structure.moments": None if model.moments is None else model.moments.tolist() * cells,
        "spin": {"polarized": model.spins == 2},
        "spin.total_moment": None if model.total_moment is None else model.total_moment * cells,
        "charge": model.charge * cells,
        "occupations.bands": bands and bands * cells,
        "occupations.values": None if model.occupations is None else np.repeat(model.occupations, cells, 1).tolist(),
        "basis.cutoff": plan.discretization.cutoff / EV,
        "basis.fft_grid": np.multiply(plan.discretization.shape, sizes).tolist(),
    }
    return plan.changed(world, keys | _sampling(plan, sizes))


def differences_of(plan: Plan, sizes: tuple[int, ...]) -> Differences:
    """The displacements that the symmetry of the crystal and of its constraints leaves."""
    supercell, keys, moments = _repeated(plan.model.structure, sizes), plan.settings.symmetry, plan.model.moments
    freedom = Freedom(np.tile(plan.freedom.projectors, (prod(sizes), 1, 1)))
    symmetry = None
    if keys.enabled is not False:
        kinds = np.zeros(len(supercell.species)) if moments is None else np.tile(moments, prod(sizes))
        allowed = partial(freedom.is_kept_by, supercell) if freedom.fixes_atoms else None
        symmetry = find_symmetry(supercell, kinds, keys.tolerance, allowed)
    return Differences(supercell, symmetry or Symmetry.none(), plan.freedom.counts > 0, plan.settings.phonons.step)


def _scan(
    job: Job, name: str, sizes: tuple[int, ...], measure: Callable[[str], list[Array]]
) -> tuple[Differences, list[list[Array]]]:
    """Measure each displaced ground state. The result is a list of all values for each thing measured."""
    differences, done = job.world.decide(lambda: differences_of(job.plan, sizes)), job.progress.setdefault(name, [])
    supercell = differences.structure
    for number, displacement in list(enumerate(differences.displacements, 1))[len(done) :]:
        label = f"displacement {number} of {len(differences.displacements)} for the {name}"
        job.log.heading(
            f"{label.capitalize()}: atom {displacement.atom + 1} of {len(supercell.species)}, by "
            f"{(displacement.vector / ANGSTROM + 0.0).round(4).tolist()} Å"
        )
        job.begin(displaced_plan(job.plan, job.world, supercell, displacement), label, where=label, follow=number > 1)
        job.converge(min(job.plan.tolerance, TOLERANCE))
        done.append([value.tolist() for value in measure(label)])
    return differences, [list(map(np.array, values)) for values in zip(*done, strict=True)]


def frozen_phonons(job: Job, sizes: tuple[int, ...]) -> tuple[Callable[[Array], Array], Array | None]:
    """C as a function of the wave vectors that fit the supercell; and for a molecule, the derivatives of its dipole.

    Only the rows of the moving atoms are known.
    """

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
