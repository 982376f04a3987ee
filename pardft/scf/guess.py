"""Where the self-consistent field starts: overlapping atoms."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pardft.crystal.structure import Structure
from pardft.planewave.basis import Basis
from pardft.planewave.centred import CentredFunctions
from pardft.planewave.field import Field
from pardft.planewave.orbitals import SINGLE, Orbitals
from pardft.planewave.superposition import Superposition
from pardft.pseudo.formfactors import FormFactors
from pardft.scf.model import Model
from pardft.scf.problem import KohnSham
from pardft.timing import timed

# Without noise, a state of a symmetry that no atomic orbital has would never be found.
_NOISE = 0.02
_VANISHED = 0.02  # of the starting magnetisation; a weak magnet such as nickel keeps a fifth


def with_electron_count(model: Model, density: Field) -> Field:
    """Scaled to the model's number of electrons."""
    return replace(density, coefficients=density.coefficients * (model.electrons / density.integrals()[0]))


def atomic_density(model: Model, atoms: Superposition) -> Field:
    """The atoms' valence densities, each polarised evenly to its starting moment."""
    density = atoms.field()
    if model.moments is not None:
        moments, charges = model.moments, model.ionic_charges
        if model.total_moment is not None:
            moments = moments + (model.total_moment - moments.sum()) * charges / charges.sum()
        magnetization = atoms.field(np.clip(moments / charges, -1, 1))
        density = Field(density.grid, np.vstack([density.coefficients, magnetization.coefficients]))
    return with_electron_count(model, density)


def has_lost_its_moments(problem: KohnSham, stored: Field) -> bool:
    """Whether a stored magnetisation has nothing left of the starting moments. It would never find them again."""
    start = Field(problem.grid, atomic_density(problem.model, problem.atoms).coefficients[1:])
    return problem.ranks.world.broadcast(
        bool(start.dot(Field(problem.grid, stored.coefficients[1:])) < _VANISHED * start.dot(start))
    )


def rebonded(problem: KohnSham, old: Structure, stored: Field, same_state: bool) -> Field:
    """The problem's atoms plus the bonds of an `old` structure, whose density is `stored` on the same grid.

    Magnets and Hubbard shells have many self-consistent states. The stored one is followed if it is to be the
    `same_state`; otherwise the model's starting moments and the free atoms' shells decide.
    """
    model = problem.model
    rows = stored.coefficients * old.volume / model.structure.volume
    old_places = replace(model.structure, positions=old.fractional @ model.structure.cell)
    old_atoms = Superposition(problem.grid.moved(old_places), problem.atoms.functions).field()
    density = atomic_density(model, problem.atoms).coefficients
    charged_alike = Field(problem.grid, rows).integrals()[0] / old_atoms.integrals()[0]  # so that bonds are neutral
    density[0] += (rows[0] - charged_alike * old_atoms.scalar) * (rows[0] != 0)
    if same_state and len(density) == len(rows) == 2:
        density[1] = rows[1]
    field = Field(problem.grid, problem.symmetric(density))
    if not same_state or len(rows) != model.spins:
        return with_electron_count(model, field)
    if stored.kinetic is not None and model.functional.uses_kinetic and old.is_like(model.structure):
        field = replace(field, kinetic=problem.symmetric(stored.kinetic))
    if problem.hubbard and np.shape(stored.matrices) == (model.spins, len(problem.hubbard.strengths)):  # type: ignore[arg-type]
        field = replace(field, matrices=stored.matrices)
    return with_electron_count(model, field)


@timed("starting orbitals")
def atomic_orbitals(basis: Basis, species: Mapping[str, FormFactors], bands: int) -> Orbitals:
    """All atomic orbitals, and random functions if that makes fewer than `bands`."""
    functions = CentredFunctions(basis, {label: factors.orbitals for label, factors in species.items()})
    guess = Orbitals.random(basis, range(max(bands, len(functions))), SINGLE)
    first = 0
    for _, block in functions.each_block(SINGLE):
        rows, block = slice(first, first + len(block)), block.normalized()
        block.add(guess[rows], np.full(len(block), _NOISE))
        guess[rows], first = block, rows.stop
    return guess


def with_more_bands(orbitals: Orbitals, bands: int) -> Orbitals:
    """The orbitals, followed by random functions up to `bands`."""
    if len(orbitals) >= bands:
        return orbitals
    guess = Orbitals.random(orbitals.basis, range(bands, 2 * bands), orbitals.precision)
    guess[: len(orbitals)] = orbitals
    return guess
