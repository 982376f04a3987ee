"""From the all-electron atom and a recipe to data for the projector augmented-wave method (PAW).

Kresse and Joubert, Phys. Rev. B 59, 1758 (1999), with the projectors of Vanderbilt, Phys. Rev. B 41, 7892 (1990).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import brentq

from pardft.arrays import Array
from pardft.atom.configuration import LETTERS
from pardft.atom.mesh import Mesh
from pardft.atom.potentials import radial_xc
from pardft.atom.radial import RadialEquation, Wave
from pardft.atom.scf import Atom
from pardft.errors import InputError
from pardft.maths.radial import simpson_weights
from pardft.pseudo.augmentation import Multipoles
from pardft.pseudo.data import PartialWaves, Pseudopotential, Shell
from pardft.pseudo.generator.construct import (
    Construction,
    SeparableForm,
    core_shells,
    reference_atom,
    reference_states,
    smoothed_potential,
)
from pardft.pseudo.generator.schemes import Smooth, Unworkable, even_continuation, optimized, softest
from pardft.pseudo.onecentre import OneCentre
from pardft.pseudo.recipe import Recipe
from pardft.pseudo.upf_augmentation import tabulated
from pardft.xc.functional import Functional

_INNERMOST, _OUTERMOST = 9e-4, 30.0  # bohr, of the file's mesh; the first is over the atomic number


def one_component(equation: RadialEquation, wave: Wave) -> Wave:
    """One function whose square stands in for both components of a relativistic wave, since files hold only one.

    By the radial equation the small component has the weight (1 - 1/M) P², where M is the relativistic mass.
    """
    mass = 1 + (wave.energy - equation.potential) * equation.inverse_c**2 / 2
    return Wave(wave.energy, wave.large * np.sqrt(2 - 1 / mass), 0 * wave.small)


def partial_waves(recipe: Recipe, atom: Atom, l: int) -> tuple[list[Wave], list[Smooth]]:
    """The true ones and the smooth ones. Bound states are normalised, and the others within the channel's radius."""
    channel, equation, mesh = recipe.channels[l], atom.equation(l), atom.mesh
    waves = [one_component(equation, wave) for wave in reference_states(recipe, atom, l, channel)]
    bound = len(waves) - len(channel.energies)
    for index, wave in enumerate(waves):
        norm = mesh.integrate(wave.large**2 * (mesh.r < (np.inf if index < bound else channel.radius)))
        waves[index] = wave._replace(large=wave.large / np.sqrt(norm))
    return waves, (optimized if channel.keeps_norm else softest)(equation, waves, channel)


def local_potential(recipe: Recipe, atom: Atom) -> Array:
    """The atom's potential made smooth. Its depth lets the first l without projectors scatter as in the true atom."""
    mesh, l, radius, energy = atom.mesh, len(recipe.channels), recipe.local_radius, recipe.local_energy
    smooth = smoothed_potential(atom, radius)
    if energy is None:
        return smooth
    # A moat, since those waves keep away from the centre, where depth would bring ghosts to the other channels.
    squares, index = np.minimum(mesh.r / radius, 1) ** 2, int(np.searchsorted(mesh.r, radius + 0.5))
    well = 45 * squares**2 * (1 - squares) ** 4
    true = atom.equation(l).phase(energy, index) - np.pi * sum(shell.l == l for shell in core_shells(recipe))
    try:
        depth = brentq(
            lambda depth: RadialEquation(mesh, smooth - depth * well, l).phase(energy, index) - true, -15, 15
        )
    except ValueError:
        raise Unworkable("no depth of the local potential scatters as the atom does") from None
    return smooth - depth * well


def dual_projectors(mesh: Mesh, weights: Array, waves: list[Wave], smooth: list[Smooth], local: Array) -> SeparableForm:
    """β with ⟨β_i|φ_j⟩ = δ_ij for the smooth waves φ, and the D and q with which those solve their equations.

    With χ = (ε - T - V_local) φ and B = ⟨φ|χ⟩, β = χ B⁻¹ and D_ij = B_ij + ε_j q_ij. `weights` are those of integrals.
    """
    true, values = np.array([wave.large for wave in waves]), np.array([function.values for function in smooth])
    chi = np.array([function.action - local * function.values for function in smooth])
    b = (values * weights) @ chi.T
    charges = (true[:, None] * true - values[:, None] * values) @ weights
    coupling = b + charges * [wave.energy for wave in waves]
    return SeparableForm(np.linalg.solve(b.T, chi), (coupling + coupling.T) / 2, charges)


def _smooth_core(mesh: Mesh, core: Array, radius: float) -> Array:
    inner = even_continuation(mesh.derivatives_at(core, radius, 3), radius, (0, 2, 4))
    return np.where(mesh.r < radius, inner(mesh.r), core)


