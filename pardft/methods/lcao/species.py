"""An element's orthonormal basis, and its spherical atom, from which the density and the energy are counted.

With relativity, the kinetic energy is ZORA's with the mass M = 1 - v / 2c² of each free atom's potential, as in
Philipsen, van Lenthe, Snijders and Baerends, Phys. Rev. B 56, 13556 (1997). That is right for the bonds, but binds a
core too strongly. So the free atom's energy and inner levels are replaced by those of Koelling and Harmon's equation.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from pardft.arrays import Array
from pardft.atom.configuration import atomic_number, ground_state
from pardft.atom.mesh import Mesh
from pardft.atom.scf import Atom, solve_atom
from pardft.errors import InputError, PardftError
from pardft.kernels.centred import Radial
from pardft.methods.lcao.functions import (
    SIZES,
    VALENCE,
    Orbital,
    Slater,
    bonding_radius,
    further_functions,
    is_core,
    orbitals_of,
    slater_function,
)
from pardft.methods.lcao.radial import fading, kinetic, radius_for, tabulated
from pardft.timing import timed
from pardft.units import LIGHT_SPEED
from pardft.xc.functional import Functional

DENSITY, POTENTIAL, COUNTERWEIGHT, SPIN_DENSITY = range(4)  # the rows of `Species.atom`
# Hartree, that ending a shell may cost the free atom. In a dense solid the neighbours' functions make up for it.
_COST, _COST_IF_CONDENSED, _COST_TO_A_CORE = 2e-6, 5e-4, 1e-7
_FLAT, _GENTLE = 12, 4  # the powers with which the atom's orbitals fade, and the functions that only correct them
_REACH, _REACH_IF_CONDENSED = 3.5, 3.0  # of the latter: over their own mean radius, and over the bonding radius
_LEAST_RADIUS = 3.5  # bohr; nearer to the nucleus, the shells of points lie too far apart for an edge
_LEAST_CHANGE = 1e-9  # the square of one that spin makes in an orbital, below which it gains nothing
_LEAST_NOVELTY = 1e-5  # the share of a function's norm that those before it must lack


class Recipe(NamedTuple):
    element: str
    precision: str
    relativity: str
    is_condensed: bool
    slaters: tuple[Slater, ...] | None = None  # instead of the automatic functions
    with_spin: bool = False  # whether it has what spin changes in the free atom's orbitals


class _Function(NamedTuple):
    l: int
    values: Array
    radius: float
    orbital: Orbital | None = None  # if it is an inner one of the atom


@dataclass(frozen=True, eq=False)
class Species:
    """The shells of its basis come in the order of falling radius, so that a distant point needs only the first."""

    recipe: Recipe
    number: int
    basis: Radial
    kinetic: Radial  # T on each shell
    radii: Array  # (shells,)
    is_core: Array  # (shells,)
    level_shifts: Array  # (shells,) from ZORA to Koelling and Harmon
    atom: Radial  # the density n, its potential v with the nucleus's, u, and the density of one unpaired electron
    mesh: Mesh
    charge: Array  # 4π r² n on the mesh
    potential: Array  # v on the mesh
    inverse_mass: Array | None  # ZORA's 1 / M and its slope on the mesh
    energy: float  # the atom's electrostatic energy less ∫ u, with the correction to ZORA
    free_energy: float  # of the free atom
    open_electrons: float  # in its open shells, or else in the outermost
    size: float  # the mean radius of the outermost shell

    @cached_property
    def ends(self) -> Array:
        """(shells + 1,) how many functions the first shells have."""
        return np.concatenate([[0], np.cumsum(2 * self.basis.ls + 1)])

    def __len__(self) -> int:
        return int(self.ends[-1])

    def for_each_function(self, of_shells: Array) -> Array:
        return np.repeat(of_shells, 2 * self.basis.ls + 1)


@lru_cache(maxsize=32)
def _free_atom(element: str, functional: Functional, parameters: object, relativity: str) -> Atom:
    return solve_atom(number := atomic_number(element), ground_state(number), functional, relativity)


def _changes_with_spin(atom: Atom, functional: Functional) -> list[_Function]:
    """Of each orbital of each spin. They only refine a basis, which does without if that atom has no solution."""
    try:
        polarized = solve_atom(atom.number, ground_state(atom.number), functional, atom.relativity, spin=True)
    except PardftError:
        return []
    plain, mesh, changes = {level.shell: wave.large for level, wave in atom.waves.items()}, atom.mesh, []
    for level, wave in polarized.waves.items():
        change = (wave.large - plain[level.shell]) / mesh.r
        if level.electrons and (norm := mesh.integrate((change * mesh.r) ** 2)) > _LEAST_CHANGE:
            changes.append(_nearly_whole(mesh, level.shell.l, change / np.sqrt(norm), _COST_TO_A_CORE / norm))
    return changes


def _ended(mesh: Mesh, l: int, values: Array, radius: float, power: int) -> _Function:
    values = values * fading(mesh.r, radius, power)
    return _Function(l, values / np.sqrt(mesh.integrate((values * mesh.r) ** 2)), radius)


def _nearly_whole(mesh: Mesh, l: int, values: Array, cost: float) -> _Function:
    return _ended(mesh, l, values, max(radius_for(mesh, values, _FLAT, cost), _LEAST_RADIUS), _FLAT)


def _functions(recipe: Recipe, atom: Atom) -> tuple[list[_Function], list[_Function]]:
    """The atom's own, from the deepest up; and the others."""
    mesh, cost = atom.mesh, _COST_IF_CONDENSED if recipe.is_condensed else _COST
    own = [
        _nearly_whole(mesh, o.l, o.values, (cost if o.level > VALENCE else _COST_TO_A_CORE) / o.electrons)
        for o in orbitals_of(atom)
    ]
    if recipe.slaters is not None:
        return own, [_nearly_whole(mesh, s.l, slater_function(mesh.r, s), cost) for s in recipe.slaters]
    further, most = [], _REACH_IF_CONDENSED * bonding_radius(atom) if recipe.is_condensed else np.inf
    for l, values in further_functions(atom, SIZES[recipe.precision]):
        mean = mesh.integrate(mesh.r**3 * values**2) / mesh.integrate((mesh.r * values) ** 2)
        further.append(
            _ended(mesh, l, values, max(np.ceil(2 * min(_REACH * mean + 1, most)) / 2, _LEAST_RADIUS), _GENTLE)
        )
    return own, further


