"""The keys of Wannier functions, and what follows from them before any work."""

from dataclasses import dataclass
from math import ceil, prod

import numpy as np

from pardft.analysis.wannier import trials
from pardft.arrays import Array
from pardft.crystal.kpoints import irreducible, monkhorst_pack
from pardft.crystal.neighbours import Steps
from pardft.errors import InputError
from pardft.input import values as v
from pardft.input.schema import TaskKeys, key
from pardft.runs.kpoints import spaced_kgrid
from pardft.runs.plan import Plan
from pardft.states.dense import wave_count
from pardft.tasks.sweep import check_sweep
from pardft.units import ANGSTROM

_SPACINGS = {"fast": 0.36 / ANGSTROM, "normal": 0.27 / ANGSTROM, "precise": 0.2 / ANGSTROM}
_REFINEMENT = 1.35
_THICKNESS, _TOP_OF_THE_VACUUM = 3.5 * ANGSTROM, 0.9  # of a layer of atoms; and hartree, to which their orbitals reach
_MOST_POINTS = 40_000


@dataclass(frozen=True)
class WannierKeys(TaskKeys):
    section = "wannier"

    count: int | None = key(
        v.COUNT, None, "Of one spin; else an insulator's filled bands, or a metal's atomic orbitals without semicore."
    )
    conduction: bool = key(v.FLAG, False, "Treat an insulator as a metal, so that its lowest empty bands are in.")
    grid: tuple[int, ...] | None = key(v.GRID, None, "Of k-points; else a given `kpoints.grid`, or set by `precision`.")
    bands: int | None = key(v.COUNT, None, "How many to compute; else enough.")
    projections: dict[str, tuple[str, ...]] | None = key(
        v.by_species(v.list_of(v.choice(trials.HARMONICS))), None, 'To start from, as in `{ C = ["pz"] }`.'
    )
    centres: Array | None = key(v.POINTS, None, "Of Gaussians to start from as well, in lattice vectors.")
    frozen: tuple[float, ...] | None = key(
        v.WINDOW, None, "The levels that are kept exactly, from the Fermi level or the valence maximum."
    )
    window: tuple[float, ...] | None = key(v.WINDOW, None, "Those that may be mixed in, likewise; else all.")
    max_iterations: int = key(v.COUNT, 3000, "Of each of the two minimisations.")
    functions: tuple[int, ...] | None = key(v.list_of(v.COUNT), None, "To write in `output.format`, counted from 1.")
    export: bool | None = key(v.FLAG, None, "Write Wannier90's input files; else if they take less than 100 MB.")
    gw: bool = key(v.FLAG, False, "Interpolate quasiparticle energies, with the keys of `[gw]` and on its k-grid.")

    @property
    def has_a_start(self) -> bool:
        return bool(self.projections) or self.centres is not None


def given_grid(plan: Plan) -> tuple[int, ...] | None:
    is_given = plan.source.has("kpoints.grid") and "kpoints.grid" not in plan.source.surveyed
    return plan.settings.of(WannierKeys).grid or (plan.kpoints.grid if is_given else None)


