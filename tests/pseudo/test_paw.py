"""Generated PAW data against the all-electron atom and pw.x, and how the library chooses between its two kinds."""

from functools import cache

import numpy as np
import pytest
from support import FCC, WATER, task

from pardft import InputError, run
from pardft.crystal.elements import SYMBOLS
from pardft.input.reading import complete
from pardft.input.source import Source
from pardft.pseudo.atom import PseudoAtom
from pardft.pseudo.augmentation import Multipoles
from pardft.pseudo.generator import checks
from pardft.pseudo.generator.defaults import generate
from pardft.pseudo.library import PAW, library_cutoff
from pardft.pseudo.onecentre import hidden_energies
from pardft.pseudo.read import parse_pseudopotential
from pardft.pseudo.write import format_upf
from pardft.xc.catalogue import functional

CASES = [("O", "pbe"), ("Fe", "lda"), ("Pb", "pbesol")]
LIBRARY = {"pseudopotentials__directory": None}


@cache
def made(element, xc):
    return generate(element, functional(xc), "paw")


@pytest.mark.parametrize("case", CASES, ids=str)
def test_the_written_file_has_the_levels_and_the_energy_of_the_true_atom(case):
    original, occupations = made(*case), {}
    pseudo = parse_pseudopotential(format_upf(original.pseudo, "", True), "file")
    for shell in original.recipe.valence:
        occupations.setdefault(shell.l, []).append(shell.electrons)
    state = PseudoAtom(pseudo, original.xc, 18.0, 60.0).solve(occupations, 1e-5)
    for l, levels in state.levels.items():
        assert levels == pytest.approx([wave.energy for wave in original.waves[l]][: len(levels)], abs=5e-4)
    assert state.energy + original.pseudo.partial_waves.core_energy == pytest.approx(original.atom.energy, abs=3e-3)


@pytest.mark.parametrize("case", CASES[:2], ids=str)
def test_other_configurations_and_scattering(case):
    original = made(*case)
    true, pseudo = np.transpose(checks.transferability(original, checks.other_configurations(original.recipe.valence)))
    assert np.abs(pseudo - true).max() < 4e-4
    for channel in checks.scattering(original):
        assert np.median(np.abs(channel.pseudo - channel.true)[np.abs(channel.energies) < 1]) < 1e-3


def test_other_radii_and_shells_may_be_chosen():
    found = generate("Si", functional("lda"), "paw", radii=[2.0], cutoff=12.0)
    assert found.pseudo.kind == "PAW" and {channel.radius for channel in found.recipe.channels} == {2.0}
    with pytest.raises(InputError, match="smooth local potential"):
        generate("Si", functional("lda"), "paw", local="d")


def test_the_mixer_weighs_a_density_matrix_by_the_charge_that_the_grid_does_not_see():
    pseudo = made("O", "pbe").pseudo
    waves, r = pseudo.partial_waves, pseudo.r[: pseudo.partial_waves.sphere]
    hidden = (waves.all_electron[0] ** 2 - waves.smooth[0] ** 2)[: len(r)] - pseudo.augmentation[0, 0, 0]
    field = np.cumsum(hidden * pseudo.dr[: len(r)]) - hidden * pseudo.dr[: len(r)] / 2
    assert hidden_energies(Multipoles(pseudo))[0, 0] == pytest.approx(
        (field / r) ** 2 @ pseudo.dr[: len(r)] / 2, rel=0.01
    )


def test_the_energy_forces_and_stress_of_pw_x(tmp_path):
    """Its values are for the files that `pardft pseudo --scheme paw` writes, on this input."""
    table = {
        "structure": {
            "cell": (0.8 * np.array(FCC)).tolist(),
            "species": ["Si", "O"],
            "fractional_positions": [[0, 0, 0], [0.48] * 3],
        },
        "kpoints": {"grid": [2, 2, 2]},
        "occupations": {"smearing": "gaussian", "width": "0.02 Ry"},
    }
    found = task(tmp_path, table, **LIBRARY)
    assert found["free_energy"] == pytest.approx(-1201.95814, abs=5e-4)
    assert found["forces"][0][0] == pytest.approx(0.22147, abs=1e-3)
    assert 160.21766 * found["stress"][0][0] == pytest.approx(-9.960, abs=0.03)


def test_the_cutoffs_are_soft():
    for number, element in enumerate(SYMBOLS[1:95], 1):
        has_open_f = 57 <= number <= 71 or number > 88
        assert library_cutoff(element, 3, PAW, "normal") <= (28 if has_open_f else 22)


@pytest.mark.parametrize(
    ("keys", "kind", "is_noted"),
    [
        ({}, "PAW", False),
        ({"xc": "pbe0"}, "norm-conserving", True),
        ({"pseudopotentials": {"kind": "nc"}}, "norm-conserving", False),
        ({"pseudopotentials": {"library": 2}}, "norm-conserving", False),
    ],
)
def test_paw_serves_wherever_it_can(keys, kind, is_noted, tmp_path):
    source = complete(Source("test", {"structure": WATER["structure"] | {"species": ["H"] * 3}} | keys), tmp_path)
    name, text = source.pseudo_files["H"]
    assert parse_pseudopotential(text, name).kind == kind
    assert any("norm-conserving potentials serve" in note for note in source.notes) == is_noted


@pytest.mark.parametrize(
    ("changes", "message"),
    [({"xc": "pbe0"}, "not supported with PAW"), ({"pseudopotentials__library": 2}, "no PAW data")],
)
def test_paw_that_is_asked_for_is_never_replaced(changes, message, tmp_path):
    with pytest.raises(InputError, match=message):
        task(tmp_path, WATER, pseudopotentials__kind="paw", **({"xc": "pbe"} | LIBRARY | changes))


def test_a_task_that_needs_the_other_kind_solves_its_ground_state_again(tmp_path):
    table = WATER | {"structure": WATER["structure"] | {"species": ["H"] * 2, "positions": [[0, 0, 0], [0, 0, 0.75]]}}
    task(tmp_path, table, xc="pbe", **LIBRARY)
    after = run(tmp_path / "checkpoint.h5", {"xc": "pbe0"}, output=tmp_path / "after", quiet=True)
    direct = task(tmp_path / "direct", table, xc="pbe0", **LIBRARY)
    assert "solved again" in (tmp_path / "after" / "pardft.log").read_text()
    assert after["free_energy"] == pytest.approx(direct["free_energy"], abs=1e-6)
