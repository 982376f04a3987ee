"""Fully relativistic data: other people's files, and the library's."""

import json
from dataclasses import replace

import numpy as np
import pytest
from support import PSEUDOS

from pardft import InputError, run
from pardft.atom.configuration import ground_state
from pardft.atom.scf import solve_atom
from pardft.crystal.elements import SYMBOLS
from pardft.parallel.comm import Comm
from pardft.pseudo.atom import PseudoAtom, valence_configuration, valence_shells
from pardft.pseudo.library import NORM_CONSERVING, PAW, Request, library_file
from pardft.pseudo.read import parse_pseudopotential
from pardft.pseudo.spin_orbit import without_spin_orbit
from pardft.text import read_text
from pardft.xc.catalogue import functional


def splittings(pseudo, xc):
    """Of the valence levels by their labels, in the potential of the scalar atom, and in Dirac's atom."""
    atom = PseudoAtom(without_spin_orbit(pseudo), xc, radius=12.0, cutoff=70.0)
    state, waves = atom.solve(valence_shells(pseudo), 1e-5), pseudo.partial_waves
    screened = atom.local + atom.screening(state.charge)[1]
    in_the_sphere = atom._one_centre(np.diag(waves.occupations))[1] if waves else 0
    number = SYMBOLS.index(pseudo.element)
    dirac, found = solve_atom(number, ground_state(number), xc, "dirac", tolerance=1e-6), {}
    for shell in (shell for shell in valence_configuration(pseudo) if shell.l):
        place = [other for other in valence_configuration(pseudo) if other.l == shell.l].index(shell)
        matrices = (atom._hamiltonian(shell.l, screened, in_the_sphere + added) for added in pseudo.spin_orbit)
        true = [wave.energy for level, wave in dirac.waves.items() if level.shell.label == shell.label]
        found[shell.label] = (
            np.diff([np.linalg.eigvalsh(matrix)[place] for matrix in matrices]).item(),
            true[1] - true[0],
        )
    return found


@pytest.mark.parametrize(("element", "kind"), [("Fr", PAW), ("Fe", NORM_CONSERVING)])
def test_the_library_splits_its_levels_as_diracs_atom_does(element, kind):
    request = Request(element, 3, kind, "pbe", spin_orbit=True)
    pseudo = parse_pseudopotential(library_file(request), element)
    for ours, true in splittings(pseudo, functional("pbe")).values():
        assert ours == pytest.approx(true, rel=0.01)
    scalar = parse_pseudopotential(library_file(request._replace(spin_orbit=False)), element)
    assert np.array_equal(without_spin_orbit(pseudo).coupling, scalar.coupling)


def test_the_three_layouts_of_hgh_and_psp8_have_the_same_coupling():
    hgh = parse_pseudopotential((PSEUDOS / "Bi.gth").read_text(), "Bi")
    h12, k12 = -np.sqrt(5 / 7) / 2 * np.array([-0.402932, -0.023134])
    p = f"0.798673 2 0.655578 {h12}\n-0.402932\n0.305314 {k12}\n-0.023134\n"
    cp2k = parse_pseudopotential(f"Bi GTH-LDA-q5\n2 3\n0.605 1 6.679437\n2 SOC\n0.678858 0\n{p}", "Bi")
    assert cp2k.spin_orbit == pytest.approx(hgh.spin_orbit[:, 3:5, 3:5])
    assert cp2k.spin_orbit[:, 0, 0] == pytest.approx([-0.305314, 0.305314 / 2])

    def block(heading, *columns):
        rows = np.column_stack([np.arange(1, 601), hgh.r[:2400:4], *(np.pad(c, (0, 2400))[:2400:4] for c in columns)])
        return heading + "\n" + "".join(" ".join(map(str, row)) + "\n" for row in rows)

    beta = hgh.projectors[3].values
    text = (
        "Bi\n83 5 0\n8 7 1 4 600 0\n0 0 0\n0 1\n2\n1\n"
        + block("1 0.6", beta)
        + block("4", hgh.local)
        + block("1 0.3", beta)
    )
    psp8 = parse_pseudopotential(text, "Bi")
    assert psp8.spin_orbit[:, 1, 1] == pytest.approx([-0.3, 0.15]) and len(without_spin_orbit(psp8).projectors) == 1


def test_projectors_of_opposite_sign_are_averaged_as_operators(shared):
    pseudo = parse_pseudopotential(read_text(shared / "datasets/dojo-fr/Ga.upf"), "Ga")
    assert len(without_spin_orbit(pseudo).projectors) == 6 and [s.occupation for s in pseudo.orbitals] == pytest.approx(
        [10, 2, 1]
    )
    odd = replace(pseudo, coupling=pseudo.coupling * np.diag([1, 1, -1] + [1] * 7))
    assert np.diagonal(without_spin_orbit(odd).coupling)[2:4] == pytest.approx(
        np.diagonal(odd.coupling)[2:4] * [1 / 3, 2 / 3]
    )


@pytest.mark.parametrize("case", ["pt-so-us", "as-so-paw"])
def test_against_pw_x(shared, tmp_path, case):
    path = shared / "cases" / "spinors" / f"{case}.pwi"
    found, theirs = (
        run(path, output=tmp_path, quiet=True, comm=Comm().mpi),
        json.loads(path.with_suffix(".json").read_text()),
    )
    levels = np.array(found["eigenvalues"][0][0][:10])
    assert found["free_energy"] == pytest.approx(theirs["free_energy"], abs=1e-3)
    assert levels - levels[0] == pytest.approx(theirs["levels_at_gamma"][:10], abs=2e-3)
    assert np.array(found["forces"]) == pytest.approx(np.array(theirs["forces"]), abs=2e-3)
    assert np.array(found["stress"]) == pytest.approx(np.array(theirs["stress"]), abs=3e-4)
    with pytest.raises(InputError, match="cannot be averaged over j"):
        run(path, {"spin.orbit": False}, output=tmp_path, quiet=True, comm=Comm().mpi)
