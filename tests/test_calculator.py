"""ASE's own tools on the calculator. They run on one rank, and again on two."""

import copy
import pickle

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.calculator import SCFError
from ase.calculators.fd import calculate_numerical_forces
from ase.constraints import FixAtoms
from ase.dft.bandgap import bandgap
from ase.dft.dos import DOS
from ase.mep import NEB
from ase.optimize import BFGS
from ase.spectrum.band_structure import calculate_band_structure
from ase.vibrations import Vibrations
from support import MAGNET, PSEUDOS, task

import pardft
from pardft import InputError, Pardft
from pardft.parallel.comm import Comm

SETTINGS = {"xc": "lda", "basis": {"cutoff": "7 Ha"}, "pseudopotentials": {"directory": PSEUDOS}}
FIXED = SETTINGS | {"occupations": {"smearing": "none"}, "kpoints": {"grid": (1, 1, 1)}}
ranks = pytest.mark.parametrize(
    "on", ["one rank", *[pytest.param("two ranks", marks=pytest.mark.mpi)] * (Comm.world().size == 2)]
)


@ranks
def test_an_optimiser_and_vibrations(on, common_path):
    atoms = Atoms("H2", [[0, 0, 0], [0, 0, 0.9]], cell=[4, 4, 5], pbc=True, calculator=Pardft(**FIXED))
    assert BFGS(atoms, logfile=None).run(fmax=0.005, steps=12)
    assert atoms.get_distance(0, 1) == pytest.approx(0.82, abs=0.05) and atoms.calc.get_number_of_iterations() < 4
    vibrations = Vibrations(atoms, name=common_path / "vibrations")
    vibrations.run()
    Comm.world().sum(0)
    energies = []
    for step in (0.01, -0.02, 0.01):
        atoms.positions[1, 2] += step
        energies.append(atoms.get_potential_energy())
    stiffness = (energies[0] + energies[1] - 2 * energies[2]) / 0.01**2
    assert vibrations.get_frequencies()[-1].real == pytest.approx(521.47 * np.sqrt(stiffness / 0.504), rel=0.01)


@ranks
def test_a_nudged_elastic_band_finds_the_saddle_between_two_atoms(on):
    def chain(z):
        atoms = Atoms(
            "H3", [[0, 0, 0], [0, 0, z], [0, 0, 2.6]], cell=[3.5, 3.5, 6], pbc=True, constraint=FixAtoms([0, 2])
        )
        atoms.calc = Pardft(charge=-1, **FIXED)
        return atoms

    images = [chain(z) for z in (0.9, 1.2, 1.7)]
    assert BFGS(NEB(images, climb=True, method="improvedtangent"), logfile=None).run(fmax=0.02, steps=12)
    assert images[1].positions[1, 2] == pytest.approx(1.3, abs=0.03)


def test_properties_are_those_of_the_command_line(tmp_path):
    structure, results = MAGNET["structure"], task(tmp_path, MAGNET)
    atoms = Atoms("AlH", structure["positions"], cell=structure["cell"], pbc=True, magmoms=structure["moments"])
    settings = {name: value for name, value in MAGNET.items() if name != "structure"}
    atoms.calc = calculator = Pardft(
        **settings, pseudopotentials={"directory": PSEUDOS}, log=tmp_path / "calculator.log"
    )
    assert atoms.get_potential_energy() == pytest.approx(results["energy"])
    assert atoms.get_potential_energy(force_consistent=True) == pytest.approx(results["free_energy"])
    assert atoms.get_stress(voigt=False) == pytest.approx(np.array(results["stress"]), abs=1e-6)
    assert calculator.get_eigenvalues(kpt=1, spin=1) == pytest.approx(results["eigenvalues"][1][1], abs=1e-4)
    assert calculator.get_fermi_level() == pytest.approx(results["fermi_level"], abs=1e-4)
    assert atoms.get_magnetic_moments().sum() == pytest.approx(atoms.get_magnetic_moment(), abs=0.05)
    assert "Free energy" in (tmp_path / "calculator.log").read_text()


@pytest.mark.filterwarnings("ignore:.*from the cutoff")
def test_the_symmetry_and_the_cell_may_change_between_calls():
    atoms = bulk("Si")
    atoms.calc = Pardft(**SETTINGS, kpoints={"grid": [2, 2, 2]}, occupations={"smearing": "none", "bands": 6})
    assert bandgap(atoms.calc if atoms.get_potential_energy() else None)[0] > 0.3
    atoms.positions[1] += [0.05, 0.02, 0]
    assert calculate_numerical_forces(atoms, 0.003, [1], [0])[0, 0] == pytest.approx(atoms.get_forces()[1, 0], abs=1e-3)
    atoms.set_cell(atoms.cell * 1.03, scale_atoms=True)
    assert atoms.get_potential_energy() == pytest.approx(
        Pardft(**atoms.calc.parameters).get_potential_energy(atoms), abs=1e-5
    )


