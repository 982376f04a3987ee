"""The keys of the task, and the supercells and strains that follow from them."""

from dataclasses import dataclass
from importlib.util import find_spec
from math import ceil, prod

import numpy as np

from pardft.analysis.transport.anharmonic import unknowns
from pardft.arrays import Array
from pardft.crystal.kpoints import grid_for_spacing, multiple_of
from pardft.crystal.structure import Structure
from pardft.errors import InputError, refuse
from pardft.input import values as v
from pardft.input.schema import TaskKeys, key
from pardft.parallel.comm import Comm
from pardft.runs.forecast import Forecast, Parts, forecast_of
from pardft.runs.motion import masses_of
from pardft.runs.plan import Plan
from pardft.tasks.phonons.displaced import displaced_plan, repeated
from pardft.units import ANGSTROM

# In Å: the supercell's least vector, and the range of the third order; and in 1/Å, the spacing of the wave vectors.
_SIZES = {"fast": (9.0, 5.6, 0.16), "normal": (10.5, 6.5, 0.11), "precise": (14.0, 8.0, 0.08)}
_OVERDETERMINED = 2.5  # forces for each unknown constant
_LEAST_PAIRS, _MOST_ATOMS = 2, 600


@dataclass(frozen=True)
class HeatKeys(TaskKeys):
    section = "heat"

    temperatures: tuple[float, ...] = key(v.TEMPERATURES, [100, 150, 200, 300, 400, 500, 700, 1000], "In K.")
    supercell: tuple[int, ...] | None = key(v.GRID, None, "The cells along each vector; else set by `precision`.")
    cutoff: float | None = key(v.LENGTH, None, "The range of the constants of third order; else set by `precision`.")
    pairs: int | None = key(v.COUNT, None, "Of supercells with opposite displacements; else enough for the constants.")
    step: float = key(v.LENGTH, 0.02, "By which every atom is displaced.")
    grid: tuple[int, ...] | None = key(v.GRID, None, "Of q, in the primitive cell; else set by `precision`.")
    isotopes: bool = key(v.FLAG, False, "Add the scattering by the natural mixture of isotopes.")
    size: float | None = key(v.LENGTH, None, "Of the sample, whose boundary then scatters too.")


def supercell_sizes(plan: Plan) -> tuple[int, ...]:
    structure, least = plan.model.structure, _SIZES[plan.settings.precision][0] * ANGSTROM
    usual = np.where(plan.model.is_cut_off, 1, np.ceil(least / np.linalg.norm(structure.cell, axis=1)))
    return plan.settings.of(HeatKeys).supercell or tuple(usual.astype(int).tolist())


def cutoff_of(plan: Plan) -> float:
    return plan.settings.of(HeatKeys).cutoff or _SIZES[plan.settings.precision][1] * ANGSTROM


def wave_vector_grid(plan: Plan, primitive: Structure) -> tuple[int, ...]:
    spacing = _SIZES[plan.settings.precision][2] / ANGSTROM * (1 if all(primitive.periodic) else 0.5)
    return plan.settings.of(HeatKeys).grid or grid_for_spacing(primitive, spacing)


def kinds_of(plan: Plan) -> Array:
    """A number for each atom, by its label, mass and moment."""
    model = plan.model
    labels = np.unique(model.structure.species, return_inverse=True)[1]
    moments = np.zeros(len(labels)) if model.moments is None else model.moments
    rows = np.column_stack([labels, masses_of(plan.settings, model), moments])
    return np.unique(rows, axis=0, return_inverse=True)[1].ravel()


def displacements_of(plan: Plan, supercell: Structure) -> Array:
    """(supercells, atoms, 3), each with both signs. More of them begin with the same."""
    keys, kinds = plan.settings.of(HeatKeys), np.resize(kinds_of(plan), len(supercell.species))
    needed = unknowns(supercell, kinds, 3, cutoff_of(plan)) / (3 * len(kinds) - 3)
    if keys.pairs and keys.pairs < 1.2 * needed:
        raise InputError(f"{plan.source.where('heat.pairs')}: the constants need {ceil(1.2 * needed)} at least")
    pairs = keys.pairs or max(ceil(_OVERDETERMINED * needed), _LEAST_PAIRS)
    moves = np.random.default_rng(0).normal(size=(pairs, 1, len(kinds), 3)) * [[[1]], [[-1]]]
    return (keys.step * moves / np.linalg.norm(moves, axis=3, keepdims=True)).reshape(2 * pairs, -1, 3)


