"""What a run must share with a checkpoint to continue it."""

import hashlib
import json

import numpy as np

from pardft.crystal.kpoints import KPoints
from pardft.io.schema import Settings, Table
from pardft.scf.discretization import Discretization
from pardft.scf.model import Model
from pardft.scf.smearing import SMEARINGS


def _digest(*arrays: object) -> str:
    return hashlib.sha256(b"".join(np.asarray(array, "<f8").tobytes() for array in arrays)).hexdigest()[:16]


# What a checkpoint that does not name them has.
_USUAL = {
    "task": "scf",
    "task settings": "",
    "periodicity": [True] * 3,
    "dispersion": "",
    "exchange": "",
    "hubbard": "",
}


def _rounded(values: object) -> str:
    """As text that does not depend on the last digits."""
    text = json.dumps(values, default=lambda array: np.asarray(array).tolist())
    return json.dumps(json.loads(text, parse_float=lambda number: f"{float(number):.9g}"))


def _task_settings(settings: Settings) -> str:
    """The keys on which the task's stored progress depends. Its limits, such as the number of steps, may change."""
    relax, md, atoms = settings.relax, settings.md, settings.structure
    held = [atoms.fixed, atoms.fixed_axes, *([] if atoms.fixed_directions is None else [atoms.fixed_directions])]
    vibrating = held if settings.phonons.atoms == "free" and any(part is not None for part in held) else []
    keys = {
        "relax": [*held, relax.optimizer],
        "vc-relax": [*held, relax.optimizer, relax.pressure, relax.strain],
        "md": [*held, atoms.masses, *(value for name, value in vars(md).items() if name != "steps")],
        "converge": list(vars(settings.converge).values()),
        "phonons": [settings.phonons.method, settings.phonons.step, settings.phonons.tolerance, *vibrating],
        "cohesive": list(vars(settings.cohesive).values()),
    }.get(settings.task)
    return hashlib.sha256(_rounded(keys).encode()).hexdigest()[:16] if keys else ""


def identity_of(model: Model, settings: Settings, discretization: Discretization, kpoints: KPoints) -> Table:
    """The things that decide the answer, by their names in messages. Symmetry and the band count are not among them."""
    pseudos = [model.pseudos[species] for species in model.structure.atoms_of]
    return {
        "task": settings.task + f" {settings.eos.volumes}" * (settings.task == "eos"),
        "task settings": _task_settings(settings),
        "periodicity": list(model.structure.periodic),
        "dispersion": f"{model.dispersion.damping} {model.dispersion.three_body}" if model.dispersion else "",
        "exchange": _rounded([model.functional.exact, discretization.exchange]) if discretization.exchange else "",
        "hubbard": _rounded([sorted(model.hubbard.strengths.items()), model.hubbard.orthogonal])
        if model.hubbard
        else "",
        "species": list(model.structure.species),
        "cell": model.structure.cell.tolist(),
        "positions": model.structure.positions.tolist(),
        "pseudopotentials": [[p.charge, float(p.local @ p.dr), float(np.trace(p.coupling))] for p in pseudos],
        "functional": model.functional.name + (f" {settings.alpha!r}" if model.functional.name == "xalpha" else ""),
        "charge": model.charge,
        "spin": [] if model.moments is None else model.moments.tolist(),
        "total moment": [] if model.total_moment is None else [model.total_moment],
        "smearing": next(
            (name for name, kind in SMEARINGS.items() if kind is model.smearing), model.tetrahedra or "none"
        ),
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
    found = [
        name
        for name, value in (_USUAL | other).items()
        if not same(value, identity.get(name), margins.get(name, 1e-10))
    ]
    return [name for name in found if name != "task settings" or "task" not in found]


def starts_alike(identity: Table, other: Table) -> bool:
    """Whether two calculations look for the same one of their self-consistent states."""
    return not {"spin", "total moment", "occupations", "charge", "hubbard"} & set(differences(identity, other))
