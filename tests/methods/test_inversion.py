"""Real arithmetic about a centre of inversion gives the states that complex arithmetic does."""

import numpy as np
import pytest
from support import SILICON, Case, some_layouts, source_of

from pardft.linalg.vectors import SINGLE
from pardft.methods.grid import real_hamiltonian
from pardft.methods.grid.guess import atomic_orbitals
from pardft.methods.grid.hamiltonian import Hamiltonian
from pardft.parallel.comm import Comm
from pardft.pseudo.library import PAW, Request, library_file

# Its centre is between the atoms and away from the origin, and it has no other symmetry.
PAIR = {"structure__fractional_positions": [[0.1, 0.2, 0.4], [0.4, 0.4, 0.6]], "kpoints__points": [[0.1, 0.27, -0.35]]}
PAIR |= {"symmetry__complete_kpoints": False, "basis__fft_grid": [20, 20, 20]}


def compare(is_paw, world=None, layout=None, **changes):
    source = source_of(SILICON, **(PAIR | changes))
    if is_paw:
        source.pseudo_files["Si"] = "Si", Comm.world().decide(lambda: library_file(Request("Si", 3, PAW, "pbe")))
        source.set("basis.density_cutoff", "20 Ha")
    case = Case(source, world, layout)
    centre, whole = (
        case.space.symmetry.centre_of_inversion,
        Hamiltonian(case.space, case.problem.terms, case.state.density, SINGLE),
    )
    assert centre.any()
    for basis in case.space.bases.values():
        hamiltonian, guess = whole.at(basis, 0), atomic_orbitals(basis, case.problem.system.species, 8)
        plain, real = (
            real_hamiltonian.lowest_states(hamiltonian, guess.copy(), np.full(6, 1e-9), c) for c in (None, centre)
        )
        assert real.levels == pytest.approx(plain.levels, abs=3e-6)
        residuals = hamiltonian.times(real.vectors, real.levels)
        assert residuals.products(residuals).max() < 1e-7
        assert hamiltonian.inner(real.vectors, real.vectors) == pytest.approx(np.eye(6), abs=1e-5)


@pytest.mark.parametrize("largest_matrix", [0, 1500])
@pytest.mark.parametrize("is_paw", [False, True])
def test_with_transforms_and_with_a_matrix(is_paw, largest_matrix, monkeypatch):
    monkeypatch.setattr(real_hamiltonian, "LARGEST_MATRIX", largest_matrix)
    compare(is_paw, hubbard__u={"Si": 2})


@pytest.mark.mpi
@pytest.mark.parametrize("layout", some_layouts(), ids=str)
def test_on_all_ranks(layout):
    compare(True, Comm.world(), layout)
