"""Ground states of spinors, against exact limits and other codes. `bench/spinors.py` prints the values of those."""

import math

import numpy as np
import pytest
from support import BISMUTH, CHAIN, SILICON, TRIANGLE, Case, converge, layouts, solve, source_of

from pardft.linalg.vectors import DOUBLE
from pardft.maths.harmonics import rotation_matrix
from pardft.maths.pauli import PAULI, XYZ, ZXY, projector_on, spin_orbit_product, spin_rotation
from pardft.methods.grid.hamiltonian import Hamiltonian
from pardft.parallel.comm import Comm
from pardft.pseudo.library import PAW, Request, library_file
from pardft.spaces.planewave.transfer import transferred

SKEW = np.array([0.36, -0.48, 0.8])
ROTATION = np.linalg.qr(np.random.default_rng(3).normal(size=(3, 3)))[0]
ANTIFERROMAGNET = {  # a translation turns its moments round
    "structure__cell": [[4.6, 0, 0], [0, 4.6, 0], [0, 0, 9.2]],
    "structure__species": ["Bi", "Bi"],
    "structure__positions": [[0, 0, 0], [0, 0, 4.6]],
    "structure__moments": [[3, 0, 0], [-3, 0, 0]],
    "basis__cutoff": "2 Ha",
    "hubbard__u": {"Bi": 3},
    "kpoints__grid": [1, 1, 2],
    "spin__orbit": True,
}


@pytest.mark.parametrize("rotation", [ROTATION, -ROTATION, np.diag([1.0, -1, -1])])
def test_spins_turn_as_axial_vectors_and_leave_their_coupling_alone(rotation):
    spins = spin_rotation(rotation)
    turned = rotation @ SKEW * np.linalg.det(rotation)
    assert spins @ np.tensordot(SKEW[ZXY], PAULI[1:], 1) @ spins.conj().T == pytest.approx(
        np.tensordot(turned[ZXY], PAULI[1:], 1)
    )
    for l in range(1, 4):
        both, product = np.kron(rotation_matrix(l, rotation), spins), spin_orbit_product(l)
        assert both @ product == pytest.approx(product @ both)
        assert np.linalg.eigvalsh(product) == pytest.approx([-(l + 1) / 2] * 2 * l + [l / 2] * (2 * l + 2))
        assert product @ projector_on(l, l + 0.5) == pytest.approx(l / 2 * projector_on(l, l + 0.5))


@pytest.mark.parametrize("is_paw", [False, True])
def test_a_turned_ferromagnet_has_the_collinear_energy(is_paw):
    def solved(**changes):
        hydrogen = {
            "cell": np.diag([3.1, 3.2, 3.3]).tolist(),
            "species": ["H"],
            "positions": [[0, 0, 0]],
            "moments": [0.8],
        }
        keys = {"structure": hydrogen, "basis__cutoff": "6 Ha", "kpoints__grid": [2, 2, 2], "occupations__width": 1.7}
        source = source_of(CHAIN, xc="pbe", **keys, **changes)
        if is_paw:
            source.pseudo_files["H"] = "H", library_file(Request("H", 3, PAW, "pbe"))
            source.set("basis.density_cutoff", "30 Ha")
        return converge(Case(source), 1e-12)

    collinear, turned = solved(), solved(spin__noncollinear=True, spin__axis=SKEW.tolist())
    assert turned.energy == pytest.approx(collinear.energy, abs=1e-9)
    assert turned.stress == pytest.approx(collinear.stress, abs=1e-8)
    assert 0.3 < collinear.found.moments.total < 0.9, collinear.found.moments.total
    assert turned.found.moments.vector == pytest.approx(collinear.found.moments.total * SKEW, abs=5e-3)
    assert turned.found.moments.of_atoms[0] == pytest.approx(turned.found.moments.vector, abs=0.01)


def test_spinors_without_coupling_or_moments_are_pairs_of_orbitals():
    scalar, spinors = solve(SILICON), solve(SILICON, spin__noncollinear=True)
    assert spinors.energy == pytest.approx(scalar.energy, abs=1e-10)
    assert spinors.solution.levels == pytest.approx(scalar.solution.levels.repeat(2, axis=2), abs=1e-6)


