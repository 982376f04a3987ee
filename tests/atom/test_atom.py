"""The all-electron atom against exact and published values.

"Primer" is Fiolhais, Nogueira and Marques (eds.), A Primer in Density Functional Theory (2003).
"""

import json

import numpy as np
import pytest
from support import assert_one_message, pardft

from pardft.atom.configuration import atomic_number, format_configuration, ground_state, ionized, parse_configuration
from pardft.atom.radial import RadialEquation
from pardft.atom.scf import fine_mesh, solve_atom
from pardft.errors import InputError
from pardft.units import LIGHT_SPEED
from pardft.xc.catalogue import functional


def atom(element, xc, shells=None, charge=0, **options):
    number = atomic_number(element)
    shells = ionized(parse_configuration(shells) if shells else ground_state(number), charge)
    return solve_atom(number, shells, functional(xc), **options)


def highest(found):
    return max(wave.energy for wave in found.waves.values())


@pytest.mark.parametrize(("n", "l", "kappa"), [(1, 0, -1), (2, 1, 1), (2, 1, -2), (5, 3, 3), (7, 0, -1)])
def test_one_electron_uranium(n, l, kappa):
    mesh, z = fine_mesh(92), 92 / LIGHT_SPEED
    assert RadialEquation(mesh, -92 / mesh.r, l).bound_state(n - l - 1, -1).energy == pytest.approx(
        -4232 / n**2, abs=1e-7
    )
    exact = LIGHT_SPEED**2 * ((1 + (z / (n - abs(kappa) + np.sqrt(kappa**2 - z**2))) ** 2) ** -0.5 - 1)
    assert RadialEquation(mesh, -92 / mesh.r, l, kappa=kappa).bound_state(n - l - 1, -1).energy == pytest.approx(
        exact, abs=1e-7
    )
    if l == 0:  # where spin-orbit coupling has nothing to act on
        assert RadialEquation(mesh, -92 / mesh.r, l, True).bound_state(n - 1, -1).energy == pytest.approx(
            exact, abs=1e-7
        )


@pytest.mark.parametrize("element", ["H", "C", "Cr", "Pd", "Gd", "U"])
@pytest.mark.parametrize(("name", "relativity"), [("atoms-lda", "none"), ("atoms-dirac-lda", "dirac")])
def test_reference_atoms(element, name, relativity, shared):
    reference = json.loads((shared / "reference" / f"{name}.json").read_text())[element]
    found = atom(element, "lda-vwn", relativity=relativity)
    assert found.energy == pytest.approx(reference["energy"], abs=1e-6)
    assert sorted(wave.energy for wave in found.waves.values()) == pytest.approx(reference["eigenvalues"], abs=1e-6)


def test_published_total_energies():
    assert atom("C", "lda-vwn", spin=True).energy == pytest.approx(-37.470031, abs=1e-6)  # NIST
    assert atom("He", "lda-pz").energy == pytest.approx(-2.834289, abs=1e-6)


@pytest.mark.parametrize(
    ("element", "relativity", "expected"),
    [  # Primer, table 6.1
        ("H", "none", [0.479, 0.269, 0.500, 0.279]),
        ("Ar", "none", [0.586, 0.382, 0.581, 0.378]),
        ("Hg", "none", [0.325, 0.205, 0.311, 0.194]),
        ("Hg", "dirac", [None, 0.261, None, 0.249]),
    ],
)
def test_ionisation_potentials(element, relativity, expected):
    for xc, difference, level in zip(("lda-pz", "pbe"), expected[::2], expected[1::2], strict=True):
        neutral = atom(element, xc, relativity=relativity, spin=relativity == "none")
        assert -highest(neutral) == pytest.approx(level, abs=0.002)
        if difference:
            ion = 0 if element == "H" else atom(element, xc, charge=1, spin=True).energy
            assert ion - neutral.energy == pytest.approx(difference, abs=0.002)


@pytest.mark.parametrize(
    ("element", "opm", "kli", "lda"),
    [  # Primer, table 2.2, in millihartree
        ("He", -2861.7, 0.0, 138.0), ("Be", -14572.4, 0.1, 349.1), ("Ne", -128545.4, 0.6, 1054.7),
        ("Mg", -199611.6, 0.9, 1362.8), ("Ar", -526812.2, 1.7, 2294.8), ("Zn", -1777834.4, 3.7, 3924.5),
        ("Kr", -2752042.9, 3.2, 5176.8),
    ],
)  # fmt: skip
def test_exchange_only(element, opm, kli, lda):
    energies = [1000 * atom(element, xc).energy for xc in ("opm", "kli", "lda-x")]
    assert [energies[0], energies[1] - energies[0], energies[2] - energies[0]] == pytest.approx(
        [opm, kli, lda], abs=0.2
    )


def test_exact_exchange_has_no_self_interaction():
    found = atom("H", "opm", spin=True)
    assert found.energy == pytest.approx(-0.5, abs=1e-8) and highest(found) == pytest.approx(-0.5, abs=1e-7)


@pytest.mark.parametrize(
    ("element", "shells", "expected"),
    [
        ("C", None, -0.0439),
        ("Si", None, -0.0244),
        ("Na", None, -0.0075),
        ("Ni", "[Ar] 3d9 4s1", -0.0182),
        ("Cu", None, -0.0074),
    ],
)
def test_spin_polarisation_energies(element, shells, expected):
    """te Velde and Baerends, Phys. Rev. B 44, 7888 (1991)."""
    energies = [atom(element, "lda-vwn", shells, spin=spin).energy for spin in (True, False)]
    assert energies[0] - energies[1] == pytest.approx(expected, abs=5e-4)


@pytest.mark.parametrize(("xc", "relativity"), [("pbe", "none"), ("blyp", "none"), ("pbesol", "dirac")])
def test_the_level_is_the_slope_of_the_energy_by_its_occupation(xc, relativity):
    more, fewer = (atom("Mg", xc, f"[Ne] 3s{count}", relativity=relativity) for count in (1.51, 1.49))
    assert (more.energy - fewer.energy) / 0.02 == pytest.approx((highest(more) + highest(fewer)) / 2, abs=3e-6)


def test_configurations():
    assert format_configuration(parse_configuration("[He]2S2 2p2,1.5")) == "1s2 2s2 2p2,1.5"
    assert format_configuration(ionized(ground_state(26), 2.5)).endswith("3p6 3d5.5")
    assert format_configuration(ionized(ground_state(9), -1.5)).endswith("2p6 3s0.5")
    assert all(sum(shell.electrons for shell in ground_state(number)) == number for number in range(1, 93))
    for text in ("2d1", "1s3", "1s1 1s1", "[Xx] 1s1", "1s", "2p4,0", ""):
        with pytest.raises(InputError):
            parse_configuration(text)


def test_the_command(tmp_path):
    done = pardft("atom", "Ar", "--xc=lda-vwn", "--json", "--ionization", "--plot", tmp_path / "ar.png", ranks=2)
    facts = json.loads(done.stdout)
    assert facts["energy"] == pytest.approx(-525.946195, abs=1e-6) and facts["eigenvalues"] == sorted(
        facts["eigenvalues"]
    )
    assert facts["ionization_potential"] > 0.5 and (tmp_path / "ar.png").stat().st_size > 10_000
    assert "2p3/2" in pardft("atom", "Ne", "--relativity=dirac").stdout
    assert_one_message(pardft("atom", "C", "--relativity=dirac", "--spin"), 2, "Dirac")
    assert_one_message(pardft("atom", "Lr"), 2, "H to No")
