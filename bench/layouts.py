"""Real cases on other layouts and without symmetry, against one rank: 1e-8 Ha and 1e-6 Ha/bohr are allowed."""

import sys

import numpy as np
from common import SHARED, run_pardft

RUNS = [
    (1, "--set=symmetry.enabled=false"),
    (2, "--layout=band=2"),
    (3, "--layout=k=3"),
    (3, "--layout=g=3"),
    (4, "--layout=band=2,g=2"),
    (4, "--layout=k=2,g=2"),
]
failed = False
for name in sys.argv[1:] or ["gaas", "o2-triplet", "ch4-gamma"]:
    case = SHARED / "cases" / "scf" / f"{name}.pwi"
    reference = run_pardft(1, case)[0]
    for ranks, option in RUNS:
        results = run_pardft(ranks, case, option)[0]
        energy = abs(results["free_energy"] - reference["free_energy"]) / 27.211386
        forces = np.abs(np.subtract(results["forces"], reference["forces"])).max() / 51.422067
        failed |= energy > 1e-8 or forces > 1e-6
        print(f"{name:12}{option:30}{energy:9.1e} Ha{forces:9.1e} Ha/bohr", flush=True)
sys.exit(bool(failed))