def test_bismuth_against_abinit_and_kramers_pairs():
    points, smeared = (
        {"points": [[0, 0, 0], [0.25, 0.5, 0], [0.1, 0.2, 0.3]], "weights": [1, 1, 0]},
        {"width": "0.02 Ha"},
    )
    run = solve(BISMUTH, kpoints=points, occupations=smeared, symmetry__enabled=False)
    at_gamma, _, elsewhere = run.solution.levels[0, :, :8]
    assert at_gamma[::2] == pytest.approx(at_gamma[1::2], abs=1e-9)
    assert (elsewhere[1::2] - elsewhere[::2]).max() > 1e-3  # without a centre of inversion
    assert run.energy == pytest.approx(-7.3316754, abs=3e-6)  # in which aluminium has no coupling either


SYSTEMS = {
    "bismuth": (BISMUTH, {"hubbard__u": {"Bi": 2}}),
    "triangle": (TRIANGLE, {"kpoints__grid": [1, 1, 3], "basis__cutoff": "3 Ha"}),
    "ferromagnet": (CHAIN, {"spin__orbit": True, "hubbard__u": {"Bi": 1}, "spin__axis": [1, 0, 0]}),
    "antiferromagnet": (CHAIN, ANTIFERROMAGNET),
}


def assert_alike(run, reference):
    assert run.energy == pytest.approx(reference.energy, abs=1e-9)
    assert np.abs(run.forces - reference.forces).max() < 3e-6
    assert np.abs(run.stress - reference.stress).max() < 3e-8
    if run.found.moments:
        assert run.found.moments.absolute > 0.5
        assert run.found.moments.of_atoms == pytest.approx(reference.found.moments.of_atoms, abs=2e-3)


@pytest.mark.parametrize("name", SYSTEMS)
def test_symmetry_changes_nothing_and_maps_states_onto_states(name):
    table, changes = SYSTEMS[name]
    run = solve(table, tolerance=1e-12, **changes)
    plain = solve(table, tolerance=1e-12, symmetry={"enabled": False, "complete_kpoints": True}, **changes)
    assert_alike(run, plain)
    symmetry, (channel, orbitals) = run.space.symmetry, list(run.solution.orbitals.items())[-1]
    assert len(symmetry) >= 6 and symmetry.has_time_reversal == (name == "bismuth")
    hamiltonian = Hamiltonian(run.space, run.problem.terms, run.state.density, DOUBLE)
    for operation in symmetry.operations():
        image = transferred(orbitals[:2], run.space.basis_at(operation.on_k(orbitals.basis.k)), operation)
        residuals = hamiltonian.at(image.basis, 0).times(image, run.solution.levels[channel][:2])
        assert residuals.products(residuals).max() < 1e-10


@pytest.mark.mpi
@pytest.mark.parametrize("layout", layouts(), ids=str)
def test_on_every_layout(layout):
    table, changes = SYSTEMS["ferromagnet"]
    run = Case(source_of(table, **changes), Comm.world(), layout).iterate(3)
    alone = Case(source_of(table, **changes)).iterate(3)
    assert run.state.free_energy == pytest.approx(alone.state.free_energy, abs=2e-5)
    assert run.state.density.field.integrals() == pytest.approx(alone.state.density.field.integrals(), abs=2e-3)


def test_held_moments_keep_their_directions_with_fields_that_are_the_energys_slope():
    def held(angle):
        moments = [[0, 0, 1], [math.sin(angle), 0, math.cos(angle)]]
        pair = {"cell": [[3.4, 0, 0], [0, 3.4, 0], [0, 0, 6.4]], "species": ["H", "H"], "moments": moments}
        return solve(
            TRIANGLE,
            tolerance=1e-11,
            structure=pair | {"positions": [[0, 0, 0], [0, 0, 2.8]]},
            spin__hold_directions=True,
        )

    before, run, after = map(held, (1.9, 2.0, 2.1))
    moments, fields = run.found.moments.of_atoms, run.found.density.matrices("holding_fields")[XYZ].T
    assert moments / np.linalg.norm(moments, axis=1)[:, None] == pytest.approx(run.plan.model.moments, abs=1e-4)
    torque = -np.cross(moments[1], fields[1])[1]
    assert (after.energy - before.energy) / 0.2 == pytest.approx(torque, rel=0.01) and torque < -1e-4