def _compensation(recipe: Recipe, r: Array, weights: Array, shells: list[Shell], missing: Array) -> Array:
    """r² Q (L, i, j, mesh): smooth charges with the multipole moments of the `missing` ones (i, j, mesh)."""
    # A higher power ends more smoothly but is narrower. This one leaves least beyond twice the orbitals' wave number.
    power = np.clip(round(recipe.channels[0].wave_number * recipe.radius / 2), 4, 6)
    bell = np.maximum(1 - (r / recipe.radius) ** 2, 0) ** power

    def charge(i: int, j: int, order: int) -> Array:
        shape = r ** (order + 2) * bell
        return shape * (missing[i, j] @ (r**order * weights)) / (shape @ (r**order * weights))

    return tabulated(shells, len(shells[0].values), charge)


class _Screening(NamedTuple):
    """What the atom's own valence electrons add to the local potential and to D, and their energy less that."""

    potential: Array
    coupling: Array
    double_counting: float


def _screening(pseudo: Pseudopotential, xc: Functional, mesh: Mesh, charge: Array, core: Array) -> _Screening:
    """The one-centre part is evaluated as in any calculation, so that the reference atom is reproduced exactly."""
    hartree = mesh.coulomb(charge)
    xc_energy, (xc_potential,) = radial_xc(mesh, xc, (charge / (4 * np.pi * mesh.r**2) + core)[None])
    assert pseudo.partial_waves is not None
    matrix = np.diag(pseudo.partial_waves.occupations)
    energy, slopes = OneCentre(Multipoles(pseudo), xc).spherical(matrix)
    energy += xc_energy - mesh.integrate(charge * (hartree / 2 + xc_potential)) - np.vdot(matrix, slopes)
    return _Screening(hartree + xc_potential, slopes, energy)


def construct_paw(recipe: Recipe, xc: Functional, atom: Atom | None = None) -> Construction:
    atom = atom or reference_atom(recipe, xc)
    mesh, r, by_l = atom.mesh, atom.mesh.r, []
    for l in range(len(recipe.channels)):
        try:
            by_l.append(partial_waves(recipe, atom, l))
        except Unworkable as error:
            raise InputError(f"{recipe.element}, {LETTERS[l]} channel: {error}; change the radius or states") from None
    try:
        screened = local_potential(recipe, atom)
    except Unworkable as error:
        raise InputError(f"{recipe.element}: {error}; change its radius") from None

    # Integrals are those that a reader of the file will take.
    first, last = np.searchsorted(r, [_INNERMOST / atom.number, _OUTERMOST])
    kept = slice(first, first + (last - first | 1))
    weights = np.zeros_like(r)
    weights[kept] = simpson_weights(mesh.dr[kept])
    sphere = int(np.searchsorted(r[kept], recipe.radius)) + 4 | 1
    separable = [dual_projectors(mesh, weights, waves, smooth, screened) for waves, smooth in by_l]
    projectors = [Shell(l, beta[kept][:sphere]) for l, form in enumerate(separable) for beta in form.projectors]
    true = np.array([wave.large for waves, _ in by_l for wave in waves])
    smooth = np.array([function.values for _, functions in by_l for function in functions])
    missing = (true[:, None] * true - smooth[:, None] * smooth)[..., kept]
    augmentation = _compensation(recipe, r[kept], weights[kept], projectors, missing)

    starts = np.cumsum([0, *(len(waves) for waves, _ in by_l)])
    shells = sorted(recipe.valence, key=lambda shell: shell.l)
    places = [starts[shell.l] + sum(s.l == shell.l for s in shells[:index]) for index, shell in enumerate(shells)]
    occupations = np.zeros(len(projectors))
    occupations[places] = [shell.electrons for shell in shells]
    charge = occupations @ smooth**2
    charge[kept][:sphere] += np.diagonal(augmentation[0]) @ occupations
    in_core = [lv.electrons * wave.product(wave) for lv, wave in atom.waves.items() if lv.shell not in recipe.valence]
    core = sum(in_core, 0 * r) / (4 * np.pi * r**2)
    smooth_core = _smooth_core(mesh, core, recipe.core_radius)

    waves = PartialWaves(true[:, kept], smooth[:, kept], sphere, core[kept], occupations)
    pseudo = Pseudopotential(
        recipe.element,
        atom.number - sum(shell.electrons for shell in core_shells(recipe)),
        xc.name,
        r[kept],
        mesh.dr[kept],
        screened[kept],
        tuple(projectors),
        block_diag(*(form.coupling for form in separable)),
        smooth_core[kept],
        charge[kept],
        tuple(Shell(s.l, smooth[i, kept], s.electrons, s.label) for s, i in zip(shells, places, strict=True)),
        augmentation,
        waves,
    )
    own = _screening(pseudo, xc, mesh, charge, smooth_core)
    levels = float(occupations @ [wave.energy for waves, _ in by_l for wave in waves])
    of_the_potential = augmentation[0] @ (screened * weights)[kept][:sphere]
    same_l = np.equal.outer(*[[shell.l for shell in projectors]] * 2)
    pseudo = replace(
        pseudo,
        local=(screened - own.potential)[kept],
        coupling=(pseudo.coupling - of_the_potential - own.coupling) * same_l,
        partial_waves=replace(waves, core_energy=atom.energy - levels - own.double_counting),
    )
    return Construction(recipe, xc, atom, [w for w, _ in by_l], [s for _, s in by_l], screened, separable, pseudo)