def spaced_grid(plan: Plan, refinements: int = 0) -> tuple[int, ...]:
    """A hexagonal lattice gets its point K, at which bands may touch."""
    structure, spacing = plan.model.structure, _SPACINGS[plan.settings.precision] / _REFINEMENT**refinements
    counts = np.where(plan.model.is_cut_off, 1, spaced_kgrid(structure, spacing))
    lengths = np.linalg.norm(structure.cell, axis=1)
    cosines = np.abs(structure.cell @ structure.cell.T) / np.outer(lengths, lengths) * np.outer(counts > 1, counts > 1)
    is_hexagonal = np.isclose(cosines, 0.5, atol=1e-3).any(axis=0) & (np.count_nonzero(cosines > 1e-3, axis=0) == 2)
    return tuple(np.where(is_hexagonal, -(-counts // 3) * 3, counts).tolist())


def irreducible_points(plan: Plan, grid: tuple[int, ...]) -> Array:
    return irreducible(monkhorst_pack(grid, (0, 0, 0)), plan.sampling.symmetry.on_k).points


def shells_of(plan: Plan, is_extended: bool = False) -> list[trials.TrialShell]:
    """The given ones, or else all."""
    keys, model = plan.settings.of(WannierKeys), plan.model
    if not keys.has_a_start:
        return trials.atomic_shells(model, is_extended)
    by_species: dict[str, tuple[str, ...]] = {}
    for name, shells in (keys.projections or {}).items():
        labels = [label for label in model.structure.atoms_of if name in (label, model.pseudos[label].element)]
        if not labels:
            raise InputError(f"{plan.source.where('wannier.projections')}: the structure has no species {name}")
        by_species |= dict.fromkeys(labels, shells)
    found = trials.named_shells(model, by_species)
    functions = [(shell.species, shell.l, m) for shell in found for m in shell.harmonics]
    if len(set(functions)) < len(functions):
        raise InputError(f"{plan.source.where('wannier.projections')}: a function comes twice; leave one out")
    return found


def asked_count(plan: Plan) -> int | None:
    keys, model = plan.settings.of(WannierKeys), plan.model
    if not keys.has_a_start:
        return keys.count
    points = 0 if keys.centres is None else len(keys.centres)
    given = trials.function_count(model, shells_of(plan)) + model.spin.components * points
    if keys.count not in (None, given):
        raise InputError(f"{plan.source.where('wannier.count')}: the projections and centres make {given} functions")
    return given


def entangled_bands(plan: Plan, is_extended: bool = False) -> int:
    """So many are computed for entangled functions. More would make the functions smaller, but their bands rougher."""
    keys, model = plan.settings.of(WannierKeys), plan.model
    orbitals = trials.function_count(model, trials.atomic_shells(model, is_extended))
    least = max(asked_count(plan) or 0, orbitals, ceil(max(model.filled_bands)))
    widths = np.array([model.structure.vacuum(axis)[1] for axis in range(3)])
    matter = np.prod(1 - np.maximum(widths - _THICKNESS, 0) / model.structure.heights)
    in_the_vacuum = round(wave_count(model.structure.volume * (1 - matter), _TOP_OF_THE_VACUUM))
    return keys.bands or min(
        least + orbitals // 2 + (2 + in_the_vacuum) * model.spin.components, plan.sampling.room - 2
    )


def forecast_items(plan: Plan, grid: tuple[int, ...], bands: int) -> tuple[dict[str, str], float]:
    """Refuse what cannot be done. Return what will be, and the bytes that each rank needs for it."""
    keys, model, work, where = plan.settings.of(WannierKeys), plan.model, plan.workload, plan.source.where
    if model.occupations is not None:
        raise InputError(f"{plan.source.name}: Wannier functions are not supported with given occupations")
    if prod(grid) > _MOST_POINTS or np.compress(model.is_cut_off, grid).max(initial=1) > 1:
        raise InputError(
            f"{where('wannier.grid')}: give up to {_MOST_POINTS} points, and one along a non-periodic direction"
        )
    count = asked_count(plan) or min(trials.function_count(model, shells_of(plan)), bands)
    if count > bands:
        raise InputError(f"{where('wannier.count')}: {count} functions need more than {bands} bands; see wannier.bands")
    if max(keys.functions or [0]) > count:
        raise InputError(f"{where('wannier.functions')}: there are only {count} functions")
    points, steps = irreducible_points(plan, grid), len(Steps.of(model.structure, grid).weights)
    check_sweep(plan, points, bands, "wannier.bands")
    held = 2 * work.spins * len(points) + min(3 * prod(grid[1:]), prod(grid))
    orbitals = 8 * (1 + work.real) * held * bands * work.coefficients
    matrices = prod(grid) * (
        steps * bands * (4 * bands + 16 * (bands + 4 * count) / plan.layout.ranks) + 500 * bands * count
    )
    items = {"Wannier functions": f"from up to {bands} bands, at {len(points)} k-points of a grid of {list(grid)}"}
    return items, max(orbitals + matrices, plan.basis.sweep_bytes(plan.layout, bands))
