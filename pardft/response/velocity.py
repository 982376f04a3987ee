"""The velocity operator i[H, r], which is the derivative of H by k."""

from collections.abc import Iterator
from math import pi

from pardft.planewave.orbitals import DOUBLE, Orbitals
from pardft.scf.hamiltonian import Hamiltonian

_STEP = 1e-4  # 1/bohr


def velocities(hamiltonian: Hamiltonian, orbitals: Orbitals, spin: int) -> Iterator[Orbitals]:
    """Times the orbitals, along x, y and z. Central differences on the same Miller indices cover all nonlocal terms."""
    basis, values = orbitals.basis, orbitals.astype(DOUBLE).coefficients
    for step in _STEP * basis.structure.cell.T / (2 * pi):
        sides = []
        for shifted in (basis.moved(basis.structure, basis.k + step), basis.moved(basis.structure, basis.k - step)):
            sides.append(Orbitals.empty(shifted, len(values), DOUBLE))
            hamiltonian.at(shifted, spin, local=False)(Orbitals(shifted, values), sides[-1])
        yield Orbitals(basis, (sides[0].coefficients - sides[1].coefficients) / (2 * _STEP))
