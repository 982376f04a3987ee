"""The formatted output of Vanderbilt's own program, version 7, which older inputs name as `.van`."""

import re
from itertools import islice

import numpy as np

from pardft.arrays import Array
from pardft.atom.configuration import LETTERS
from pardft.crystal.elements import SYMBOLS
from pardft.pseudo.data import Pseudopotential, Shell, Unsupported
from pardft.pseudo.upf_augmentation import pseudized, tabulated
from pardft.text import fortran_floats
from pardft.units import RYDBERG
from pardft.xc.names import from_espresso

_FUNCTIONALS = {
    0: "lda-pz",
    1: "blyp",
    3: from_espresso("bp"),
    -5: from_espresso("bp"),
    4: "pw91",
    -6: "pw91",
    5: "pbe",
}
_ULTRASOFT = 3


def is_vanderbilt(text: str) -> bool:
    """It begins with the version and the date, and then a title with three numbers."""
    return bool(re.match(r"\s*(\d+[ \t]+){5}\d+[ \t]*\n.{20}([ \t]+-?\d*\.\d+){3}[ \t]*\n", text))


class _Numbers:
    """Those of a text, a few at a time."""

    def __init__(self, text: str) -> None:
        self._words = iter(text.split())

    def take(self, count: int) -> Array:
        values = fortran_floats(" ".join(islice(self._words, max(count, 0))))
        if len(values) != count:
            raise ValueError("it ends early")
        return values

    @property
    def is_used_up(self) -> bool:
        return next(self._words, None) is None

    def integers(self, count: int) -> list[int]:
        return self.take(count).astype(int).tolist()


def parse_vanderbilt(text: str) -> Pseudopotential:
    first, second, rest = text.lstrip("\n").split("\n", 2)
    version = tuple(map(int, first.split()[:2]))
    if version[0] != 7:
        raise Unsupported(f"version {version[0]} of Vanderbilt's format")
    (number, charge, code), file = fortran_floats(second[20:]), _Numbers(rest)
    states, mesh, _ = file.integers(3)
    labels, occupations, _ = file.take(3 * states).reshape(-1, 3).T
    kind, has_core, _ = file.integers(3)
    if kind != _ULTRASOFT:
        raise Unsupported("a norm-conserving potential in Vanderbilt's format")
    channels, _, _, _, terms, _ = file.integers(6)
    radii = file.take(2 * channels - 1)
    file.take(1 + channels)  # relativity, and the radii of the channels
    count, reach = file.integers(2)
    if not (0 < count <= 100 and terms >= 0):
        raise ValueError(f"it announces {count} projectors")

    projectors, coupling, charges = [], np.zeros((count, count)), {}
    for i in range(count):
        l, _ = file.integers(2)
        projectors.append(Shell(l, file.take(reach)))
        for j in range(i, count):
            coupling[i, j] = coupling[j, i] = file.take(3)[0]
            charges[i, j] = file.take(reach), file.take(terms * len(radii)).reshape(len(radii), terms)
    file.take((count + 2 if version >= (7, 2) else 0) + 1)  # how the waves and the local potential were made
    r_times_local = file.take(mesh)
    core_charge = file.take(1 + mesh)[1:] if has_core else None
    _, valence, r, dr = file.take(4 * mesh).reshape(4, mesh)
    file.take(1)
    orbitals = tuple(
        Shell(label // 10 % 10, file.take(mesh), occupation, f"{label // 100}{LETTERS[label // 10 % 10]}")
        for label, occupation in zip(labels.astype(int).tolist(), occupations, strict=True)
    )
    if not file.is_used_up:
        raise ValueError("it has more numbers than it announces")
    r_or_next = np.maximum(r, r[1])  # the mesh starts at 0
    return Pseudopotential(
        element=SYMBOLS[round(number)],
        charge=charge,
        functional=_FUNCTIONALS.get(round(code), f"Vanderbilt's number {code:g}"),
        r=r,
        dr=dr,
        local=np.where(r > 0, r_times_local, r_times_local[1]) / r_or_next * RYDBERG,
        projectors=tuple(projectors),
        coupling=coupling * RYDBERG,
        core_density=None if core_charge is None else core_charge / (4 * np.pi * r_or_next**2),
        valence_density=valence,
        orbitals=orbitals,
        augmentation=tabulated(
            projectors, reach, lambda i, j, L: pseudized(r, charges[i, j][0], L, radii, charges[i, j][1])
        ),
    )
