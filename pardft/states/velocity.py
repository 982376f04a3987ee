"""The velocity operator i[H, r], which is the derivative of H by k."""

from collections.abc import Iterator
from math import pi

from pardft.arrays import Array
from pardft.linalg.vectors import DOUBLE
from pardft.methods.grid.hamiltonian import Hamiltonian
from pardft.spaces.planewave.orbitals import Orbitals

_STEP = 1e-4  # 1/bohr; the error is its square, and rounding in double precision is far below that


def velocities(hamiltonian: Hamiltonian, orbitals: Orbitals, spin: int) -> Iterator[Orbitals]:
    """Times the orbitals, along x, y and z. Central differences on the same Miller indices cover all nonlocal terms."""
    basis, values = orbitals.basis, orbitals.astype(DOUBLE).coefficients

    def applied_at(k: Array) -> Array:
        shifted = basis.moved(basis.structure, k)
        return hamiltonian.at(shifted, spin).without_local_potential(Orbitals(shifted, values)).coefficients

    for step in _STEP * basis.structure.cell.T / (2 * pi):
        yield Orbitals(basis, (applied_at(basis.k + step) - applied_at(basis.k - step)) / (2 * _STEP))