def _kgrid(plan: Plan) -> list[int]:
    """One that the supercell can sample."""
    assert plan.kpoints.grid is not None
    slack = 0.0 if plan.source.as_given().has("kpoints.grid") else 0.2
    return list(multiple_of(supercell_sizes(plan), plan.kpoints.grid, slack))


def supercell_plan(plan: Plan, world: Comm, supercell: Structure, moves: Array) -> Plan:
    return displaced_plan(plan.amended(world, {"kpoints.grid": _kgrid(plan)}), world, supercell, moves)


def forecast(plan: Plan) -> Forecast:
    model = plan.model
    name = f"{plan.source.name}: the task heat"
    sizes = supercell_sizes(plan)
    keys = plan.settings.of(HeatKeys)
    if find_spec("phono3py") is None:
        raise InputError(f"{name} needs phono3py; install it with `pip install 'pardft[heat]'`")
    if sum(model.structure.periodic) < 2 or not plan.kpoints.grid:
        raise InputError(f"{name} needs a crystal or a sheet, and a k-grid")
    refuse(name, {"an electric field": model.field, "exchange.grid": plan.source.has("exchange.grid")})
    if np.compress(model.is_cut_off, np.maximum(sizes, keys.grid or 1)).max(initial=1) > 1:
        raise InputError(
            f"{name} has one cell and one wave vector along a non-periodic direction; see heat.supercell and .grid"
        )
    if not 4 <= prod(sizes) * len(model.structure.species) <= _MOST_ATOMS:
        raise InputError(f"{plan.source.where('heat.supercell')}: it must have 4 to {_MOST_ATOMS} atoms")
    if plan.source.as_given().has("kpoints.grid") and tuple(_kgrid(plan)) != plan.kpoints.grid:
        plan.source.warnings.append(f"the supercells have the k-grid {_kgrid(plan)} of the cell, which they can sample")
    supercell = repeated(model.structure, sizes)
    moves = displacements_of(plan, supercell)
    stage = supercell_plan(plan, Comm(), supercell, moves[0])
    items = {"Supercells": f"{len(moves)} of {len(supercell.species)} atoms, the cell times {list(sizes)}"}
    items["Strained ones"] = str(2 * len(symmetric_strains(plan)) * len(for_expansion(plan, supercell, moves)))
    fitting = 3e8 + 2000 * len(model.structure.species) * len(supercell.species) ** 2
    return forecast_of(
        plan,
        items,
        [stage],
        beside=fitting,
        libraries=["ase", "matplotlib", "phonopy"],
        parts=Parts(len(moves), stage.workload),
    )


def for_expansion(plan: Plan, supercell: Structure, moves: Array) -> Array:
    """So many of the displacements as the constants of second order need, each with one sign."""
    kinds = np.resize(kinds_of(plan), len(supercell.species))
    return moves[::2][: ceil(_OVERDETERMINED * unknowns(supercell, kinds, 2) / (3 * len(kinds) - 3))]


def symmetric_strains(plan: Plan) -> Array:
    """An orthonormal set (n, 3, 3); none in a sheet, whose bending modes have no harmonic expansion."""
    structure, units = plan.model.structure, np.eye(9).reshape(9, 3, 3)
    means = np.array([plan.sampling.symmetry.average_tensor(structure, (unit + unit.T) / 2).ravel() for unit in units])
    values, vectors = np.linalg.eigh(means + 1e-3 * means @ np.diag(np.arange(9.0)) @ means.T)  # in a lasting order
    kept = vectors.T[values > 0.5] if all(structure.periodic) else np.zeros((0, 9))
    return (kept * np.sign(kept @ np.sqrt(np.arange(2.0, 11)))[:, None]).reshape(-1, 3, 3)
