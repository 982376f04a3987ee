"""The Kohn-Sham Hamiltonian, as something that acts on orbitals."""

from collections.abc import Callable, Sequence

import numpy as np

from pardft.planewave.basis import Basis
from pardft.planewave.field import Field, sum_and_difference
from pardft.planewave.orbitals import SINGLE, Orbitals
from pardft.scf.problem import KohnSham
from pardft.terms.term import Diagonal, Term

# Called with orbitals and a result, it writes H times the orbitals to the result.
Operator = Callable[[Orbitals, Orbitals], None]


def total_potential(terms: Sequence[Term], density: Field) -> tuple[float, Field]:
    """The energy of all terms as far as it needs no orbitals, and the sum of their local potentials."""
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
        grid = problem.smooth
        self._slabs = []
        for coefficients in sum_and_difference(self.potential.coefficients[:, grid.in_parent]):
            values = grid.to_real(coefficients / np.prod(grid.shape))
            slab = grid.to_slab(values.astype(np.finfo(precision).dtype, copy=False))
            self._slabs.append({precision: slab, SINGLE: slab.astype(np.float32, copy=False)})

    def at(self, basis: Basis, spin: int) -> Operator:
        """H for one k-point and spin."""
        operators = [operator for term in self.terms if (operator := term.operator(basis)) is not None]
        diagonal = sum((op.values for op in operators if isinstance(op, Diagonal)), 0 * basis.column_kinetic)
        local = {precision: (diagonal.astype(slab.dtype), slab) for precision, slab in self._slabs[spin].items()}
        actions = [op for op in operators if not isinstance(op, Diagonal)]

        def apply(orbitals: Orbitals, result: Orbitals) -> None:
            basis.transform.apply(*local[orbitals.precision], orbitals.coefficients, result.coefficients)
            for action in actions:
                action(orbitals, result)

        return apply
