"""Ultrasoft and PAW data against pw.x and ABINIT, and the functionals and tetrahedra that pw.x inputs name."""

import re
import tempfile
from pathlib import Path

import numpy as np
from common import BOHR, HARTREE, SHARED, compute, espresso_results, run_checks, run_espresso, run_pardft, timed_run

DATASETS = SHARED / "datasets"
GPA = 160.21766
WATER = "ibrav=1, A=5", "O 0 0 0\nH 0.16 0.01 0.12\nH -0.15 0 0.11", "gamma"
SILICON = "ibrav=2, A=5.4", "Si 0 0 0\nSi 0.26 0.25 0.24", "automatic\n2 2 2 1 1 1"


def against_pw_x(label, crystal, files, system, limit=1e-4, derivatives=True, threshold=1e-11):
    lattice, atoms, kpoints = crystal
    species = "".join(f"{name} 1 '{file}'\n" for name, file in files.items())
    text = (
        f"&control\n pseudo_dir='{DATASETS}/qe-tests', tprnfor={derivatives}, tstress={derivatives}\n/\n"
        f"&system\n {lattice}, nat={len(atoms.splitlines())}, ntyp={len(files)}, {system}\n/\n"
        f"&electrons\n conv_thr={threshold}\n/\n"
        f"ATOMIC_SPECIES\n{species}ATOMIC_POSITIONS crystal\n{atoms}\nK_POINTS {kpoints}\n"
    )
    with tempfile.TemporaryDirectory() as folder:
        run_espresso(text, folder)
        theirs, ours = espresso_results(folder), run_pardft(2, Path(folder, "in"))[0]
    energy = (ours["free_energy"] - theirs["free_energy"]) / len(atoms.splitlines())
    yield f"{label}: {theirs['free_energy']:.6f} eV; an atom", energy, limit
    if not derivatives:
        return
    yield f"{label}: forces (eV/Å)", np.abs(ours["forces"] - theirs["forces"]).max(), 20 * limit
    yield f"{label}: stress (GPa)", GPA * np.abs(ours["stress"] - theirs["stress"]).max(), 500 * limit


def formats():
    pairs = [("O_US.van", "H_US.van"), ("O.pz-van_ak.UPF", "H.pz-vbc.UPF"), ("O.pbe-kjpaw.UPF", "H_US.van")]
    for oxygen, hydrogen in pairs:
        files = {"O": oxygen, "H": hydrogen}
        yield from against_pw_x(f"{oxygen}, {hydrogen}", WATER, files, "ecutwfc=20, ecutrho=160, input_dft='pbe'", 1e-3)


def tetrahedra():
    copper = "ibrav=2, A=3.6", "Cu 0 0 0", "automatic\n6 6 6 0 0 0"
    hexagonal = "ibrav=4, A=2.9, C=4.6", "Al 0 0 0\nAl 0.333333333333 0.666666666667 0.48", "automatic\n5 5 3 0 0 1"
    system = "ecutwfc=25, ecutrho=200, occupations='tetrahedra_opt'"
    yield from against_pw_x("Cu", copper, {"Cu": "Cu.pz-d-rrkjus.UPF"}, system, 1e-3)
    yield from against_pw_x("Al", hexagonal, {"Al": "Al.pz-vbc.UPF"}, system, 1e-3)


def functionals():
    names = "bp pw86pbe b86bpbe wc q2d ev93 sla+pw+rw86+pbc sla+pw+c09x sla+hl sla+gl"
    for name in names.split():
        yield from against_pw_x(name, SILICON, {"Si": "Si.pz-vbc.UPF"}, f"ecutwfc=12, input_dft='{name}'", 1e-3)


def words(values):
    return " ".join(map(str, np.ravel(values)))


