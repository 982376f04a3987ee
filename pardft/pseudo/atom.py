"""The spherical pseudo-atom, for files that do not bring its orbitals."""

from dataclasses import replace

import numpy as np

from pardft.arrays import Array
from pardft.crystal.elements import SYMBOLS, aufbau
from pardft.pseudo.data import Pseudopotential, Shell
from pardft.pseudo.radial import simpson_weights
from pardft.xc.functional import functional

_BOX = 10.0  # bohr
_SINES = 60


def valence_shells(pseudo: Pseudopotential) -> dict[int, list[float]]:
    """For each l, the occupations of its valence shells: the outermost that hold the ion's charge."""
    shells = aufbau(SYMBOLS.index(pseudo.element))
    # Open shells are valence first, then closed ones from the outside in.
    outermost = max(n for n, _, _ in shells)
    shells.sort(key=lambda s: (s[2] < 4 * s[1] + 2 or s[0] == outermost, s[0], s[1]))
    valence: dict[int, list[float]] = {}
    left = pseudo.charge
    for _, l, occupation in reversed(shells):
        if left > 1e-6:
            valence.setdefault(l, []).insert(0, min(occupation, left))
            left -= occupation
    return valence


def with_atomic_orbitals(pseudo: Pseudopotential) -> Pseudopotential:
    """Fill in missing orbitals and density from an LDA atom in a basis of sines. They only start the SCF."""
    if pseudo.orbitals and pseudo.valence_density is not None and pseudo.valence_density.any():
        return pseudo
    r = np.linspace(0, _BOX, 1001)[1:]
    step = r[0]
    k = np.pi / _BOX * np.arange(1, _SINES + 1)
    sines = np.sqrt(2 / _BOX) * np.sin(np.outer(k, r))

    def on_mesh(values: Array) -> Array:
        return np.interp(r, pseudo.r[: len(values)], values, right=0)

    local = np.where(r < pseudo.r[-1], on_mesh(pseudo.local), -pseudo.charge / r)
    core = 0 * r if pseudo.core_density is None else on_mesh(pseudo.core_density)
    occupations = valence_shells(pseudo)
    bare = {}
    for l in occupations:
        beta = np.array([sines @ on_mesh(p.values) * step * (p.l == l) for p in pseudo.projectors]).reshape(-1, _SINES)
        potential = local + l * (l + 1) / (2 * r**2)
        bare[l] = np.diag(k**2 / 2) + (sines * potential * step) @ sines.T + beta.T @ pseudo.coupling @ beta

    charge = pseudo.charge * 4 * r**2 * np.exp(-2 * r)  # 4π r² n
    for _ in range(25):
        hartree = step * (np.cumsum(charge) / r + np.sum(charge / r) - np.cumsum(charge / r))
        xc = functional("lda").evaluate((charge / (4 * np.pi * r**2) + core)[None])[1][0]
        screening = (sines * (hartree + xc) * step) @ sines.T
        orbitals = [
            Shell(l, vector @ sines, occupation)
            for l, filled in occupations.items()
            for vector, occupation in zip(np.linalg.eigh(bare[l] + screening)[1].T, filled, strict=False)
        ]
        charge += 0.25 * (sum(orbital.occupation * orbital.values**2 for orbital in orbitals) - charge)

    def on_file_mesh(values: Array) -> Array:
        return np.interp(pseudo.r, np.r_[0, r], np.r_[0, values], right=0)

    density = pseudo.valence_density
    if density is None or density @ simpson_weights(pseudo.dr) < 0.5 * pseudo.charge:
        density = on_file_mesh(charge)
    shells = tuple(replace(orbital, values=on_file_mesh(orbital.values)) for orbital in orbitals)
    return replace(pseudo, valence_density=density, orbitals=pseudo.orbitals or shells)
