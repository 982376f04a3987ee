"""What every pseudopotential file is read into. Hartree atomic units."""

from dataclasses import dataclass

import numpy as np

from pardft.arrays import Array
from pardft.crystal.elements import SYMBOLS

MAX_L = 3


@dataclass(frozen=True, eq=False)
class Shell:
    """2l + 1 functions f(r) Y_lm."""

    l: int
    values: Array  # r f(r) on the mesh; it may end early
    occupation: float = 0.0  # of an atomic orbital
    label: str = ""  # such as 3d, if it is known
    j: float = 0.0  # of a projector that acts on one total angular momentum alone


@dataclass(frozen=True, eq=False)
class PartialWaves:
    """What the projector augmented-wave method (PAW) adds to ultrasoft data.

    Blöchl, Phys. Rev. B 50, 17953 (1994), in the form of Kresse and Joubert, Phys. Rev. B 59, 1758 (1999).
    """

    all_electron: Array  # (projectors, mesh) r φ
    smooth: Array  # the same of the pseudo-waves, which equal those beyond the sphere
    sphere: int  # the points of the mesh that lie in it
    core_density: Array  # (mesh,) n(r) of all core electrons
    occupations: Array  # (projectors,) in the atom
    core_energy: float = 0.0  # what the atom's energy with all electrons has more; only written, for pw.x to print
    small: Array | None = None  # (projectors, mesh), the small components of Dirac waves


@dataclass(frozen=True, eq=False)
class Pseudopotential:
    """V = V_local(r) + Σ |β_i⟩ D_ij ⟨β_j|, as in Kleinman and Bylander, Phys. Rev. Lett. 48, 1425 (1982)."""

    element: str
    charge: float  # of the ion
    functional: str | None  # that it was made for, if the file says
    r: Array  # (mesh,)
    dr: Array  # (mesh,) the derivative of r by the index
    local: Array  # (mesh,)
    projectors: tuple[Shell, ...]
    coupling: Array  # D (projectors, projectors)
    core_density: Array | None = None  # (mesh,) n(r) of the partial core correction
    valence_density: Array | None = None  # (mesh,) 4π r² n(r) of the atom
    orbitals: tuple[Shell, ...] = ()
    # r² Q_ij(r) (L, projectors, projectors, mesh), the charge that a product of two projections adds; it may end early.
    # Vanderbilt, Phys. Rev. B 41, 7892 (1990).
    augmentation: Array | None = None
    partial_waves: PartialWaves | None = None
    suggested_cutoffs: tuple[float, float] = (0.0, 0.0)  # of orbitals and density; 0 where the file has none
    # Spin-orbit coupling comes through projectors that have a j, or through this: what is added to D for j = l - ½ and
    # for j = l + ½, as (2, projectors, projectors).
    spin_orbit: Array | None = None

    @property
    def is_split_by_j(self) -> bool:
        return any(shell.j for shell in self.projectors)

    @property
    def has_spin_orbit(self) -> bool:
        return self.is_split_by_j or self.spin_orbit is not None

    @property
    def shares_of_j(self) -> Array:
        """The factors with which matrices between the projectors, such as D, are averaged over j."""
        js = [shell.j for shell in self.projectors]
        shares = [(shell.j + 0.5) / (2 * shell.l + 1) if shell.j else 1.0 for shell in self.projectors]
        return np.equal.outer(js, js) * shares

    @property
    def kind(self) -> str:
        if self.augmentation is None:
            return "norm-conserving"
        return "ultrasoft" if self.partial_waves is None else "PAW"

    def check(self) -> None:
        """Raise ValueError if the parts do not fit together."""
        if len(self.r) < 10 or self.r[0] < 0 or (np.diff(self.r) <= 0).any() or not 2 < self.r[-1] < 1e4:
            raise ValueError("the radial mesh does not rise from the nucleus to beyond 2 bohr")
        if not 0 < self.charge < 120:
            raise ValueError(f"the valence charge is {self.charge:g}")
        for values in (self.dr, self.local, self.core_density, self.valence_density):
            if values is not None and len(values) != len(self.r):
                raise ValueError(f"a block has {len(values)} values on a mesh of {len(self.r)}")
            if values is not None and not np.isfinite(values).all():
                raise ValueError("a block has values that are not finite")
        for shell in self.projectors + self.orbitals:
            if not 0 <= shell.l <= MAX_L:
                raise ValueError(f"angular momentum {shell.l} is not supported (at most {MAX_L})")
            if not 3 <= len(shell.values) <= len(self.r):
                raise ValueError(f"a block has {len(shell.values)} values on a mesh of {len(self.r)}")
        if self.is_split_by_j and not all(shell.j > 0 and abs(shell.j - shell.l) == 0.5 for shell in self.projectors):
            raise ValueError("a projector's j is not l ± 1/2")
        if not np.allclose(self.coupling, self.coupling.T, atol=1e-6):
            raise ValueError("the projectors' coupling matrix is not symmetric")
        tail = min(int(np.searchsorted(self.r, 8.0)), len(self.r) - 1)
        if not abs(self.r[tail] * self.local[tail] + self.charge) < 0.05 * self.charge + 0.05:
            raise ValueError(f"the local potential does not end as that of an ion of charge {self.charge:g}")
        if self.augmentation is not None:
            self._check_augmentation(self.augmentation)

    def _check_augmentation(self, charges: Array) -> None:
        count, waves = len(self.projectors), self.partial_waves
        if not (count and self.orbitals and self.valence_density is not None and self.valence_density.any()):
            raise ValueError(f"{self.kind} data needs projectors, atomic orbitals and the atom's density")
        if not 3 <= charges.shape[3] <= len(self.r) or not charges.any():
            raise ValueError("the augmentation charges are empty, or longer than the mesh")
        if waves is None:
            return
        if (
            not waves.all_electron.shape == waves.smooth.shape == (count, len(self.r))
            or len(waves.occupations) != count
        ):
            raise ValueError("the partial waves do not match the projectors and the mesh")
        if waves.small is not None and waves.small.shape != waves.smooth.shape:
            raise ValueError("the small components do not match the partial waves")
        if len(waves.core_density) != len(self.r) or not 10 < waves.sphere <= len(self.r) - 3:
            raise ValueError("the core density or the PAW sphere does not match the mesh")


class Unsupported(ValueError):
    """A kind of pseudopotential that pardft cannot use."""


def multipole_orders(first: Shell, second: Shell) -> range:
    """The L of the harmonics in the product of two shells."""
    return range(abs(first.l - second.l), first.l + second.l + 1, 2)


@dataclass(frozen=True, eq=False)
class Nucleus(Pseudopotential):
    """The potential -Z/r, for a method that has all electrons."""

    @staticmethod
    def of(element: str) -> "Nucleus":
        number, r = SYMBOLS.index(element), np.arange(1.0, 11)
        return Nucleus(element, float(number), None, r, np.ones_like(r), -number / r, (), np.zeros((0, 0)))

    @property
    def kind(self) -> str:
        return "all-electron"