def abinit(element, file, cell, places, cutoff, moment):
    """The energy, the forces, the stress and the moment; with the compensation charge in the functional."""
    spin = f"nsppol 2\nspinat {f'0 0 {moment} ' * len(places)}\n" * bool(moment)
    text = (
        f"acell 3*1 angstrom\nrprim {words(cell)}\nxred {words(places)}\n"
        f"natom {len(places)}\nntypat 1\ntypat {len(places)}*1\nznucl {element}\necut {cutoff}\npawecutdg 120\n"
        f"ngkpt 3 3 3\nnshiftk 1\nshiftk 0 0 0\noccopt 7\ntsmear 0.02\nnband 14\ntolvrs 1e-12\nnstep 60\n{spin}"
        f'usexcnhat 1\npawxcdev 0\nprtwf 0\nprtden 0\nchkprim 0\nchksymbreak 0\nchksymtnons 0\npseudos "{file}"\n'
    )
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "in.abi").write_text(text)
        timed_run(["mpirun", "-n", "2", "abinit", "in.abi"], cwd=folder)
        output = Path(folder, "in.abo").read_text().split("END DATASET")[1]

    def numbers(name, count):
        return np.array(re.split(rf"\b{name}\b", output)[1].split()[:count], float)

    forces = numbers("fcart", 3 * len(places)).reshape(-1, 3) * HARTREE / BOHR
    return numbers("etotal", 1)[0] * HARTREE, forces, numbers("strten", 3) * HARTREE / BOHR**3


def paw_xml():
    """Each code has its own zero of the energy, so the difference between two volumes is compared."""
    fcc, bcc = (1 - np.eye(3)) / 2, 0.5 - np.eye(3)
    for symbol, number, cell, places, cutoff, moment in [
        ("Si", 14, 5.43 * fcc, [[0, 0, 0], [0.26, 0.26, 0.26]], 12, 0),
        ("Fe", 26, 2.83 * bcc, [[0, 0, 0]], 20, 2.5),
    ]:
        file, changes = DATASETS / "paw-xml" / f"{symbol}.xml", []
        for scale in (1, 0.97):
            energy, forces, stress = abinit(number, file, scale * cell, places, cutoff, moment)
            structure = {"cell": scale * cell, "species": [symbol] * len(places), "fractional_positions": places}
            ours = compute(
                structure | ({"moments": [moment]} if moment else {}), pseudopotentials__directory=str(file.parent),
                basis__cutoff=f"{cutoff} Ha", basis__density_cutoff="120 Ha", kpoints__grid=[3, 3, 3],
                kpoints__shift=[0, 0, 0], occupations__smearing="gaussian", occupations__width="0.02 Ha",
                scf__tolerance=1e-9,
            )  # fmt: skip
            changes.append(np.array([energy, ours["free_energy"]]))
            label = f"{symbol} at {scale}"
            yield f"{label}: force {forces[0, 0]:.5f} eV/Å", np.abs(ours["forces"] - forces).max(), 2e-3
            error = GPA * np.abs(np.diag(ours["stress"]) - stress).max()
            yield f"{label}: stress {GPA * stress[0]:.3f} GPa", error, 0.2
        theirs, ours = changes[1] - changes[0]
        yield f"{symbol}: the energy of compression, {theirs:.5f} eV", ours - theirs, 2e-3


def phonons():
    """Perturbation theory against displacements, at Γ and X."""
    fcc = (1 - np.eye(3)) / 2
    copper = {"cell": 3.63 * fcc, "species": ["Cu"], "positions": [[0, 0, 0]]}
    oxide = {"cell": 4.25 * fcc, "species": ["Mg", "O"], "fractional_positions": [[0, 0, 0], [0.5] * 3]}
    for label, structure, settings in [
        ("PAW copper", copper, {"pseudopotentials__files__Cu": str(DATASETS / "qe-tests" / "Cu.pbe-kjpaw.UPF"),
                                "occupations__width": 0.4, "kpoints__grid": [4, 4, 4]}),
        ("ultrasoft MgO", oxide, {"pseudopotentials__directory": str(DATASETS / "gbrv"),
                                  "occupations__smearing": "none", "kpoints__grid": [2, 2, 2]}),
    ]:  # fmt: skip
        settings |= {"task": "phonons", "phonons__qpoints": [[0, 0, 0], [0.5, 0.5, 0]]}
        settings |= {"basis__cutoff": "16 Ha", "basis__density_cutoff": "160 Ha"}
        perturbed, displaced = (
            np.array(compute(structure, phonons__method=method, **settings)["phonons"]["frequencies"])
            for method in ("perturbation", "displacements")
        )
        yield f"{label}, up to {perturbed.max():.1f} cm⁻¹", np.abs(perturbed - displaced).max(), 1


if __name__ == "__main__":
    run_checks([formats, tetrahedra, functionals, paw_xml, phonons])
