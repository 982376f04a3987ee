"""The trial functions g from which the localisation starts, and the projections A = ⟨ψ|g⟩ on them."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pardft.arrays import Array
from pardft.atom.configuration import LETTERS, atomic_number
from pardft.crystal.elements import NOBLE_GASES, period_of
from pardft.crystal.structure import Structure
from pardft.maths.radial import RadialTable
from pardft.model.model import Model
from pardft.pseudo.atom import labelled_orbitals, with_atomic_orbitals
from pardft.pseudo.forms import Forms
from pardft.spaces.orbitals import Orbitals

# By name, l and the place among the real harmonics of that l.
HARMONICS = {letter: (l, None) for l, letter in enumerate(LETTERS)} | {
    name: (l, m)
    for l, names in ((1, "py pz px"), (2, "dxy dyz dz2 dxz dx2-y2"))
    for m, name in enumerate(names.split())
}
_LONGEST_BOND, _STEP = 6.0, 0.02  # bohr
_GAUSSIAN_WIDTH = 1.0  # bohr


class Trials(NamedTuple):
    centres: Array  # (functions, 3), Cartesian
    project: Callable[[Orbitals, Array], Array]  # from orbitals and their levels, A (bands, functions)


class TrialShell(NamedTuple):
    species: str
    label: str  # such as 3d
    l: int
    values: Array  # r f(r), in steps of `_STEP` from one step on
    harmonics: tuple[int, ...]


def _bond_lengths(structure: Structure) -> dict[str, float]:
    atoms = range(len(structure.species))
    nearest = np.array(
        [np.linalg.norm(v, axis=1).min(initial=_LONGEST_BOND) for *_, v in structure.neighbours(_LONGEST_BOND, atoms)]
    )
    return {label: float(nearest[own].min()) for label, own in structure.atoms_of.items()}


def _shell(species: str, label: str, l: int, values: Array) -> TrialShell:
    return TrialShell(species, label, l, values / np.sqrt(_STEP * values @ values), tuple(range(2 * l + 1)))


def _nodeless(species: str, label: str, l: int, bond: float) -> TrialShell:
    """For a shell that the free atom has empty. It peaks at half the bond."""
    r = _STEP * np.arange(1, int(2 * bond / _STEP))
    return _shell(species, label, l, r ** (l + 1) * np.exp(-2 * (l + 1) * (r / bond) ** 2))


def atomic_shells(model: Model, is_extended: bool = False) -> list[TrialShell]:
    """The data's orbitals, ended at the neighbours; and what they lack of the s, p and d shells of their period.

    `is_extended`, hydrogen has a p shell too, and any other element a d shell.
    """
    shells: list[TrialShell] = []
    for species, bond in _bond_lengths(model.structure).items():
        pseudo, r = with_atomic_orbitals(model.pseudos[species]), _STEP * np.arange(1, int(2 * bond / _STEP))
        own = {}
        for shell in labelled_orbitals(pseudo):
            values = np.interp(r, pseudo.r[: len(shell.values)], shell.values, right=0) * np.exp(-((r / bond) ** 4))
            own[shell.label] = _shell(species, shell.label, shell.l, values)
        number = atomic_number(pseudo.element)
        period = period_of(pseudo.element)
        has_open_d = period > 3 and NOBLE_GASES[min(period - 1, 5)] - number > 6
        wanted = [(period, 0)] + [(period, 1)] * (period > 1) + [(period - 1, 2)] * has_open_d
        for n, l in wanted + [(2, 1) if period == 1 else (max(period, 3), 2)] * (is_extended and not has_open_d):
            own.setdefault(label := f"{n}{LETTERS[l]}", _nodeless(species, label, l, bond))
        shells += own.values()
    return shells


def named_shells(model: Model, names: Mapping[str, Sequence[str]]) -> list[TrialShell]:
    """By species, of `HARMONICS`. Each has the outermost radial function of its l."""
    known, bonds, shells = atomic_shells(model), _bond_lengths(model.structure), []
    for species, own in names.items():
        for name, (l, m) in ((name, HARMONICS[name]) for name in own):
            alike = [shell for shell in known if (shell.species, shell.l) == (species, l)]
            shell = max(alike, key=lambda each: each.label, default=_nodeless(species, name, l, bonds[species]))
            shells.append(shell if m is None else shell._replace(label=name, harmonics=(m,)))
    return shells


def function_count(model: Model, shells: Sequence[TrialShell]) -> int:
    return model.spin.components * sum(len(s.harmonics) * len(model.structure.atoms_of[s.species]) for s in shells)


def _on_sites(orbitals: Orbitals, transforms: Array) -> Array:
    """A for functions with these plane-wave coefficients (functions, waves); of spinors, with each spin in turn."""
    products = orbitals.scalars.coefficients.conj() @ transforms.T.astype(orbitals.precision)
    return products.reshape(len(orbitals), -1, len(transforms)).mT.reshape(len(orbitals), -1)


def atomic_trials(model: Model, shells: Sequence[TrialShell], points: Array, largest_wave: float) -> Trials:
    """Those shells on all their atoms, and then Gaussians at Cartesian `points`."""
    structure = model.structure.in_one_piece()
    sites = [structure.positions[structure.atoms_of[shell.species]] for shell in shells]

    def forms_of(shell: TrialShell) -> Forms:
        r = _STEP * np.arange(1, len(shell.values) + 1)
        return Forms({shell.l: RadialTable(r, (_STEP * r * shell.values)[None], shell.l, 1.05 * largest_wave)})

    forms = list(map(forms_of, shells))
    centres = [np.repeat(places, len(shell.harmonics), axis=0) for shell, places in zip(shells, sites, strict=True)]

    def project(orbitals: Orbitals, levels: Array) -> Array:
        vectors, rows = orbitals.waves.vectors, []
        for shell, form, places in zip(shells, forms, sites, strict=True):
            values = (form(vectors) * form.factors[:, None])[list(shell.harmonics)]
            rows.append((np.exp(-1j * places @ vectors)[:, None] * values).reshape(-1, vectors.shape[1]))
        gaussian = (4 * np.pi * _GAUSSIAN_WIDTH**2) ** 0.75 * np.exp(-orbitals.waves.kinetic * _GAUSSIAN_WIDTH**2)
        return (
            _on_sites(orbitals, np.vstack([*rows, np.exp(-1j * points @ vectors) * gaussian])) / structure.volume**0.5
        )

    return Trials(np.repeat(np.vstack([*centres, points]), model.spin.components, axis=0), project)


def density_matrix_columns(at_gamma: Orbitals, levels: Array, weight: Callable[[Array], Array], count: int) -> Trials:
    """The selected columns of the density matrix (SCDM), with each level's `weight`. On one rank.

    Damle and Lin, Multiscale Model. Simul. 16, 1392 (2018).
    """
    from scipy.linalg import qr

    basis, structure = at_gamma.waves, at_gamma.waves.structure
    shape = tuple(3 * np.abs(basis.miller).max(axis=1) + 1)
    box = np.zeros((len(at_gamma.scalars), *shape), np.complex64)
    box[:, *basis.miller] = at_gamma.scalars.coefficients
    values = np.fft.ifftn(box, axes=(1, 2, 3)).reshape(len(at_gamma), -1) * weight(levels)[:, None]
    # Symmetry makes many points equally good. This breaks the tie in the same way on any machine.
    values *= 1 + 1e-2 * np.random.default_rng(0).random(values.shape[1])
    spins, *indices = np.unravel_index(qr(values, mode="r", pivoting=True)[1][:count], (basis.components, *shape))
    atoms = structure.in_one_piece().fractional
    offsets = (np.transpose(indices) / shape)[:, None] - atoms
    offsets -= np.round(offsets)
    nearest = np.linalg.norm(offsets @ structure.cell, axis=2).argmin(axis=1)
    points = (atoms[nearest] + offsets[np.arange(count), nearest]) @ structure.cell

    def project(orbitals: Orbitals, levels: Array) -> Array:
        both = _on_sites(orbitals, np.exp(-1j * points @ orbitals.waves.vectors))
        return both[:, basis.components * np.arange(count) + spins] * weight(levels)[:, None]

    return Trials(points, project)
