"""The keys of phonons, and what follows from them: the method, the wave vectors and the supercell."""

from dataclasses import dataclass
from fractions import Fraction
from math import lcm, prod
from typing import NamedTuple

import numpy as np

from pardft.arrays import Array, Table
from pardft.crystal.kpoints import grid_for_spacing, monkhorst_pack
from pardft.crystal.symmetry import lattice_rotations
from pardft.errors import InputError
from pardft.input import values as v
from pardft.input.schema import PLANE_WAVES, TaskKeys, key
from pardft.response.ground import obstacle_to_response
from pardft.runs.plan import Plan
from pardft.units import ANGSTROM

_RANGES = {"fast": 8.0, "normal": 12.0, "precise": 18.0}  # Å, the least period of the force constants
_GRIDS = {"kpoints.grid": "k-grid", "exchange.grid": "q-grid of exchange"}
_MOST_CELLS = 1728
_MOST_ATOMS = 4000  # of a supercell that is computed


@dataclass(frozen=True)
class PhononKeys(TaskKeys):
    section = "phonons"

    qpoints: Array | None = key(v.POINTS, None, "Wave vectors, in reciprocal lattice vectors.")
    grid: tuple[int, ...] | None = key(
        v.GRID, None, "Of q, for the dispersion; set by `precision` if there are no `qpoints`."
    )
    method: str | None = key(
        v.choice(["perturbation", "displacements"], dfpt="perturbation", frozen="displacements"),
        None,
        "Else perturbation theory where it applies, and displacements for molecules.",
    )
    step: float = key(v.LENGTH, 0.01, "Of a displacement.")
    atoms: str = key(v.choice(["free", "all"]), "free", "Which vibrate: `all` sets the structure's constraints aside.")
    dielectric: bool | None = key(v.FLAG, None, "The response to a field; else for an insulator, if Gamma is computed.")
    raman: bool = key(v.FLAG, False, "Raman tensors, from the response to a field with displaced atoms.")
    polarizations: Array | None = key(
        v.array("two vectors", v.list_of(v.list_of(v.NUMBER, 3), 2)),
        None,
        "Of the incident and the scattered light, for a polarised Raman spectrum.",
    )
    raman_temperature: float = key(v.TEMPERATURE, 300, "For that spectrum.")
    tolerance: float | None = key(
        v.POSITIVE, None, "On the error of a response, in atomic units; else set by `precision`."
    )


class Choices(NamedTuple):
    perturbs: bool  # else it displaces
    listed: Array  # (n, 3) wave vectors, as near to Gamma as they can be
    grid: tuple[int, ...] | None  # for the dispersion
    supercell: tuple[int, ...]  # that all wave vectors fit, if it displaces

    @property
    def on_grid(self) -> Array:
        return monkhorst_pack(self.grid, (0, 0, 0)).points if self.grid else np.zeros((0, 3))


def _supercell(plan: Plan, points: Array) -> tuple[int, ...]:
    fractions = [[Fraction(x).limit_denominator(24) for x in column] for column in points.T]
    sizes = tuple(lcm(*(x.denominator for x in column)) for column in fractions)
    fits = np.allclose(np.array(fractions, float), points.T, rtol=0, atol=1e-5)
    if not fits or prod(sizes) * len(plan.model.structure.species) > _MOST_ATOMS:
        raise InputError(
            f"{plan.source.name}: displacements need a supercell that fits all wave vectors, and there is no "
            "small one; see phonons.qpoints"
        )
    if prod(sizes) > 1 and not plan.kpoints.grid:
        raise InputError(f"{plan.source.name}: a supercell for phonons needs a k-grid, not a list")
    return sizes


def obstacle_to_perturbing(plan: Plan, moves_atoms: bool) -> str | None:
    if (kind := plan.settings.basis.kind) != PLANE_WAVES:
        return "atomic orbitals" if plan.model.has_all_electrons else f"basis.kind = {kind}"
    return obstacle_to_response(plan.model, moves_atoms)


