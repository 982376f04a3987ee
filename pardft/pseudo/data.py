"""What every pseudopotential file is read into. Hartree atomic units."""

from dataclasses import dataclass

import numpy as np

from pardft.arrays import Array

MAX_L = 3


@dataclass(frozen=True, eq=False)
class Shell:
    """2l + 1 functions f(r) Y_lm."""

    l: int
    values: Array  # r f(r) on the mesh; it may end early
    occupation: float = 0.0  # of an atomic orbital
    label: str = ""  # such as 3d, if it is known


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

    def check(self) -> None:
        """Raise ValueError if the parts do not fit together."""
        if len(self.r) < 10 or self.r[0] < 0 or (np.diff(self.r) <= 0).any() or not 2 < self.r[-1] < 1e4:
            raise ValueError("the radial mesh does not rise from the nucleus to beyond 2 bohr")
        if not 0 < self.charge < 120:
            raise ValueError(f"the valence charge is {self.charge:g}")
        for values in (self.dr, self.local, self.core_density, self.valence_density):
            if values is not None and len(values) != len(self.r):
                raise ValueError(f"a block has {len(values)} values on a mesh of {len(self.r)}")
        for shell in self.projectors + self.orbitals:
            if not 0 <= shell.l <= MAX_L:
                raise ValueError(f"angular momentum {shell.l} is not supported (at most {MAX_L})")
            if not 3 <= len(shell.values) <= len(self.r):
                raise ValueError(f"a block has {len(shell.values)} values on a mesh of {len(self.r)}")
        if not np.allclose(self.coupling, self.coupling.T, atol=1e-6):
            raise ValueError("the projectors' coupling matrix is not symmetric")
        tail = min(int(np.searchsorted(self.r, 8.0)), len(self.r) - 1)
        if not abs(self.r[tail] * self.local[tail] + self.charge) < 0.05 * self.charge + 0.05:
            raise ValueError(f"the local potential does not end as that of an ion of charge {self.charge:g}")


class Unsupported(ValueError):
    """A kind of pseudopotential that pardft cannot use."""
