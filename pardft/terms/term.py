"""What a term of the energy is."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from pardft.arrays import Array
from pardft.planewave.basis import Basis
from pardft.planewave.field import Field
from pardft.planewave.orbitals import Channel, Orbitals
from pardft.planewave.waves import Waves

# This pool's orbitals with their weights: occupation times k-point weight.
Occupied = dict[Channel, tuple[Orbitals, Array]]


@dataclass(frozen=True)
class Electrons:
    density: Field  # the whole
    occupied: Occupied
    fractions: Array  # (spins, k-points, bands), from 0 for empty to 1 for full


class Contribution(NamedTuple):
    """The same on every rank. Derivatives are at fixed coefficients of the orbitals."""

    energy: float
    forces: Array | float  # (atoms, 3)
    stress: Array  # (3, 3), the derivative by strain over the volume
    potential: Field | None = None  # its local one


class Diagonal(NamedTuple):
    """An operator that multiplies each coefficient, given on the whole columns of the basis's transform."""

    values: Array


# Any other operator: called with orbitals and a result, it adds its action to the result.
Action = Callable[[Orbitals, Orbitals], None]


class Linearized(NamedTuple):
    """A term to first order in a change of the density (components, waves) and in displacements (atoms, 3)."""

    potential: Callable[[Array, Array], Array] | None = None  # the change of its local potential
    gradient: Callable[[Array, Array], Array] | None = None  # and of its derivative (atoms, 3) by the positions


class Term(ABC):
    """A term acts on orbitals through a local potential, which all terms share one FFT for, or an operator."""

    name: str

    def potential(self, density: Field) -> tuple[float, Field | None]:
        """The part of the energy that needs no orbitals, and its derivative by the density."""
        return 0.0, None

    def operator(self, basis: Basis, spin: int, potential: Field) -> Diagonal | Action | None:
        """The term's operator at one k-point, apart from its local potential. `potential` is that of all terms."""
        return None

    def start(self, density: Field, moments: Array | None) -> Field:
        """The density with a guess at whatever more the term depends on, if it lacks that."""
        return density

    def measure(self, density: Field, occupied: Occupied) -> Field:
        """The density of the orbitals with whatever more the term takes from them. Collective over all ranks."""
        return density

    def linearized(self, waves: Waves, electrons: Electrons) -> Linearized | None:
        """For perturbation theory at the wave vector of `waves`. Collective over all ranks, as its functions are."""
        return None

    @abstractmethod
    def contribution(self, electrons: Electrons) -> Contribution:
        """The whole energy of the term, with forces and stress. Collective over all ranks."""


class IonicTerm(Term):
    """One that does not depend on the electrons."""

    result: Contribution

    def potential(self, density: Field) -> tuple[float, None]:
        return self.result.energy, None

    def contribution(self, electrons: Electrons) -> Contribution:
        return self.result
