"""`results.json`, in eV, Å and Bohr magnetons."""

import json
from pathlib import Path

import numpy as np

from pardft import __version__
from pardft.crystal.paths import KPath
from pardft.crystal.structure import Structure
from pardft.io.atomic import write_text
from pardft.io.schema import Table
from pardft.io.source import Source
from pardft.io.store import io_driver
from pardft.kernels import kernels
from pardft.parallel.layout import Layout
from pardft.scf.discretization import Discretization
from pardft.scf.model import Model
from pardft.scf.observables import Observables
from pardft.scf.state import State
from pardft.units import ANGSTROM, EV

VERSION = 1


def describe_structure(structure: Structure, source: Source) -> Table:
    return {
        "format_version": VERSION,
        "pardft_version": __version__,
        "title": source.table.get("title", ""),
        "species": structure.species,
        "cell": structure.cell / ANGSTROM,
        "positions": structure.positions / ANGSTROM,
        "periodic": structure.periodic,
    }


def describe_path(path: KPath) -> Table:
    return {"distances": path.distances * ANGSTROM, "labels": [list(label) for label in path.labels.items()]}


def describe_run(model: Model, discretization: Discretization, layout: Layout, source: Source) -> Table:
    """The keys that are known before anything is computed."""
    return {
        **describe_structure(model.structure, source),
        "pseudopotentials": {species: Path(name).name for species, (name, _) in source.pseudo_files.items()},
        "library_version": source.table.get("pseudopotentials", {}).get("library"),
        "xc": model.functional.name,
        "cutoff": discretization.cutoff / EV,
        "fft_grid": discretization.shape,
        "kpoints": discretization.kpoints.points,
        "kpoint_weights": discretization.kpoints.weights,
        "symmetry_operations": len(discretization.symmetry),
        "layout": layout._asdict(),
        "io_driver": io_driver(),
        "kernels": kernels.name,
    }


def describe_ground_state(model: Model, state: State, found: Observables) -> Table:
    assert state.levels is not None and state.filling is not None
    results = {
        "free_energy": found.free_energy / EV,
        "energy": found.energy / EV,
        "energy_terms": {name: energy / EV for name, energy in found.energies.items()},
        "scf_error": state.error / EV,
        "forces": found.forces * ANGSTROM / EV,
        "stress": found.stress * ANGSTROM**3 / EV,
        "fermi_level": state.filling.fermi_level / EV,
        "eigenvalues": state.levels / EV,
        "occupations": state.filling.fractions * 2 / model.spins,
    }
    if found.dipole is not None:
        results["dipole"] = found.dipole / ANGSTROM
    if found.band_gap is not None:
        results["band_gap"] = found.band_gap / EV
    if found.moments is not None:
        results["magnetic_moment"], results["absolute_magnetic_moment"] = found.moments
        results["fermi_levels"] = state.filling.fermi_levels / EV
    return results


def write_results(path: Path, results: Table) -> None:
    """One key on a line."""
    lines = (
        f' "{key}": {json.dumps(value, default=lambda array: np.asarray(array).tolist(), allow_nan=False)}'
        for key, value in results.items()
    )
    write_text(path, "{\n" + ",\n".join(lines) + "\n}\n")
