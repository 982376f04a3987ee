"""Spinors against pw.x, ABINIT and published values. `speed.py` times the cases of ../shared/cases/spinors.

`abinit` needs Debian's packages abinit and abinit-data, or their files under the folder ABINIT_ROOT.
"""

import json
import os
import re
import sys
import tempfile
from pathlib import Path

import numpy as np
from augmented import against_pw_x
from common import BOHR, HARTREE, ROOT, SHARED, compute, run_checks, timed_run

from pardft.crystal.elements import SYMBOLS
from pardft.pseudo.library import NORM_CONSERVING, PAW, Request, library_file
from pardft.pseudo.read import parse_pseudopotential
from pardft.xc.catalogue import functional

FCC = (1 - np.eye(3)) / 2
COUPLED = "noncolin=.true., lspinorb=.true."
METAL = "occupations='smearing', smearing='mv', degauss=0.02"


def relativistic_files():
    iron, zincblende = ("ibrav=3, A=2.85", "Fe 0 0 0", "automatic\n3 3 3 0 0 0"), "automatic\n2 2 2 0 0 0"
    keys = f"ecutwfc=35, ecutrho=300, {COUPLED}, {METAL}, starting_magnetization(1)=0.3, angle1(1)=90, angle2(1)=45"
    yield from against_pw_x("Fe, ultrasoft, PBE", iron, {"Fe": "Fe.rel-pbe-spn-rrkjus_psl.0.2.1.UPF"}, keys, 1e-3)
    arsenic = "ibrav=6, A=4.2, C=3.9", "As 0 0 0", "automatic\n1 1 3 0 0 0"
    keys = f"ecutwfc=20, ecutrho=160, {COUPLED}, {METAL}, starting_magnetization(1)="
    files = {"As": "../relativistic/As.rel-pbe-n-kjpaw_psl.0.2.UPF"}
    # With this file, the energies of pw.x 6.7 are 28 meV an atom above those of 7.5, which are pardft's.
    errors = [next(against_pw_x("", arsenic, files, keys + start, threshold=1e-8))[1] for start in ("0", "0.5")]
    yield "As, PAW: the energy of its magnetism (eV)", errors[1] - errors[0], 1e-3
    crystal = "ibrav=2, A=5.65", "Ga 0 0 0\nAs 0.26 0.25 0.25", zincblende
    files = {"Ga": "../dojo-fr/Ga.upf", "As": "../dojo-fr/As.upf"}
    yield from against_pw_x("GaAs, averaged over j", crystal, files, f"ecutwfc=50, {METAL}", 1e-3)
    crystal = "ibrav=2, A=4.5", "Pt 0 0 0\nC 0.26 0.25 0.25", zincblende
    files = {"Pt": "Pt.rel-pbe-n-rrkjus.UPF", "C": "C.pbe-n-kjpaw_psl.0.1.UPF"}
    yield from against_pw_x(
        "PtC, with scalar PAW carbon", crystal, files, f"ecutwfc=25, ecutrho=200, {COUPLED}, {METAL}", 1e-3
    )


def frustrated():
    atoms = "N1 0.24 0 0\nN2 0 0.24 0\nN3 -0.24 -0.24 0"
    moments = ", ".join(f"starting_magnetization({i})=0.6, angle1({i})=90, angle2({i})={120 * i}" for i in (1, 2, 3))
    files = dict.fromkeys(["N1", "N2", "N3"], "N.pbe-kjpaw.UPF")
    keys = f"ecutwfc=20, ecutrho=120, input_dft='pz', noncolin=.true., occupations='smearing', degauss=0.005, {moments}"
    yield from against_pw_x(
        "N₃, PAW", ("ibrav=4, A=5.6, C=3.6", atoms, "automatic\n1 1 1 0 0 0"), files, keys, 1e-3, threshold=1e-8
    )


def hubbard():
    iron = "ibrav=3, A=2.85", "Fe 0 0 0", "automatic\n3 3 3 0 0 0"
    keys = f"ecutwfc=35, ecutrho=300, {COUPLED}, {METAL}, starting_magnetization(1)=0.3, "
    keys += "lda_plus_u=.true., lda_plus_u_kind=1, Hubbard_U(1)=2"
    yield from against_pw_x("Fe with U", iron, {"Fe": "Fe.rel-pbe-spn-rrkjus_psl.0.2.1.UPF"}, keys, 1e-3, False, 1e-8)


def _against_abinit(label, numbers, files, edge, cutoff, xc, ixc):
    root, points = Path(os.environ.get("ABINIT_ROOT", "/")), [[0, 0, 0], [0.25, 0.5, 0]]
    places, paths = [[0, 0, 0], [0.26] * 3], [root / "usr/share/abinit/psp" / name for name in files.values()]
    structure = {"cell": edge * FCC, "species": list(files), "fractional_positions": places}
    ours = compute(
        structure, spin__orbit=True, xc=xc, basis__cutoff=f"{cutoff} Ha", occupations__width="0.02 Ha",
        kpoints__points=points, symmetry__enabled=False,
        **{f"pseudopotentials__files__{name}": str(path) for name, path in zip(files, paths, strict=True)},
    )  # fmt: skip

    def row(values):
        return " ".join(map(str, np.ravel(values)))

    text = f"""acell 3*{edge / BOHR} rprim {row(FCC)} natom 2 ntypat 2 typat 1 2 znucl {row(numbers)} xred {row(places)}
        ecut {cutoff} ngfft {row(ours["fft_grid"])} ixc {ixc} nspinor 2 nspden 1 nsym 1 chkprim 0
        kptopt 0 nkpt 2 kpt {row(points)} wtk 1 1 istwfk 1 1 nband {len(ours["eigenvalues"][0][0])} occopt 7 tsmear 0.02
        toldfe 1e-10 diemac 8 prtwf 0 prtden 0
        pseudos "{", ".join(map(str, paths))}"
    """
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "in.abi").write_text(text)
        timed_run([str(root / "usr/bin/abinit"), "in.abi"], cwd=folder)
        theirs = float(re.findall(r"etotal +(\S+)", Path(folder, "in.abo").read_text())[-1])
    yield f"{label}: {theirs:.7f} Ha; an atom (eV)", (ours["free_energy"] - theirs * HARTREE) / 2, 1e-3


