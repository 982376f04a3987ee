"""Long checks of phonons and optics. Name some of `frozen`, `static_limit`, `berry` and `dispersions`, or run all."""

import numpy as np
from ase.build import bulk
from common import ROOT, SHARED, compute, describe, run_checks

from pardft.output.figures import along_path, panels

DOJO = {"pseudopotentials__directory": str(SHARED / "pseudos" / "dojo-pbe"), "task": "phonons"}


def frozen():
    """The k-grids are coarse, which both methods feel alike."""
    systems = {
        "Si": (bulk("Si"), {"basis__cutoff": "16 Ha", "occupations__smearing": "none"}),
        "Al": (
            bulk("Al", orthorhombic=True),
            {"basis__cutoff": "16 Ha", "occupations__smearing": "cold", "occupations__width": 0.5},
        ),
        "Fe, ferromagnetic": (bulk("Fe", cubic=True), {"basis__cutoff": "40 Ha", "occupations__width": 0.4}),
    }
    for name, (atoms, settings) in systems.items():
        settings |= DOJO | {"kpoints__grid": [4] * 3, "phonons__qpoints": [[0, 0, 0], [0, 0, 0.5]]}
        runs = [
            compute(describe(atoms), phonons__method=method, **settings) for method in ("perturbation", "displacements")
        ]
        first, second = (np.array(run["phonons"]["frequencies"]) for run in runs)
        for place, errors, values in zip(("Gamma", "a zone boundary"), np.abs(first - second), first, strict=True):
            yield f"{name} at {place}, up to {values.max():.0f}: perturbed less frozen (1/cm)", errors.max(), 2


def static_limit():
    silicon, settings = describe(bulk("Si")), {"kpoints__grid": [8] * 3, "basis__cutoff": "16 Ha"} | DOJO
    expected = compute(silicon, phonons__qpoints=[[0, 0, 0]], **settings)["phonons"][
        "dielectric_tensor_without_local_fields"
    ][0][0]
    optics = compute(silicon, **settings | {"task": "optics"}, optics__grid=[8] * 3, optics__bands=60)["optics"]
    found = optics["static_dielectric_tensor"][0][0]
    yield (
        f"Si, 60 bands: ε(0) = {found:.3f} against perturbation theory's {expected:.3f} (%)",
        100 * (found / expected - 1),
        2,
    )


def berry():
    for name, a, kind in (("SiC", 4.36, "nc"), ("BN", 3.62, "paw")):
        atoms, settings = bulk(name, "zincblende", a), {"kpoints__grid": [8] * 3, "pseudopotentials__kind": kind}
        response = compute(describe(atoms), task="phonons", phonons__qpoints=[[0, 0, 0]], **settings)["phonons"]
        born, dipoles = response["born_charges"][0][2][2], []
        for step in (0.01, -0.02):
            atoms.positions[0, 2] += step
            dipoles.append(compute(describe(atoms), task="polarization", **settings)["polarization"]["dipole"][2])
        slope = (dipoles[0] - dipoles[1]) / 0.02
        yield f"{name}, {kind}: Born charge {slope:.4f} by the Berry phase, less DFPT's", slope - born, 0.01


def dispersions():
    """Redraws the plot in the docs."""
    with panels(ROOT / "docs" / "phonons.png", columns=3, width=3.4) as axes:
        for panel, (name, title) in zip(
            axes, {"silicon": "Si", "alas": "AlAs", "graphene": "Graphene"}.items(), strict=True
        ):
            dispersion = compute(ROOT / "examples" / f"{name}-phonons.toml")["phonons"]["dispersion"]
            along_path(panel, dispersion, np.array(dispersion["frequencies"]), color="C0")
            panel.set(title=title, ylabel="Frequency (cm⁻¹)")
            yield f"{title}: the largest imaginary frequency (1/cm)", min(np.min(dispersion["frequencies"]), 0), 10


run_checks([frozen, static_limit, berry, dispersions])
