"""The Kohn-Sham Hamiltonian, as something that acts on orbitals."""

from collections.abc import Callable, Sequence

import numpy as np

from pardft.planewave.basis import Basis
from pardft.planewave.field import Field
from pardft.planewave.multiplier import Multiplier
from pardft.planewave.orbitals import Orbitals
from pardft.scf.problem import KohnSham
from pardft.terms.term import Diagonal, Term

# Called with orbitals and a result, it writes H times the orbitals to the result.
Operator = Callable[[Orbitals, Orbitals], None]


def total_potential(terms: Sequence[Term], density: Field) -> tuple[float, Field]:
    """The energy of all terms as far as it needs no orbitals, and the sum of their potentials."""
    energy, total = 0.0, Field(density.grid, np.zeros_like(density.coefficients))
    for term in terms:
        part, potential = term.potential(density)
        energy += part
        if potential is not None:
            total += potential
    return energy, total


class Hamiltonian:
    """H for one density. It acts in single precision, and in double too if that is the `precision`."""

    def __init__(self, problem: KohnSham, density: Field, precision: np.dtype) -> None:
        self.terms, self.precision = problem.terms, precision
        self.density_energy, self.potential = total_potential(self.terms, density)
        self._local, kinetic = (
            Multiplier(problem.smooth, self.potential.coefficients, precision),
            self.potential.kinetic,
        )
        self._kinetic = None if kinetic is None else Multiplier(problem.smooth, kinetic / 2, precision)

    def at(self, basis: Basis, spin: int, local: bool = True) -> Operator:
        """H for one k-point and spin. Without the `local` potential, what is left depends on k and needs no FFT."""
        operators = [found for term in self.terms if (found := term.operator(basis, spin, self.potential)) is not None]
        diagonal = sum((op.values for op in operators if isinstance(op, Diagonal)), 0 * basis.column_kinetic)
        actions = [op for op in operators if not isinstance(op, Diagonal)]

        def apply(orbitals: Orbitals, result: Orbitals) -> None:
            if local:
                self._local.apply(spin, orbitals, result, diagonal)
            else:
                result[:] = orbitals.times(basis.own_share(diagonal))
            if self._kinetic:
                for slope, component in zip(orbitals.gradient(), basis.vectors, strict=True):
                    result.add(self._kinetic.times(spin, slope).times(-1j * component))
            for action in actions:
                action(orbitals, result)

        return apply
