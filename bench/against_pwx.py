"""pw.x and pardft on the same small inputs, within the limits of check_cases.py.

`generated` uses pardft's own potentials of each scheme; `conventions` the k-points, spins and files that are easy
to get subtly wrong; `terms` the tetrahedra, dispersion, hybrids and DFT+U.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from common import SHARED, command, espresso_results, run_espresso, run_pardft, timed_run

LIMITS = np.array([1e-3, 5e-3, 0.1])  # eV an atom, eV/Å, GPa
DIAMOND, HCP, METAL = "ibrav=2, A=5.43", "ibrav=4, A=3.2, C=5.2", "occupations='smearing', degauss=0.03, nbnd=14"
PERFECT, DISPLACED, ONE = ["0 0 0", ".25 .25 .25"], ["0 0 0", ".26 .25 .23"], ["0 0 0"]
COARSE, FINE = "automatic\n2 2 2 0 0 0", "automatic\n4 4 4 0 0 0"
SHIFTED, SPECIAL = "automatic\n4 4 2 1 1 1", "tpiba\n2\n.25 .25 .25 1\n.25 .25 .75 3"
TRUNCATED = "input_dft='pbe0', x_gamma_extrapolation=.false., exxdiv_treatment='vcut_spherical'"
# Element, scheme or file, settings, atoms, k-points.
STUDIES = {
    "generated": [
        *(("Si", scheme, f"{DIAMOND}, ecutwfc=40", DISPLACED, COARSE) for scheme in ("oncv", "tm", "hamann")),
        ("O", "oncv", "ibrav=1, A=4, nspin=2, tot_magnetization=2, ecutwfc=96", ["0 0 0", ".1 .2 .22"], "gamma"),
        ("Cu", "oncv", f"ibrav=2, A=3.6, {METAL}, ecutwfc=108", ONE, FINE),
        ("Au", "oncv", f"ibrav=2, A=4.1, {METAL}, ecutwfc=84", ONE, COARSE),
        ("Na", "ashcroft", f"ibrav=2, A=5.2, {METAL}, ecutwfc=20", ONE, FINE),
        ("Al", "evanescent", f"ibrav=2, A=4, {METAL}, ecutwfc=30", ONE, FINE),
    ],
    "conventions": [
        ("Si", "Si.pz-vbc.UPF", f"{DIAMOND}, ecutwfc=16, nosym=.true.", PERFECT, "automatic\n2 2 2 1 1 1"),
        ("Si", "Si.pz-vbc.UPF", f"{DIAMOND}, ecutwfc=16", DISPLACED, "automatic\n2 1 1 0 0 0"),
        ("Si", "Si.pbe-rrkj.UPF", f"{DIAMOND}, ecutwfc=16, ecutrho=120", DISPLACED, SPECIAL),
        ("Si", "Si.pz-vbc.UPF", f"{DIAMOND}, ecutwfc=16, noinv=.true.", DISPLACED, "crystal\n1\n.1 .2 .3 1"),
        ("Mg", "Mg.pz-n-vbc.UPF", f"{HCP}, {METAL}, ecutwfc=16", ["1/3 2/3 .25", "2/3 1/3 .75"], SHIFTED),
        ("As", "As.pz-bhs.UPF", f"ibrav=1, A=5, {METAL}, ecutwfc=16, nspin=2, tot_magnetization=2.5", ONE, "gamma"),
        ("H", "H.blyp-vbc.UPF", "ibrav=1, A=4, ecutwfc=40, nspin=2, tot_magnetization=1", ONE, "gamma"),
    ],
    "terms": [
        ("Al", "Al.pz-vbc.UPF", "ibrav=2, A=4, ecutwfc=16, occupations='tetrahedra'", ONE, "automatic\n6 6 6 0 0 0"),
        ("Si", "Si.pbe-rrkj.UPF", f"{DIAMOND}, ecutwfc=16, vdw_corr='dft-d3', dftd3_version=4", DISPLACED, COARSE),
        *(
            ("Si", "Si.pbe-rrkj.UPF", f"{DIAMOND}, ecutwfc=16, {more}", DISPLACED, kpoints)
            for more, kpoints in [
                ("input_dft='pbe0'", COARSE),
                ("input_dft='pbe0', exx_fraction=0.4, nqx1=2, nqx2=2, nqx3=2, x_gamma_extrapolation=.false.", FINE),
                ("input_dft='hf', ecutfock=48", COARSE),
                ("input_dft='b3lyp'", COARSE),
            ]
        ),
        *(
            ("As", "As.pz-bhs.UPF", f"ibrav=1, A=5, ecutwfc=16, nspin=2, tot_magnetization=3, {more}", ONE, "gamma")
            for more in ("input_dft='pbe0'", TRUNCATED)
        ),
        *(
            ("Ni", "../dojo-pbe/Ni.upf", "ibrav=1, A=3.2, ecutwfc=60, occupations='smearing', degauss=0.10, "
             f"nspin=2, starting_magnetization=0.2, lda_plus_u=.true., Hubbard_U(1)=1, U_projection_type='{kind}'",
             ["0 0 0", ".5 .5 .46"], COARSE)
            for kind in ("atomic", "ortho-atomic")
        ),
    ],
}  # fmt: skip


def errors_of(folder, element, potential, system, atoms, kpoints):
    path = SHARED / "pseudos" / "formats" / potential
    if "." not in potential:
        timed_run(command(1, "pseudo", element, "--scheme", potential, "--output", path := Path(folder, "p.upf")))
    positions = "".join(f"{element} {position}\n" for position in atoms)
    text = (
        f"&control\npseudo_dir='{path.parent}', tprnfor=.true., tstress={'input_dft' not in system}\n/\n"
        f"&system\n{system}, ntyp=1, nat={len(atoms)}\n/\n&electrons\nconv_thr=1e-10\n/\n"
        f"ATOMIC_SPECIES\n{element} 1 {path.name}\nATOMIC_POSITIONS crystal\n{positions}K_POINTS {kpoints}\n"
    )
    run_espresso(text, folder)
    theirs, ours = espresso_results(folder), run_pardft(1, Path(folder, "in"))[0]
    return (
        abs(theirs["free_energy"] - ours["free_energy"]) / len(atoms),
        np.abs(theirs["forces"] - ours["forces"]).max(),
        np.abs(theirs["stress"] - ours["stress"]).max() * 160.21766 if len(theirs["stress"]) else np.nan,
    )


failed = False
for case in (case for name in sys.argv[1:] or STUDIES for case in STUDIES[name]):
    with tempfile.TemporaryDirectory() as folder:
        errors = errors_of(folder, *case)
    failed |= (wrong := bool((errors > LIMITS).any()))
    figures = "{:.1e} eV an atom, {:.1e} eV/Å, {:.1e} GPa".format(*errors)
    print(f"{case[0]:3}{case[1]:19}{figures}{'  TOO LARGE' * wrong}", flush=True)
sys.exit(failed)