@ranks
@pytest.mark.filterwarnings("ignore:.*from the cutoff", "error::FutureWarning")
def test_ase_s_densities_of_states_and_band_structures(on, common_path):
    atoms, log = bulk("Si"), common_path / "silicon.txt"
    atoms.calc = calc = Pardft(**SETTINGS, kpts={"size": (3, 3, 3), "gamma": True}, txt=log)
    atoms.get_potential_energy()
    points, at_gamma = calc.get_bz_k_points(), calc.get_eigenvalues(0)
    assert points == pytest.approx(np.indices((3,) * 3).reshape(3, -1).T / 3 - 1 / 3)
    assert np.bincount(calc.get_bz_to_ibz_map()) / 27 == pytest.approx(calc.get_k_point_weights())
    for width, share in ((0.05, 1), (0, 26 / 27)):  # ASE's tetrahedra leave out those in which a band is flat
        dos = DOS(calc, width, window=(-14, 0), npts=20000)
        assert np.trapezoid(dos.get_dos(), dos.get_energies()) == pytest.approx(8 * share, abs=0.05)
    assert calc.get_pseudo_density().mean() * atoms.get_volume() == pytest.approx(8)
    assert atoms.get_charges() == pytest.approx([0, 0], abs=0.1)

    bands = calculate_band_structure(atoms, atoms.cell.bandpath("GX", npoints=4))
    assert bands.energies[0, 0, :4] == pytest.approx(at_gamma[:4], abs=2e-3)
    assert bands.energies[0, -1, 0] == pytest.approx(bands.energies[0, -1, 1], abs=2e-3)
    assert calc.band_structure().get_labels()[2] == ["G", "X"]
    assert calc.get_number_of_iterations() < 3 and "Free energy" in Comm.world().decide(log.read_text)


def test_a_copy_keeps_the_results_and_goes_its_own_way():
    atoms = Atoms("H2", [[0, 0, 0], [0.8, 0, 0]], cell=[5, 4, 4], pbc=True, calculator=Pardft(**FIXED))
    energy, density = atoms.get_potential_energy(), atoms.calc.get_pseudo_density()
    assert np.unravel_index(density.argmax(), density.shape)[1:] == (0, 0) and density[2, 0, 0] > density[0, 0, 2]
    for twin in (pickle.loads(pickle.dumps(atoms)), copy.deepcopy(atoms)):
        assert twin.calc.results["energy"] == twin.get_potential_energy() == energy
        assert twin.calc.get_pseudo_density() == pytest.approx(density, abs=1e-3)
        twin.positions[1, 0] = 1.0
        assert twin.get_potential_energy() > energy + 0.1 and atoms.calc.results["energy"] == energy


def test_kpts_is_monkhorst_and_pack_s_grid():
    atoms = Atoms(
        "H2", [[0, 0, 0], [0.8, 0, 0]], cell=[3, 3, 3], pbc=True, calculator=Pardft(**SETTINGS, kpts=(2, 1, 1))
    )
    atoms.get_potential_energy()
    assert atoms.calc.get_bz_k_points().tolist() == [[-0.25, 0, 0], [0.25, 0, 0]]


@pytest.mark.mpi(min_size=2)
def test_each_communicator_has_its_own_molecule():
    world = Comm.world()
    group = world.split(world.rank % 2, world.rank)
    atoms = Atoms("H2", [[0, 0, 0], [0, 0, 0.7 + 0.2 * (world.rank % 2)]], cell=[4, 4, 4], pbc=True)
    energies = world.gather(Pardft(comm=group.mpi, **FIXED).get_potential_energy(atoms))
    assert energies[world.rank] == pytest.approx(Pardft(comm=Comm().mpi, **FIXED).get_potential_energy(atoms), abs=1e-6)
    assert abs(energies[0] - energies[1]) > 0.05


def test_faults_are_exceptions():
    with pytest.raises(InputError, match="did you mean 'cutoff'"):
        Pardft(basis={"cutof": 300})
    with pytest.raises(SCFError) as caught:
        Pardft(scf={"max_iterations": 1}, **FIXED).get_potential_energy(bulk("Si"))
    assert isinstance(caught.value, pardft.NotConverged)
    assert all(getattr(pardft, name) for name in pardft.__all__)
