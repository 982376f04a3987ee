"""Fully relativistic pseudopotentials: their matrices in the space of spin, and their averages over j.

Dal Corso and Mosca Conte, Phys. Rev. B 71, 115106 (2005); Dal Corso, Phys. Rev. B 82, 075116 (2010).
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from pardft.arrays import Array
from pardft.maths.pauli import projector_on
from pardft.pseudo.augmentation import projector_labels
from pardft.pseudo.data import Pseudopotential, Shell


def by_j(strengths: Array, projectors: Sequence[Shell]) -> Array:
    """The `spin_orbit` of a term Σ |β_i⟩ k_ij L·S ⟨β_j|."""
    ls = np.array([shell.l for shell in projectors])
    return np.array([-(ls + 1) / 2 * strengths, ls / 2 * strengths])


def _on_j(pseudo: Pseudopotential, matrices: Array) -> Array:
    """Σ matrix ⊗ the projector on j, between all functions with spin, for a matrix for j = l - ½ and one for l + ½."""
    numbers, harmonics = projector_labels(pseudo)
    rows = (2 * harmonics[:, None] + [0, 1]).ravel()
    result = np.zeros((len(rows), len(rows)), complex)
    for matrix, half in zip(matrices, (-0.5, 0.5), strict=True):
        angular = np.zeros((2 * (max(harmonics, default=0) + 1),) * 2, complex)
        for l in {shell.l for shell in pseudo.projectors}:
            own = slice(2 * l * l, 2 * (l + 1) ** 2)
            angular[own, own] = projector_on(l, l + half)
        result += matrix[np.ix_(numbers.repeat(2), numbers.repeat(2))] * angular[np.ix_(rows, rows)]
    return result


def acting_part(pseudo: Pseudopotential) -> Array:
    """F, which keeps of the projections on each function with spin those of its own j; 1 if it has none."""
    acts = [[not shell.j or shell.j == shell.l + half for shell in pseudo.projectors] for half in (-0.5, 0.5)]
    return _on_j(pseudo, np.array([np.diag(row) for row in acts]))


def added_coupling(pseudo: Pseudopotential) -> Array | float:
    """The `spin_orbit` between all functions with spin."""
    return 0.0 if pseudo.spin_orbit is None else _on_j(pseudo, pseudo.spin_orbit)


def _mean(lower: Shell, upper: Shell, factors: Array | tuple[float, float] = (1, 1)) -> Shell:
    size, l = max(len(lower.values), len(upper.values)), lower.l
    rows = np.array([np.pad(shell.values, (0, size - len(shell.values))) for shell in (lower, upper)])
    occupation = max(lower.occupation, 0) + max(upper.occupation, 0) if lower.occupation >= 0 else upper.occupation
    return replace(lower, values=np.multiply([l, l + 1], factors) @ rows / (2 * l + 1), occupation=occupation, j=0.0)


def averaged_orbitals(orbitals: Sequence[Shell]) -> list[Shell]:
    """One function for each shell, as in pw.x. One without a partner stays as it is."""
    left, merged = list(orbitals), []
    while left:
        first = left.pop(0)
        partners = [shell for shell in left if shell.l == first.l and shell.j != first.j]
        if partner := next((shell for shell in partners if shell.label == first.label), next(iter(partners), None)):
            left.remove(partner)
            first = _mean(first, partner) if first.j < partner.j else _mean(partner, first)
        merged.append(replace(first, j=0.0))
    return merged


def _merged_as_in_pwx(pseudo: Pseudopotential) -> Pseudopotential | None:
    """Neighbouring projectors with j = l ± ½ become one. None where that rule does not apply."""
    energies, shells, strengths = np.diagonal(pseudo.coupling), [], []
    if (pseudo.coupling != np.diag(energies)).any():
        return None
    left = list(zip(pseudo.projectors, energies, strict=True))
    while left:
        shell, energy = left.pop(0)
        if l := shell.l:
            if not left or (left[0][0].l, left[0][0].j) != (l, 2 * l - shell.j) or energy * left[0][1] <= 0:
                return None
            (lower, low), (upper, high) = sorted([(shell, energy), left.pop(0)], key=lambda pair: pair[0].j)
            energy = (l * low + (l + 1) * high) / (2 * l + 1)
            shell = _mean(lower, upper, np.sqrt([low / energy, high / energy]))
        shells.append(replace(shell, j=0.0))
        strengths.append(energy)
    return replace(pseudo, projectors=tuple(shells), coupling=np.diag(strengths))


def needs_spin_orbit(pseudo: Pseudopotential) -> bool:
    """Ultrasoft and PAW data with a projector for each j have no average, here as in pw.x."""
    return pseudo.is_split_by_j and pseudo.augmentation is not None


@lru_cache(maxsize=32)
def without_spin_orbit(pseudo: Pseudopotential) -> Pseudopotential:
    """The scalar-relativistic data, unless it `needs_spin_orbit`."""
    if pseudo.spin_orbit is not None:
        used = np.flatnonzero(pseudo.coupling.any(axis=0) | (pseudo.augmentation is not None))
        projectors, coupling = tuple(pseudo.projectors[i] for i in used), pseudo.coupling[np.ix_(used, used)]
        return replace(pseudo, projectors=projectors, coupling=coupling, spin_orbit=None)
    if not pseudo.is_split_by_j or needs_spin_orbit(pseudo):
        return pseudo
    shells = tuple(replace(shell, j=0.0) for shell in pseudo.projectors)
    return _merged_as_in_pwx(pseudo) or replace(
        pseudo, projectors=shells, coupling=pseudo.coupling * pseudo.shares_of_j
    )
