"""What a run must share with a checkpoint to continue it."""

import hashlib

import numpy as np

from pardft.crystal.kpoints import KPoints
from pardft.io.schema import Settings, Table
from pardft.scf.discretization import Discretization
from pardft.scf.model import Model
from pardft.scf.smearing import SMEARINGS


def _digest(*arrays: object) -> str:
    return hashlib.sha256(b"".join(np.asarray(array, "<f8").tobytes() for array in arrays)).hexdigest()[:16]


def identity_of(model: Model, settings: Settings, discretization: Discretization, kpoints: KPoints) -> Table:
    """The things that decide the answer, by their names in messages. Symmetry and the band count are not among them."""
    pseudos = [model.pseudos[species] for species in model.structure.atoms_of]
    return {
        "task": settings.task + f" {settings.eos.volumes}" * (settings.task == "eos"),
        "species": list(model.structure.species),
        "cell": model.structure.cell.tolist(),
        "positions": model.structure.positions.tolist(),
        "pseudopotentials": [[p.charge, float(p.local @ p.dr), float(np.trace(p.coupling))] for p in pseudos],
        "functional": model.functional.name + (f" {settings.alpha!r}" if model.functional.name == "xalpha" else ""),
        "charge": model.charge,
        "spin": [] if model.moments is None else model.moments.tolist(),
        "total moment": [] if model.total_moment is None else [model.total_moment],
        "smearing": next((name for name, kind in SMEARINGS.items() if kind is model.smearing), "none"),
        "smearing width": model.width,
        "occupations": [] if model.occupations is None else model.occupations.tolist(),
        "cutoff": [discretization.cutoff, discretization.density_cutoff],
        "k-points": _digest(np.round(kpoints.points, 9) + 0.0, np.round(kpoints.weights, 12)),
    }


def differences(identity: Table, other: Table) -> list[str]:
    """The names of the things in which two calculations differ."""

    def same(a: object, b: object, margin: float) -> bool:
        x, y = np.asarray(a), np.asarray(b)
        return a == b or (
            x.shape == y.shape and x.dtype.kind == y.dtype.kind == "f" and np.allclose(x, y, margin, 1e-10)
        )

    # A potential of the library that was made again on another machine differs in its last digits.
    margins = {"pseudopotentials": 1e-6}
    return [name for name, value in other.items() if not same(value, identity.get(name), margins.get(name, 1e-10))]
