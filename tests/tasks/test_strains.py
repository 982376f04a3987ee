"""Elastic constants, equations of state that relax, and dynamics at constant pressure."""

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from ase.calculators.emt import EMT
from support import FCC, SILICON, cut_off, some_layouts, task

from pardft import InputError
from pardft.analysis.elasticity import Moduli, fitted_constants, needed_strains
from pardft.crystal.structure import Structure
from pardft.crystal.symmetry import find_symmetry
from pardft.parallel.comm import Comm
from pardft.tasks.barostat import Barostat

GPA = 160.21766
DIAMOND = SILICON | {
    "structure": SILICON["structure"] | {"fractional_positions": [[0, 0, 0], [0.25] * 3]},
    "xc": "lda",
}
HEXAGONAL = [[3, 0, 0], [-1.5, 1.5 * 3**0.5, 0], [0, 0, 5]]


def test_elastic_constants_are_second_differences_of_the_energy(tmp_path):
    """A shear also changes the volume, in second order, and so does work against the pressure."""
    table, step = DIAMOND | {"basis": {"cutoff": "20 Ha"}}, 0.03
    results = task(tmp_path, table, task="elastic", elastic__step=step)
    found, volume = results["elastic"], abs(np.linalg.det(FCC))

    def energy(strain, **changes):
        changes |= {"structure__cell": (FCC @ (np.eye(3) + strain)).tolist(), "basis__fft_grid": results["fft_grid"]}
        return task(tmp_path / "strained", table, **changes)["free_energy"] * GPA / volume

    at_rest, pressure, stretch = energy(0 * np.eye(3)), -found["stress"][0][0], np.diag([step, 0, 0])
    shear = step / 2 * np.array([[0, 1, 0], [1, 0, 0], [0, 0, 0]])
    c11 = (energy(stretch) + energy(-stretch) - 2 * at_rest) / step**2
    clamped, relaxed = (
        2 * (energy(shear, **changes) - at_rest) / step**2 - pressure / 2
        for changes in ({}, {"task": "relax", "relax__force": 0.002})
    )
    assert found["constants"][0][0] == pytest.approx(c11, rel=0.01)
    assert found["clamped_constants"][5][5] == pytest.approx(clamped, rel=0.01)
    assert found["constants"][5][5] == pytest.approx(relaxed, rel=0.01) and relaxed < 0.9 * clamped


@pytest.mark.parametrize(("cell", "count"), [(FCC, 2), (HEXAGONAL, 3), (np.diag([3, 4, 5]), 6)])
def test_symmetry_gives_the_whole_tensor_from_a_few_strains(cell, count):
    structure = Structure(np.array(cell, float), ("X",), np.zeros((1, 3)))
    operations = find_symmetry(structure, np.zeros(1), 1e-5).spatial_operations()
    rotations = np.array([operation.cartesian(structure) for operation in operations])
    bonds = (np.array([[1, 0, 0], [1, 1, 0], [0, 1, 2]]) @ structure.cell @ rotations).reshape(-1, 3)
    strains = needed_strains(structure, rotations)
    slopes = np.einsum("ia,ib,ic,id,scd->sab", bonds, bonds, bonds, bonds, strains)  # of springs
    x, y, z = bonds.T
    mandel = np.array([x * x, y * y, z * z, *(2**0.5 * np.array([y * z, x * z, x * y]))])
    assert len(strains) == count
    assert fitted_constants(structure, rotations, strains, slopes) == pytest.approx(mandel @ mandel.T, abs=1e-6)


def test_the_moduli_of_a_cubic_crystal():
    c11, c12, c44, constants = 168, 121, 75, np.zeros((6, 6))
    constants[:3, :3] = c12
    np.fill_diagonal(constants, [c11] * 3 + [2 * c44] * 3)
    moduli = Moduli.of(Structure(np.eye(3), ("X",), np.zeros((1, 3))), constants)
    reuss, voigt = 5 * (c11 - c12) * c44 / (4 * c44 + 3 * (c11 - c12)), (c11 - c12 + 3 * c44) / 5
    bulk, shear = (c11 + 2 * c12) / 3, (reuss + voigt) / 2
    assert (moduli.bulk_modulus, *moduli.shear_bounds) == pytest.approx((bulk, reuss, voigt))
    assert moduli.youngs_modulus == pytest.approx(9 * bulk * shear / (3 * bulk + shear))
    assert moduli.poisson_ratio == pytest.approx((3 * bulk - 2 * shear) / (6 * bulk + 2 * shear))


