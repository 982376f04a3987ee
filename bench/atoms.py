"""All 92 atoms against the reference values, without and with Dirac's equation."""

import json
import sys
import time

from common import SHARED

from pardft.cli.process import prepare_process

prepare_process()
import numpy as np

from pardft.atom.configuration import atomic_number, ground_state
from pardft.atom.scf import solve_atom
from pardft.xc.catalogue import functional

worst = 0.0
for name, relativity in (("atoms-lda", "none"), ("atoms-dirac-lda", "dirac")):
    rows = []
    for element, reference in json.loads((SHARED / "reference" / f"{name}.json").read_text()).items():
        if sys.argv[1:] and element not in sys.argv:
            continue
        start, number = time.perf_counter(), atomic_number(element)
        atom = solve_atom(number, ground_state(number), functional("lda-vwn"), relativity)
        levels = np.sort([wave.energy for wave in atom.waves.values()]) - reference["eigenvalues"]
        rows.append((abs(atom.energy - reference["energy"]), np.abs(levels).max(), time.perf_counter() - start))
    energy, level, seconds = np.max(rows, axis=0)
    print(f"{name}: {len(rows)} atoms, energies within {energy:.1e} Ha, levels {level:.1e} Ha, at most {seconds:.1f} s")
    worst = max(worst, energy, level)
sys.exit(bool(worst > 1e-6))