def choose(plan: Plan) -> Choices:
    keys, model, where = plan.settings.of(PhononKeys), plan.model, plan.source.where
    structure, obstacle = model.structure, obstacle_to_perturbing(plan, moves_atoms=False)
    if keys.polarizations is not None and not (keys.raman and keys.polarizations.any(axis=1).all()):
        raise InputError(f"{where('phonons.polarizations')}: they need phonons.raman = true, and neither may be zero")
    for name in ("raman", "dielectric"):
        if obstacle and getattr(keys, name):
            raise InputError(f"{where(f'phonons.{name}')}: the response to a field is not supported with {obstacle}")
    obstacle = obstacle_to_perturbing(plan, moves_atoms=True)
    if keys.method == "perturbation" and obstacle:
        raise InputError(
            f"{where('phonons.method')}: perturbation theory is not supported with {obstacle}; use displacements"
        )
    perturbs = keys.method == "perturbation" or (keys.method is None and not obstacle and any(structure.periodic))

    grid, listed = keys.grid, np.zeros((0, 3)) if keys.qpoints is None else keys.qpoints
    if not plan.freedom.counts.any():
        raise InputError(f'{plan.source.name}: all atoms are fixed, so none vibrates; see phonons.atoms = "all"')
    if grid and (plan.freedom.counts % 3).any():
        raise InputError(
            f"{where('phonons.grid')}: a dispersion is not supported with partly fixed atoms; give phonons.qpoints, or "
            'set phonons.atoms = "all"'
        )
    if not any(structure.periodic) and max(grid or [1]) == 1:
        grid, listed = None, listed if len(listed) else np.zeros((1, 3))
    elif not (grid or len(listed)) and plan.freedom.fixes_atoms:  # as for an adsorbate
        listed = np.zeros((1, 3))
    elif not (grid or len(listed)):
        period = _RANGES[plan.settings.precision] * ANGSTROM * (1 if perturbs else 0.5)  # supercells cost far more
        grid = tuple(np.where(model.is_cut_off, 1, grid_for_spacing(structure, 2 * np.pi / period)).tolist())
    if listed[:, model.is_cut_off].any() or np.compress(model.is_cut_off, grid or (1, 1, 1)).max(initial=1) > 1:
        raise InputError(
            f"{plan.source.name}: phonons have no wave vector along a non-periodic direction or a field; see "
            "phonons.grid and .qpoints"
        )
    if grid and prod(grid) > _MOST_CELLS:
        raise InputError(f"{where('phonons.grid')}: that is over {_MOST_CELLS} wave vectors; use a coarser grid")
    if keys.raman and not grid and np.abs(listed - np.round(listed)).max(axis=1).min() > 1e-8:
        raise InputError(f"{where('phonons.raman')}: Raman tensors belong to Gamma; add it to phonons.qpoints")
    listed = listed - np.round(listed)
    choices = Choices(perturbs, np.where(np.abs(listed) < 1e-8, 0, listed), grid, (1, 1, 1))
    return choices if perturbs else choices._replace(supercell=_supercell(plan, np.vstack([listed, choices.on_grid])))


def adjust(plan: Plan) -> Table:
    """A k-grid that the supercell can sample exactly, and that has the symmetry of the given one."""
    sizes, grid, exchange = np.array(choose(plan).supercell), plan.kpoints.grid, plan.sampling.exchange
    if grid is None:
        return {}
    mixing = np.abs(lattice_rotations(plan.model.structure, plan.settings.symmetry.tolerance)).sum(axis=0)
    steps = np.array([lcm(*sizes[row]) for row in mixing + mixing.T > 0])  # axes that rotations mix stay alike
    changes: Table = {}
    for name, given in (("kpoints.grid", grid), ("exchange.grid", exchange and exchange.grid)):
        if given and (given % sizes).any():
            changes[name] = (-(-np.array(given) // steps) * steps).tolist()
    if exchange and np.mod(changes.get("kpoints.grid", grid), changes.get("exchange.grid", exchange.grid)).any():
        changes["exchange.grid"] = list(changes.get("kpoints.grid", grid))
    for name, raised in changes.items():
        said = plan.source.warnings if plan.source.has(name) else plan.source.notes
        said.append(
            f"the {_GRIDS[name]} was changed to {raised}, so that the supercell {sizes.tolist()} has its points"
        )
    return changes
