"""Long checks of meta-GGAs, hybrids and DFT+U. Name some of `water`, `silicon` and `nickel_oxide`, or run all.

`water` needs PySCF, in this Python or in the one that PYSCF_PYTHON names.
"""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.build import bulk
from common import (
    HARTREE,
    ROOT,
    compute,
    describe,
    espresso_results,
    run_checks,
    run_espresso,
    run_pardft,
    text_of,
    timed_run,
)

WATER = Atoms("OH2", [[0, 0, 0], [0, 0.757, 0.586], [0, -0.757, 0.586]])
ALL_ELECTRON = """
import sys
from pyscf import dft, gto
def energy(atoms, spin):
    method = dft.UKS(gto.M(atom=atoms, basis="aug-cc-pv5z", spin=spin, verbose=0), xc=sys.argv[1])
    method = method.density_fit("aug-cc-pv5z-jkfit")
    method.grids.level = 5
    return method.kernel()
print(energy("O 0 0 0", 2) + 2 * energy("H 0 0 0", 1) - energy(sys.argv[2], 0))
"""


def water():
    atoms, places = WATER.copy(), "; ".join(f"{atom.symbol} {atom.x} {atom.y} {atom.z}" for atom in WATER)
    atoms.center(vacuum=4.5)
    for xc in ("pbe", "r2scan", "pbe0"):
        theirs = HARTREE * float(
            timed_run([os.environ.get("PYSCF_PYTHON", sys.executable), "-c", ALL_ELECTRON, xc, places])[0]
        )
        ours = compute(describe(atoms), task="cohesive", xc=xc, cohesive__box=9, pseudopotentials__kind="nc")
        ours = ours["cohesive"]["atomization_energy"]
        yield f"H₂O, {xc}: atomisation energy {ours:.3f} eV less PySCF's {theirs:.3f} eV", ours - theirs, 0.1


def silicon():
    """5.440 Å is attributed to Furness et al., J. Phys. Chem. Lett. 11, 8208 (2020), and not checked against it."""
    volume = compute(describe(bulk("Si")), task="eos", xc="r2scan")["eos"]["volume_per_atom"]
    yield (
        f"Si, r2SCAN: lattice constant {2 * np.cbrt(volume):.4f} Å against 5.440 Å (%)",
        100 * (2 * np.cbrt(volume) / 5.440 - 1),
        0.3,
    )


def nickel_oxide():
    hubbard = "&system\nlda_plus_u=.true., Hubbard_U(1)=6, Hubbard_U(2)=6, U_projection_type='ortho-atomic'"
    text = text_of(ROOT / "bench" / "inputs" / "nio-antiferro.pwi").replace("&system", hubbard)
    with tempfile.TemporaryDirectory() as folder:
        wall = run_espresso(text, folder, pools=2)[1]
        theirs, (ours, _, own_wall) = espresso_results(folder), run_pardft(2, Path(folder, "in"))
    full = theirs["occupations"] > 0.5
    gap = theirs["eigenvalues"][~full].min() - theirs["eigenvalues"][full].max()
    yield (
        f"NiO, U = 6 eV: energy against pw.x (meV an atom); {own_wall:.0f} s and {wall:.0f} s",
        250 * (ours["free_energy"] - theirs["free_energy"]),
        2,
    )
    yield f"  its gap of {ours['band_gap']:.3f} eV against pw.x (meV)", 1000 * (ours["band_gap"] - gap), 20


run_checks([water, silicon, nickel_oxide])
