"""Real arithmetic about a centre of inversion gives the states that complex arithmetic does."""

import numpy as np
import pytest
from support import FCC, SILICON, Case, some_layouts, source_of

from pardft.linalg.vectors import SINGLE
from pardft.methods.grid import real_hamiltonian
from pardft.methods.grid.guess import atomic_orbitals
from pardft.methods.grid.hamiltonian import Hamiltonian
from pardft.parallel.comm import Comm
from pardft.pseudo.library import PAW, Request, library_file
from pardft.spaces.planewave.inversion import paired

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
    found = {}
    for channel, basis in case.space.bases.items():
        hamiltonian, guess = whole.at(basis, 0), atomic_orbitals(basis, case.problem.system.species, 8)
        plain, real = (
            real_hamiltonian.lowest_states(hamiltonian, guess.copy(), np.full(6, 1e-9), c) for c in (None, centre)
        )
        assert real.levels == pytest.approx(plain.levels, abs=3e-6)
        residuals = hamiltonian.times(real.vectors, real.levels)
        assert residuals.products(residuals).max() < 1e-7
        assert hamiltonian.inner(real.vectors, real.vectors) == pytest.approx(np.eye(6), abs=1e-5)
        found[channel] = plain.vectors, real.vectors

    # Four of the real orbitals go through the transforms in pairs.
    weights = np.array([[2, 2, 2, 2, 2, 0.3], [0, 0, 0, 0, 0, 1]])[:, None, None]
    plain, real = (case.space.squares({c: both[i] for c, both in found.items()}, weights) for i in (0, 1))
    assert all(len(paired(both[1], weights[:, 0, 0], centre)[0]) == 4 for both in found.values())
    assert all(len(paired(both[0], weights[:, 0, 0], centre)[0]) == 6 for both in found.values())
    for theirs, ours in zip(plain, real, strict=True):
        assert ours.coefficients == pytest.approx(theirs.coefficients, abs=2e-6)


@pytest.mark.parametrize(("largest_matrix", "compiled_bands"), [(0, 6), (1500, 6), (1500, 0)])
@pytest.mark.parametrize("is_paw", [False, True])
def test_with_transforms_and_with_a_matrix(is_paw, largest_matrix, compiled_bands, monkeypatch):
    monkeypatch.setattr("pardft.solvers.compiled.MOST_BANDS", compiled_bands)
    monkeypatch.setattr(real_hamiltonian, "LARGEST_MATRIX", largest_matrix)
    compare(is_paw, hubbard__u={"Si": 2})


def test_it_stays_hermitian_with_an_atom_that_misses_its_place_within_the_tolerance(monkeypatch):
    monkeypatch.setattr(real_hamiltonian, "LARGEST_MATRIX", 0)
    keys = PAIR | {"structure__fractional_positions": [[0.1, 0.2, 0.4], [0.4, 0.4, 0.600008]]}
    case = Case(source_of(SILICON, **keys))
    (basis,) = case.space.bases.values()
    whole = Hamiltonian(case.space, case.problem.terms, case.state.density, SINGLE)
    real = real_hamiltonian.RealHamiltonian(whole.at(basis, 0), case.space.centre_of_inversion)
    x = real.basis.closest(atomic_orbitals(basis, case.problem.system.species, 8).astype(SINGLE))
    real.apply(x, hx := x.empty_like(), x)
    assert x.inner(hx) == pytest.approx(x.inner(hx).T, abs=3e-7)
    assert case.iterate(25).state.converged


@pytest.mark.parametrize("side", [5.0, 5.43, 5.9, 6.4])
def test_mixing_keeps_the_glide_planes_that_its_coarse_grid_lacks(side):
    cell = (np.array(FCC) * side / 5.43).tolist()
    keys = {"structure__cell": cell, "structure__fractional_positions": [[0, 0, 0], [0.25] * 3]}
    case = Case(source_of(SILICON, **keys)).iterate(2)
    mixed = case.state.density.field
    assert len(case.space.symmetry) == 48
    assert case.space.symmetric(mixed).coefficients == pytest.approx(mixed.coefficients, abs=1e-9)


@pytest.mark.mpi
@pytest.mark.parametrize("layout", some_layouts(), ids=str)
def test_on_all_ranks(layout):
    compare(True, Comm.world(), layout)