def _orthonormal(mesh: Mesh, functions: list[_Function]) -> list[_Function]:
    """By Gram and Schmidt, so that each reaches as far as those of its l before it."""
    kept: list[_Function] = []
    for function in functions:
        values, earlier = function.values, [other for other in kept if other.l == function.l]
        for other in 2 * earlier:
            values = values - other.values * mesh.integrate(other.values * values * mesh.r**2)
        if (novelty := mesh.integrate((values * mesh.r) ** 2)) > _LEAST_NOVELTY:
            radius = max(other.radius for other in [function, *earlier])
            kept.append(function._replace(values=values / np.sqrt(novelty), radius=radius))
    return kept


def _counterweight(
    mesh: Mesh, functional: Functional, orbitals: list[Orbital], own: list[_Function], inverse_mass: Array
) -> Array:
    """u = Σ f χ (ε - T) χ - e_xc(n). Integrated with the system's energy, it cancels the errors near the nucleus."""
    density, total = np.zeros((2, len(mesh.r)))
    for orbital, (l, values, *_) in zip(orbitals, own, strict=True):
        weighted = orbital.electrons / (4 * np.pi) * values
        density += weighted * values
        total += weighted * (orbital.level * values - kinetic(mesh, l, values, inverse_mass))
    variables = [density, mesh.derivative(density) ** 2][: 1 + functional.uses_gradient]
    return total - functional.evaluate(np.array(variables))[0]


@timed("free atoms")
def make_species(recipe: Recipe, functional: Functional) -> Species:
    # Functionals of one name may differ in a parameter, which shows in any of their values.
    fingerprint = functional.evaluate(np.ones((1 + functional.uses_gradient, 1)))[0].item()
    return _species(recipe, functional, fingerprint)


@lru_cache(maxsize=32)
def _species(recipe: Recipe, functional: Functional, fingerprint: float) -> Species:
    is_relativistic = recipe.relativity != "none"
    exact = _free_atom(recipe.element, functional, fingerprint, recipe.relativity)
    atom = _free_atom(recipe.element, functional, fingerprint, "zora") if is_relativistic else exact
    mesh, orbitals, r = atom.mesh, orbitals_of(atom), atom.mesh.r
    inverse_mass = 1 / (1 - atom.potential[0] / (2 * LIGHT_SPEED**2)) if is_relativistic else np.ones(len(r))

    own, further = _functions(recipe, atom)
    inner = [function._replace(orbital=o) for o, function in zip(orbitals, own, strict=True) if o.level < VALENCE]
    outer = sorted(further + own[len(inner) :], key=lambda function: function.radius)
    # Those of spin come last, so that it is they that go if a function is not new.
    shells = _orthonormal(mesh, inner + outer + (_changes_with_spin(atom, functional) if recipe.with_spin else []))
    if recipe.slaters and len(shells) < len(own) + len(further):
        raise InputError(f"two of the functions of {recipe.element} are nearly the same; leave one out")
    shells.sort(key=lambda shell: -shell.radius)

    charges = [orbital.electrons * (function.values * r) ** 2 for orbital, function in zip(orbitals, own, strict=True)]
    charge, area, reach = np.sum(charges, axis=0), 4 * np.pi * r**2, shells[0].radius
    hartree = mesh.coulomb(charge)
    potential = (hartree - atom.number / r) * (r < reach)
    is_open = [orbital.electrons < 4 * orbital.l + 2 for orbital in orbitals]
    unpaired = np.sum(np.compress(is_open, charges, axis=0), axis=0) if any(is_open) else charges[-1]
    counterweight = _counterweight(mesh, functional, orbitals, own, inverse_mass)
    spherical = [charge / area, potential, counterweight, unpaired / area / mesh.integrate(unpaired)]
    electrostatic = mesh.integrate(charge * (hartree / 2 - atom.number / r))
    exact_levels, ls = {o[:2]: o.level for o in orbitals_of(exact)}, [shell.l for shell in shells]
    return Species(
        recipe=recipe,
        number=atom.number,
        basis=tabulated(mesh, ls, [shell.values for shell in shells], reach),
        kinetic=tabulated(mesh, ls, [kinetic(mesh, shell.l, shell.values, inverse_mass) for shell in shells], reach),
        radii=np.array([shell.radius for shell in shells]),
        is_core=np.array([bool(shell.orbital and is_core(shell.orbital, orbitals)) for shell in shells]),
        level_shifts=np.array([exact_levels[o[:2]] - o.level if (o := shell.orbital) else 0.0 for shell in shells]),
        atom=tabulated(mesh, [0] * 4, [np.sqrt(4 * np.pi) * row for row in spherical], reach),
        mesh=mesh,
        charge=charge,
        potential=potential,
        inverse_mass=np.array([inverse_mass, mesh.derivative(inverse_mass)]) if is_relativistic else None,
        energy=electrostatic - mesh.integrate(area * counterweight) + exact.energy - atom.energy,
        free_energy=exact.energy,
        open_electrons=mesh.integrate(unpaired),
        size=max(orbital.size for orbital in orbitals),
    )
