"""How well a pseudopotential stands in for its atom."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from pardft.arrays import Array
from pardft.atom.configuration import LETTERS, Configuration, Subshell, ionized
from pardft.atom.mesh import Mesh
from pardft.atom.scf import Atom
from pardft.errors import InputError, NotConverged
from pardft.pseudo.atom import PseudoAtom
from pardft.pseudo.cutoffs import needed_cutoffs
from pardft.pseudo.generator.construct import Construction, SeparableForm, construct, reference_atom
from pardft.pseudo.generator.paw import construct_paw
from pardft.pseudo.generator.schemes import Smooth, gauss_points, interpolate
from pardft.pseudo.recipe import Recipe
from pardft.xc.functional import Functional

GHOST_LIMIT = 0.75  # hartree above the vacuum; a false state below this would show among the bands
_MOST_AMPLIFICATION = 100  # beyond which single precision is at risk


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


class Sphere:
    """The pseudo-atom's equation of one l within a mesh point, in orthonormal polynomials that are free at its edge."""

    def __init__(self, mesh: Mesh, l: int, index: int) -> None:
        radius, terms = mesh.r[index], 26
        r, weights = gauss_points(0, radius, 160)
        legendre, points = np.polynomial.legendre, np.append(r, radius)[:, None] / radius
        even = legendre.legvander(2 * points[:, 0] ** 2 - 1, terms - 1)
        even_slopes = 4 * points * (even[:, :-1] @ legendre.legder(np.eye(terms)))
        values, slopes = points ** (l + 1) * even, points**l * ((l + 1) * even + points * even_slopes) / radius
        self._mesh, self._r, self._root = mesh, r, np.sqrt(weights)
        self._basis, triangle = np.linalg.qr(values[:-1] * self._root[:, None])
        orthonormal = np.linalg.inv(triangle)
        slopes = slopes[:-1] * self._root[:, None] @ orthonormal
        self._kinetic = slopes.T @ slopes / 2 + (self._basis.T * (l * (l + 1) / (2 * r**2))) @ self._basis
        self._at_the_edge = values[-1] @ orthonormal

    def in_its_basis(self, functions: Array) -> Array:
        return interpolate(self._mesh, functions, self._r) * self._root @ self._basis

    def boundary(self, phase: float) -> Array:
        """What, added to the Hamiltonian, gives its states this arctan(P / P') at the edge."""
        return -np.outer(self._at_the_edge, self._at_the_edge) / (2 * np.tan(phase))

    def matrices(self, local: Array, separable: SeparableForm | None) -> tuple[Array, Array]:
        """The Hamiltonian and the overlap."""
        potential = interpolate(self._mesh, local, self._r)
        hamiltonian = self._kinetic + (self._basis.T * potential) @ self._basis
        overlap = np.eye(len(hamiltonian))
        if separable:
            beta = self.in_its_basis(separable.projectors)
            hamiltonian += beta.T @ separable.coupling @ beta
            overlap += beta.T @ separable.charges @ beta
        return hamiltonian, overlap

    def phases(self, matrices: tuple[Array, Array], energies: Array) -> Array:
        """Through Wigner's R-matrix, P / P' = ½ Σ P_n² / (ε_n - ε), whose states have no slope at the edge."""
        try:
            poles, vectors = eigh(*matrices)
        except np.linalg.LinAlgError:  # a function of negative norm is a ghost below every energy
            return np.full(len(energies), np.inf)
        ratio = ((self._at_the_edge @ vectors) ** 2 / (2 * (poles - energies[:, None]))).sum(axis=1)
        return np.arctan(ratio) + np.pi * np.searchsorted(poles, energies)


def matching_point(made: Construction) -> int:
    """Of the atom's mesh, a little beyond all that was smoothed."""
    reach = max(made.recipe.local_radius, *(functions[0].reach for functions in made.smooth))
    return int(np.searchsorted(made.atom.mesh.r, reach + 0.3))


def scattering(made: Construction, count: int = 60) -> list[Scattering]:
    """For each channel, and for the next, which sees only the local potential."""
    mesh, recipe = made.atom.mesh, made.recipe
    index, results = matching_point(made), []
    for l, separable in enumerate([*made.separable, None][: len(LETTERS)]):
        (energies, true), sphere = true_phases(recipe, made.atom, l, index, count), Sphere(mesh, l, index)
        results.append(Scattering(energies, true, sphere.phases(sphere.matrices(made.screened, separable), energies)))
    return results


def amplification(mesh: Mesh, smooth: Sequence[Smooth], separable: SeparableForm) -> float:
    """|β| |φ| in the sphere, which is 1 at best. Where it is large, projections cancel and rounding errors grow."""
    inside = mesh.dr * (mesh.r < smooth[0].reach)
    return float(np.sqrt((separable.projectors**2 @ mesh.dr) * [f.values**2 @ inside for f in smooth]).max())


def refuse_ghosts(element: str, channels: Sequence[Scattering]) -> None:
    for l, channel in enumerate(channels):
        if (energy := channel.ghost()) is not None and energy < GHOST_LIMIT:
            where = "below" if energy == channel.energies[0] else "near"
            raise InputError(
                f"{element}: the potential has a ghost state in the {LETTERS[l]} channel {where} {energy:.2f} Ha, "
                "and is refused; choose another local potential or other radii"
            )


def constructed(recipe: Recipe, xc: Functional, atom: Atom) -> Construction:
    return (construct_paw if recipe.scheme == "paw" else construct)(recipe, xc, atom)


def without_ghosts(recipe: Recipe, xc: Functional) -> Construction:
    """A radius that is just enough for one functional may not be for another, so a faulty channel is widened."""
    atom = reference_atom(recipe, xc)
    for _ in range(4):
        made = constructed(recipe, xc, atom)
        channels = scattering(made)
        haunted = [(energy := channel.ghost()) is not None and energy < GHOST_LIMIT for channel in channels]
        for l, form in enumerate(made.separable if recipe.scheme == "paw" else ()):
            haunted[l] |= form is not None and amplification(atom.mesh, made.smooth[l], form) > _MOST_AMPLIFICATION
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
