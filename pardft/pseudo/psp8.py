"""ABINIT's format 8."""

import numpy as np

from pardft.pseudo.data import MAX_L, Pseudopotential, Shell
from pardft.pseudo.records import abinit_header
from pardft.pseudo.spin_orbit import by_j
from pardft.xc.names import from_abinit


def parse_psp8(text: str) -> Pseudopotential:
    records, element, charge, (_, xc_code, l_max, l_local, size) = abinit_header(text)
    if not 0 <= l_max <= MAX_L + 1 or size < 10:
        raise ValueError(f"the header has lmax = {l_max} and {size} mesh points")
    has_core = records.numbers(2)[1] > 0
    counts = [int(count) for count in records.numbers(l_max + 1)[: l_max + 1]]
    extension = int(records.numbers(1)[0])
    relativistic = [int(count) for count in records.numbers(1)[:l_max]] if extension in (2, 3) else []
    projectors, energies = [], []
    # The local potential takes the place of its channel, or comes last if it is none of them.
    blocks = [l for l in range(l_max + 1) if counts[l] or l == l_local]
    for l in blocks if l_local in blocks else [*blocks, l_local]:
        heading = records.numbers(1 if l == l_local else 1 + counts[l])
        if heading[0] != l:
            raise ValueError(f"the block for l = {l} is headed {heading[0]:g}")
        if l == l_local:
            r, local = records.table(size, 2)
        else:
            projectors += [Shell(l, values) for values in records.table(size, 1 + counts[l])[1:]]
            energies += heading[1 : 1 + counts[l]]
    if not np.allclose(np.diff(r), r[1] - r[0]):
        raise ValueError("the radial mesh is not uniform")
    strengths = [0.0] * len(energies)  # of L·S
    for l, count in enumerate(relativistic, 1):
        if count:
            heading = records.numbers(1 + count)
            if heading[0] != l:
                raise ValueError(f"the spin-orbit block for l = {l} is headed {heading[0]:g}")
            projectors += [Shell(l, values) for values in records.table(size, 1 + count)[1:]]
            energies, strengths = energies + [0.0] * count, strengths + heading[1 : 1 + count]
    core = records.table(size, 2)[1] / (4 * np.pi) if has_core else None
    valence = records.table(size, 2)[1] * r**2 if extension in (1, 3) else None
    return Pseudopotential(
        element, charge, from_abinit(xc_code), r, np.gradient(r), local, tuple(projectors), np.diag(energies),
        core, valence, spin_orbit=by_j(np.diag(strengths), projectors) if relativistic else None,
    )  # fmt: skip
