"""Where the spins of spinors point."""

import numpy as np

from pardft.arrays import Array
from pardft.maths.degeneracy import averaging
from pardft.maths.pauli import PAULI, XYZ
from pardft.methods.grid.system import System
from pardft.spaces.orbitals import Orbitals
from pardft.spaces.projectors import spin_in_rows

_DEGENERATE = 1e-5  # hartree


def spin_expectations(system: System, orbitals: Orbitals, levels: Array) -> Array:
    """⟨σ⟩ (bands, 3). Collective over the pool.

    Degenerate states could be mixed at will, so they get their mean: zero for a Kramers pair.
    """
    rows = orbitals.coefficients.reshape(len(orbitals), 2, len(orbitals.basis.scalar))
    products = orbitals.basis.comm.sum(rows.conj() @ rows.mT).astype(complex)  # (bands, spin, spin)
    if system.model.is_augmented:
        projectors = system.projectors(orbitals.basis)
        for label, table in projectors.by_species(projectors.project(orbitals)).items():
            forms = system.species[label]
            acting = (forms.acting_part @ spin_in_rows(table)).reshape(len(table), -1, 2, len(orbitals))
            products += np.einsum("aisb,ij,ajtb->bst", acting.conj(), forms.overlap, acting, optimize=True)
    spins = np.einsum("ast,bst->ba", PAULI[1:][XYZ], products).real
    return averaging(levels, _DEGENERATE) @ spins
