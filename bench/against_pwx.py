"""pw.x and pardft on the same generated pseudopotentials, within the limits of check_cases.py."""

import re
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import command, run_pardft, timed_run

DIAMOND = "ibrav=2, A=5.43, nat=2", "{0} 0 0 0\n{0} 0.26 0.25 0.23", "2 2 2 0 0 0"
METAL = "ibrav=2, A={}, nat=1, occupations='smearing', smearing='mv', degauss=0.02, nbnd=14", "{0} 0 0 0", "4 4 4 0 0 0"
CASES = [
    ("Si", "oncv", 36, DIAMOND),
    ("Si", "tm", 36, DIAMOND),
    ("Si", "hamann", 36, DIAMOND),
    (
        "O",
        "oncv",
        80,
        ("ibrav=1, A=4, nat=2, nspin=2, tot_magnetization=2", "{0} 0 0 0\n{0} 0.1 0.2 0.22", "1 1 1 0 0 0"),
    ),
    ("Cu", "oncv", 100, (METAL[0].format(3.6), *METAL[1:])),
    ("Na", "ashcroft", 20, (METAL[0].format(5.2), *METAL[1:])),
    ("Al", "evanescent", 30, (METAL[0].format(4.0), *METAL[1:])),
]
LIMITS = np.array([1e-3, 5e-3, 0.1])  # eV an atom, eV/Å, GPa
RYDBERG, BOHR = 13.605693123, 0.529177211

failed = False
for element, scheme, cutoff, (system, atoms, grid) in CASES:
    with tempfile.TemporaryDirectory() as folder:
        timed_run(command(1, "pseudo", element, "--scheme", scheme, "--output", Path(folder, "p.upf")))
        Path(folder, "in").write_text(
            f"&control\npseudo_dir='{folder}', tprnfor=.true., tstress=.true.\n/\n&system\n{system}, ntyp=1, "
            f"ecutwfc={cutoff}\n/\n&electrons\nconv_thr=1e-10\n/\nATOMIC_SPECIES\n{element} 1 p.upf\n"
            f"ATOMIC_POSITIONS crystal\n{atoms.format(element)}\nK_POINTS automatic\n{grid}\n"
        )
        output = timed_run(["pw.x", "-in", "in"], cwd=folder)[0]
        ours = run_pardft(1, Path(folder, "in"))[0]
    energy = float(re.search(r"! +total energy += +(\S+)", output)[1]) * RYDBERG
    forces = np.array([row.split() for row in re.findall(r"atom +\d+ type +\d+ +force =(.*)", output)], float)
    stress = np.array([row.split()[:3] for row in output.split("(kbar)")[1].split("\n")[1:4]], float)
    errors = np.array([
        abs(energy - ours["free_energy"]) / len(forces),
        np.abs(forces * RYDBERG / BOHR - ours["forces"]).max(),
        np.abs(stress * RYDBERG / BOHR**3 + ours["stress"]).max() * 160.21766,
    ])  # fmt: skip
    failed |= bool((errors > LIMITS).any())
    print(f"{element:3}{scheme:11}", "{:.1e} eV an atom, {:.1e} eV/Å, {:.1e} GPa".format(*errors), flush=True)
sys.exit(failed)
