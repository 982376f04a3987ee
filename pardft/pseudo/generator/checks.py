"""How well a pseudopotential stands in for its atom."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pardft.arrays import Array
from pardft.atom.configuration import LETTERS, Configuration, Subshell, ionized
from pardft.atom.mesh import Mesh
from pardft.atom.scf import Atom
from pardft.errors import InputError, NotConverged
from pardft.pseudo.atom import PseudoAtom
from pardft.pseudo.cutoffs import needed_cutoffs
from pardft.pseudo.generator.construct import Construction, construct, reference_atom, separable_form
from pardft.pseudo.generator.schemes import gauss_points, interpolate
from pardft.pseudo.recipe import Recipe
from pardft.xc.functional import Functional

GHOST_LIMIT = 0.75  # hartree above the vacuum; a false state below this would show among the bands


class Scattering(NamedTuple):
    """arctan(P / P') at a radius outside the core, made continuous: the logarithmic derivative without its poles."""

    energies: Array
    true: Array
    pseudo: Array

    def ghost(self) -> float | None:
        """The energy from which the pseudo-atom has a state more or fewer than the true one."""
        off = np.abs(self.pseudo - self.true) > np.pi / 2
        lasting = np.flatnonzero(off[:-1] & off[1:])  # one point alone may fall between a level and its twin
        return float(self.energies[lasting[0]]) if len(lasting) else None


def true_phases(recipe: Recipe, atom: Atom, l: int, index: int, count: int = 60) -> tuple[Array, Array]:
    """Energies from below the valence levels to 3 hartree, and the atom's phases there, less the core's nodes."""
    core = [w.energy for level, w in atom.waves.items() if level.shell.l == l and level.shell not in recipe.valence]
    valence = min(wave.energy for level, wave in atom.waves.items() if level.shell in recipe.valence)
    top_of_core = max(core, default=-np.inf)
    energies = np.linspace(max(valence - 0.5, min(top_of_core + 0.5, top_of_core / 2)), 3.0, count)
    equation = atom.equation(l)
    return energies, np.array([equation.phase(energy, index) for energy in energies]) - np.pi * len(core)


def pseudo_phases(
    mesh: Mesh, l: int, local: Array, separable: tuple[Array, Array] | None, index: int, energies: Array
) -> Array:
    """Through Wigner's R-matrix, P / P' = ½ Σ P_n² / (ε_n - ε), whose states have no slope at the radius."""
    radius, terms = mesh.r[index], 26
    r, weights = gauss_points(0, radius, 160)
    legendre, points = np.polynomial.legendre, np.append(r, radius)[:, None] / radius
    even = legendre.legvander(2 * points[:, 0] ** 2 - 1, terms - 1)
    even_slopes = 4 * points * (even[:, :-1] @ legendre.legder(np.eye(terms)))
    values, slopes = points ** (l + 1) * even, points**l * ((l + 1) * even + points * even_slopes) / radius
    root = np.sqrt(weights)[:, None]
    basis, triangle = np.linalg.qr(values[:-1] * root)
    orthonormal = np.linalg.inv(triangle)
    slopes = slopes[:-1] * root @ orthonormal
    matrix = slopes.T @ slopes / 2 + (basis.T * (interpolate(mesh, local, r) + l * (l + 1) / (2 * r**2))) @ basis
    for projector, strength in zip(*separable or ((), ()), strict=True):
        beta = (interpolate(mesh, projector, r) * root[:, 0]) @ basis
        matrix += strength * np.outer(beta, beta)
    poles, vectors = np.linalg.eigh(matrix)
    ratio = ((values[-1] @ orthonormal @ vectors) ** 2 / (2 * (poles - energies[:, None]))).sum(axis=1)
    return np.arctan(ratio) + np.pi * np.searchsorted(poles, energies)


def scattering(made: Construction, count: int = 60) -> list[Scattering]:
    """For each channel, and for the next, which sees only the local potential."""
    mesh, recipe = made.atom.mesh, made.recipe
    reach = max(recipe.local_radius, *(functions[0].reach for functions in made.smooth))
    index, results = int(np.searchsorted(mesh.r, reach + 0.3)), []
    for l in range(min(len(made.smooth) + 1, len(LETTERS))):
        nonlocal_part = l < len(made.smooth) and l != recipe.local_channel
        separable = separable_form(mesh, made.smooth[l], made.screened, reach) if nonlocal_part else None
        energies, true = true_phases(recipe, made.atom, l, index, count)
        results.append(Scattering(energies, true, pseudo_phases(mesh, l, made.screened, separable, index, energies)))
    return results


def refuse_ghosts(element: str, channels: Sequence[Scattering]) -> None:
    for l, channel in enumerate(channels):
        if (energy := channel.ghost()) is not None and energy < GHOST_LIMIT:
            where = "below" if energy == channel.energies[0] else "near"
            raise InputError(
                f"{element}: the potential has a ghost state in the {LETTERS[l]} channel {where} {energy:.2f} Ha, "
                "and is refused; choose another local potential or other radii"
            )


def without_ghosts(recipe: Recipe, xc: Functional) -> Construction:
    """A radius that is just enough for one functional may not be for another, so a channel with a ghost is widened."""
    atom = reference_atom(recipe, xc)
    for _ in range(4):
        made = construct(recipe, xc, atom)
        channels = scattering(made)
        haunted = [(energy := channel.ghost()) is not None and energy < GHOST_LIMIT for channel in channels]
        if not any(haunted):
            break
        wider = (replace(c, radius=round(c.radius + 0.1 * haunted[l], 2)) for l, c in enumerate(recipe.channels))
        recipe = replace(recipe, channels=tuple(wider))
    refuse_ghosts(recipe.element, channels)
    return made


def other_configurations(valence: Configuration) -> list[Configuration]:
    """Two ions, and an electron moved from the outer s shell into the next open one."""
    electrons = sum(shell.electrons for shell in valence)
    others = [ionized(valence, charge) for charge in (min(1, electrons / 2), 2) if charge < electrons]
    outer = max((s for s in valence if s.l == 0 and s.electrons >= 1), default=None)
    target = next((s for s in valence if s.l and s.electrons <= 4 * s.l + 1), None)
    if outer and target:
        moved = {outer: -1, target: 1}
        others.append(tuple(Subshell(s.n, s.l, s.electrons + moved.get(s, 0)) for s in valence))
    return others


def transferability(made: Construction, configurations: Sequence[Configuration]) -> list[tuple[float, float]]:
    """The energy of each valence configuration above the reference: in the true atom, and in the pseudo-atom."""
    recipe = made.recipe
    atom = PseudoAtom(made.pseudo, made.xc, radius=18.0, cutoff=max(100, 1.3 * needed_cutoffs(made.pseudo)["precise"]))

    def energy(valence: Configuration) -> float:
        occupations: dict[int, list[float]] = {}
        for shell in valence:
            inner = sum(lv.shell.l == shell.l and lv.shell not in recipe.valence for lv in made.atom.waves)
            if (place := shell.n - shell.l - 1 - inner) < 0:
                raise InputError(f"the shell {shell.label} is in the core; test valence shells only")
            row = occupations.setdefault(shell.l, [])
            row += [0.0] * (place - len(row)) + [shell.electrons]
        if not (state := atom.solve(occupations, tolerance=1e-5)).converged:
            raise NotConverged("the pseudo-atom did not converge in a test configuration; try other ones with --test")
        return state.energy

    reference = energy(recipe.valence)
    excitations = [energy(valence) - reference for valence in configurations]
    return [
        (reference_atom(recipe, made.xc, valence).energy - made.atom.energy, excitation)
        for valence, excitation in zip(configurations, excitations, strict=True)
    ]