@pytest.mark.mpi
@pytest.mark.parametrize("layout", some_layouts(), ids=str)
def test_elastic_constants_go_on_within_a_relaxation(layout, common_path):
    world, table = Comm.world(), DIAMOND | {"task": "elastic", "basis": {"cutoff": "3 Ha"}, "relax": {"force": 0.01}}
    whole = world.decide(lambda: task(common_path / "whole", table))["elastic"]
    cut_off(
        common_path,
        table,
        lambda job: job.where.startswith("strain 3") and job.progress.descent.frames is not None,
        world,
        layout,
    )
    cut = task(common_path, table, world, restart=True)["elastic"]
    assert np.array(cut["constants"]) == pytest.approx(np.array(whole["constants"]), abs=0.2)


def test_an_equation_of_state_relaxes_the_atoms_and_says_when_it_should(tmp_path):
    scan = {"task": "eos", "eos": {"volumes": [0.94, 1.02, 1.1, 1.18]}}
    moved = SILICON | scan | {"xc": "lda", "relax": {"force": 0.01}}
    cut_off(tmp_path, moved, lambda job: len(job.progress.points) == 2, eos__relax="atoms")
    relaxed, ideal = task(tmp_path, moved, restart=True, eos__relax="atoms"), task(tmp_path / "ideal", DIAMOND | scan)
    assert relaxed["eos"]["free_energies_per_atom"] == pytest.approx(ideal["eos"]["free_energies_per_atom"], abs=2e-3)
    assert not any("eos.relax" in warning for results in (relaxed, ideal) for warning in results["warnings"])
    assert any("eos.relax" in warning for warning in task(tmp_path / "as given", moved)["warnings"])


@pytest.mark.mpi
@pytest.mark.parametrize("layout", some_layouts(), ids=str)
def test_a_cell_under_pressure_shrinks_with_its_enthalpy_conserved_through_a_restart(layout, common_path):
    keys = {"steps": 6, "time_step": 2, "pressure": 30, "barostat_time": 150, "temperature": 300, "strain": "all"}
    world, table = Comm.world(), SILICON | {"task": "md", "xc": "lda", "md": keys, "basis": {"cutoff": "4 Ha"}}
    cut_off(common_path, table, lambda job: job.stage == 3, world, layout)
    md = task(common_path, table, world, restart=True)["md"]
    assert md["volumes"][-1] < 0.985 * md["volumes"][0] and md["pressures"][-1] > md["pressures"][0] + 1
    assert np.ptp(md["conserved_energies"]) < 0.01 * 30 / GPA * np.ptp(md["volumes"])


def test_the_barostat_samples_an_ideal_gas_at_its_pressure():
    """Without the motion of the centre of mass, ⟨PV⟩ = NkT."""

    class Gas(Atoms):
        def get_forces(self):
            return np.zeros((3, 3))

        def get_stress(self, **_):
            return np.zeros((3, 3))

        def get_number_of_degrees_of_freedom(self):
            return 6

    atoms, random, volumes = Gas("H3", cell=np.eye(3), masses=[1] * 3), np.random.default_rng(1), []
    barostat = Barostat(2.0, 10.0, np.outer(np.eye(3), np.eye(3)) / 3, np.zeros((3, 3)))
    for _ in range(1500):
        momenta = random.normal(size=(3, 3))
        atoms.set_momenta(momenta - momenta.mean(axis=0))
        barostat.thermalize(0.8, 1.0, random)
        barostat.step(atoms, 0.5, atoms.get_forces(), atoms.get_stress())
        volumes.append(atoms.get_volume())
    assert 2.0 * np.mean(volumes) == pytest.approx(3, rel=0.12)


def test_the_barostat_is_of_second_order():
    def drift(steps):
        atoms = bulk("Cu", cubic=True)
        atoms.calc, atoms.positions[0], energies = EMT(), 0.1, []
        barostat = Barostat(
            5 * units.GPa, 2000.0, (np.eye(9) + np.eye(9)[np.arange(9).reshape(3, 3).T.ravel()]) / 2, np.zeros((3, 3))
        )
        for _ in range(steps):
            barostat.step(atoms, 40 * units.fs / steps, atoms.get_forces(), atoms.get_stress(voigt=False))
            energies.append(atoms.get_total_energy() + barostat.energy(atoms))
        return np.ptp(energies[steps // 8 - 1 :])

    assert drift(8) / drift(16) == pytest.approx(4, rel=0.2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"task": "elastic", "structure__periodic": [True, False, False]}, "a molecule or a wire"),
        ({"task": "elastic", "elastic__step": 1}, "between 0.0001 and 0.05"),
        ({"task": "md", "md__pressure": 0, "md__barostat_time": 10}, "at least 40 time steps"),
    ],
)
def test_impossible_strains_are_refused(changes, message, tmp_path):
    with pytest.raises(InputError, match=message):
        task(tmp_path, SILICON, **changes)