def abinit():
    yield from _against_abinit("GaBi, HGH", [31, 83], {"Ga": "31ga.3.hgh", "Bi": "83bi.5.hgh"}, 6.2, 3, "lda", 7)
    yield from _against_abinit("GaAs, psp8", [31, 33], {"Ga": "Ga-low_r.psp8", "As": "As_r.psp8"}, 5.65, 8, "lda", 7)


def library():
    levels = json.loads((SHARED / "cases/spinors/gaas-so.json").read_text())["levels_at_gamma"]
    crystal = {"cell": 5.65 * FCC, "species": ["Ga", "As"], "fractional_positions": [[0, 0, 0], [0.25] * 3]}
    for kind in ("paw", "norm-conserving"):
        found = compute(crystal, spin__orbit=True, pseudopotentials__kind=kind, kpoints__grid=[3, 3, 3])
        own, top = found["eigenvalues"][0][0], round(sum(found["occupations"][0][0])) - 1
        split = own[top] - own[top - 4]
        yield f"GaAs, {kind}: split-off energy of {split:.4f} eV", split - (levels[27] - levels[23]), 0.02

    a, height = 3.1825, 3.130 / 40
    sheet = {
        "cell": [[a, 0, 0], [-a / 2, a * 3**0.5 / 2, 0], [0, 0, 20]],
        "species": ["Mo", "S", "S"],
        "fractional_positions": [[0, 0, 0.5], [1 / 3, 2 / 3, 0.5 + height], [1 / 3, 2 / 3, 0.5 - height]],
    }
    found = compute(sheet, spin__orbit=True, kpoints__grid=[6, 6, 1])
    k = np.abs(np.abs(found["kpoints"]) - [1 / 3, 1 / 3, 0]).sum(axis=1).argmin()
    own, top = np.array(found["eigenvalues"][0][k]), round(sum(found["occupations"][0][k])) - 1
    valence, gap, conduction = np.diff(own[top - 1 : top + 3])
    yield f"MoS₂ at K: the valence band is split by {valence:.4f} eV", valence - 0.148, 0.005
    yield f"MoS₂ at K: the conduction band by {conduction:.4f} eV", conduction - 0.003, 0.001
    yield f"MoS₂ at K: a gap of {gap:.3f} eV", gap - 1.609, 0.03


def atoms():
    """The library's pseudo-atoms against Dirac's, for every element."""
    sys.path.append(str(ROOT / "tests"))
    sys.path.append(str(ROOT / "tests" / "pseudo"))
    from test_spin_orbit import splittings

    for kind in (PAW, NORM_CONSERVING):
        for element in sys.argv[2:] or SYMBOLS[5:95]:
            pseudo = parse_pseudopotential(library_file(Request(element, 3, kind, "pbe", spin_orbit=True)), element)
            for label, (ours, true) in splittings(pseudo, functional("pbe")).items():
                text = f"{element} {label}, {kind}: {true * HARTREE:.4f} eV; the error (eV)"
                yield text, (ours - true) * HARTREE, round(max(0.02 * true * HARTREE, 1e-3), 4)


def turned():
    iron = {"cell": 1.42 * (1 - 2 * np.eye(3)), "species": ["Fe"], "positions": [[0, 0, 0]]}
    keys = {"kpoints__grid": [4, 4, 4], "occupations__width": 0.3}
    energies = [
        compute(iron, **keys, **more)["free_energy"]
        for more in ({}, {"spin__noncollinear": True, "spin__axis": [1, 2, 3]})
    ]
    yield "Fe along [1, 2, 3] against collinear (Ha)", np.diff(energies).item() / HARTREE, 1e-8


def anisotropy():
    """The force theorem against the self-consistent energies, on the same k-points."""
    alloy = {
        "cell": np.diag([2.73, 2.73, 3.72]),
        "species": ["Fe", "Pt"],
        "fractional_positions": [[0, 0, 0], [0.5] * 3],
    }
    keys = {"kpoints__grid": [6, 6, 4], "occupations__width": 0.2, "precision": "fast", "scf__tolerance": 1e-7}
    axes = [[0, 0, 1], [1, 0, 0]]
    found = compute(alloy, task="anisotropy", anisotropy__grid=[6, 6, 4], anisotropy__directions=axes, **keys)
    rigid = np.diff(found["anisotropy"]["energies"]).item()
    relaxed = np.diff(
        [compute(alloy, spin__orbit=True, spin__axis=axis, **keys)["free_energy"] for axis in axes]
    ).item()
    yield (
        f"FePt: {1000 * rigid:.3f} meV, and {1000 * relaxed:.3f} self-consistently; relative",
        rigid / relaxed - 1,
        0.15,
    )


if __name__ == "__main__":
    run_checks([relativistic_files, frustrated, hubbard, abinit, library, atoms, turned, anisotropy])
