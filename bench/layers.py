"""Long checks of layered materials. Name some of `bilayers`, `gated_bilayer`, `cost` and `polar_sheet`, or run all."""

import tempfile
from pathlib import Path

import numpy as np
from common import SHARED, compute, run_checks, run_pardft, text_of, timed_run

# Lattice constants and spacings in Å, with pslibrary's ultrasoft carbon. From the outputs that come with Hung, Nugraha
# and Saito, Quantum ESPRESSO Course for Solid-State Physics (2022).
BILAYERS = {
    "vdw-df": (2.4736, 3.586), "vdw-df2": (2.4858, 3.540), "vdw-df3-opt1": (2.4608, 3.287),
    "vdw-df3-opt2": (2.4639, 3.297), "vdw-df-c6": (2.4649, 3.301), "rvv10": (2.4749, 3.377),
}  # fmt: skip
# The parameters of that file, version 0.1 by Paulatto, from which ld1.x makes it again.
CARBON = """&input zed=6, rel=1, config='[He] 2s2 2p2 3d-2', iswitch=3, dft='pbe' /
&inputp file_pseudopw='C.upf', pseudotype=3, tm=.true., lloc=2, which_augfun='PSQ', rmatch_augfun=0.9,
  nlcc=.true., new_core_ps=.true., rcore=0.8 /
5
2S 1 0 2 0 1 1.3 0
2S 1 0 0 0.05 1 1.3 0
2P 2 1 2 0 1 1.45 0
2P 2 1 0 0.05 1 1.45 0
3D 3 2 -2 0.1 1.1 1.1 0
"""


def as_in_the_course(structure, rydbergs, **settings):
    """Its density has four times the orbitals' cutoff."""
    settings |= {"basis__cutoff": f"{rydbergs} Ry", "basis__density_cutoff": f"{4 * rydbergs} Ry"}
    settings |= {"kpoints__grid": [8, 8, 1], "occupations__smearing": "cold", "occupations__width": "0.02 Ry"}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "in").write_text(CARBON)
        timed_run(["ld1.x", "-in", "in"], cwd=folder)
        return compute(structure, pseudopotentials__directory=folder, **settings)


def hexagonal(a, height):
    return [[a, 0, 0], [-a / 2, a * 3**0.5 / 2, 0], [0, 0, height]]


def bernal(a, spacing):
    low, high = 0.5 - spacing / 40, 0.5 + spacing / 40
    places = [[0, 0, low], [1 / 3, 2 / 3, low], [0, 0, high], [2 / 3, 1 / 3, high]]
    return {"cell": hexagonal(a, 20), "species": ["C"] * 4, "fractional_positions": places}


def bilayers():
    limits = {"relax__strain": "plane", "relax__force": 0.001, "relax__stress": 0.05}
    for xc, (a, spacing) in BILAYERS.items():
        found = as_in_the_course(bernal(2.47, 3.4), 60, task="vc-relax", xc=xc, **limits)
        heights = np.array(found["positions"])[:, 2]
        own_a, own_spacing = found["cell"][0][0], heights[2:].mean() - heights[:2].mean()
        yield f"Bilayer graphene, {xc}: a = {own_a:.4f} Å less {a}", own_a - a, 0.005
        yield f"  its spacing of {own_spacing:.3f} Å less {spacing}", own_spacing - spacing, 0.05


def gated_bilayer():
    settings = {"task": "bands", "bands__path": "KM", "bands__spacing": 9, "field__strength": 0.5, "xc": "vdw-df2"}
    levels = as_in_the_course(bernal(*BILAYERS["vdw-df2"]), 80, **settings)["eigenvalues"][0][0]
    gap = levels[8] - levels[7]
    yield f"In 0.5 V/Å: a gap at K of {gap:.3f} eV less 0.609", gap - 0.609, 0.03


def cost():
    """Whole runs in turn, and the best of seven for each."""
    text, walls = text_of(SHARED / "cases" / "forces" / "graphite-rvv10.pwi"), {}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "in").write_text(text)
        for xc in ["pbe", "vdw-df2", "vdw-df-cx", "rvv10"] * 7:
            walls[xc] = min(walls.get(xc, np.inf), run_pardft(2, Path(folder, "in"), f"--set=xc={xc}")[2])
    for xc in list(walls)[1:]:
        yield f"Graphite: {walls[xc]:.2f} s with {xc} over PBE's {walls['pbe']:.2f} s", walls[xc] / walls["pbe"], 1.5


def polar_sheet():
    """Near Gamma, the LO branch of boron nitride rises steeply from the TO branch."""
    places = [[0, 0, 0.5], [1 / 3, 2 / 3, 0.5]]
    sheet = {"cell": hexagonal(2.51, 10), "species": ["B", "N"], "fractional_positions": places}
    settings = {"task": "phonons", "structure__periodic": [True, True, False], "kpoints__grid": [6, 6, 1]}
    settings |= {"pseudopotentials__kind": "nc", "basis__cutoff": "30 Ha", "occupations__smearing": "none"}
    points = [[q, 0, 0] for q in (0.0, 0.02, 0.05, 0.1)]
    direct = compute(sheet, phonons__qpoints=points, **settings)["phonons"]["frequencies"]
    found = compute(sheet, phonons__grid=[4, 4, 1], bands__points=points, **settings)["phonons"]["dispersion"]
    for (q, *_), own, exact in list(zip(points, found["frequencies"], direct, strict=True))[1:]:
        rise = exact[-1] - direct[0][-1]
        yield f"BN at q = {q}: LO, {rise:.0f} above Gamma; interpolated less direct (1/cm)", own[-1] - exact[-1], 5


run_checks([bilayers, gated_bilayer, cost, polar_sheet])
