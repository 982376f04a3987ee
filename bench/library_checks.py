"""The library's PAW data in what equations of state do not see: the atomisation of molecules, and magnetic moments."""

from ase.build import bulk, molecule
from common import SHARED, compute, describe, run_checks

# PBE with all electrons, to 0.1 eV: table 1.4 of A Primer in Density Functional Theory (Springer, 2003).
ATOMIZATION = {"H2": 4.6, "CH4": 18.2, "NH3": 13.1, "H2O": 10.1, "CO": 11.7, "O2": 6.2}
MEASURED_BONDS = {"H2": 0.741, "CO": 1.128, "O2": 1.208}  # Å; ASE's are MP2's
MAGNETS = {"Fe": bulk("Fe", "bcc", a=2.83), "Co": bulk("Co", "fcc", a=3.52), "Ni": bulk("Ni", "fcc", a=3.52)}


def atomization():
    for name, published in ATOMIZATION.items():
        gas = molecule(name)
        if name in MEASURED_BONDS:
            gas.set_distance(0, 1, MEASURED_BONDS[name])
        gas.center(vacuum=4)
        found = compute(describe(gas), task="cohesive", cohesive__box=8, spin__polarized=name == "O2")
        energy = found["cohesive"]["atomization_energy"]
        yield f"{name}: atomisation energy {energy:.3f} eV less the published {published}", energy - published, 0.2


def moments():
    """Against other data on the same k-points. Iron has pslibrary's PAW, as norm-conserving data gives 0.1 more."""
    others = {
        "Fe": {"pseudopotentials__files__Fe": str(SHARED / "datasets" / "sssp" / "Fe.pbe-spn-kjpaw_psl.0.2.1.UPF")}
    }
    for name, crystal in MAGNETS.items():
        ours, other = (
            compute(describe(crystal), kpoints__grid=[12] * 3, scf__tolerance=1e-5, **keys)["magnetic_moment"]
            for keys in ({}, others.get(name, {"pseudopotentials__kind": "norm-conserving"}))
        )
        yield f"{name}: moment {ours:.3f} less that of other data, {other:.3f}", ours - other, 0.05


if __name__ == "__main__":
    run_checks([atomization, moments])
