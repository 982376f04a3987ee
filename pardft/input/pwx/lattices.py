"""The Bravais lattices of pw.x, with the axes of Quantum ESPRESSO 6.5 and later."""

import numpy as np

from pardft.arrays import Array

_P = np.eye(3)
_BODY = np.array([[1, 1, 1], [-1, 1, 1], [-1, -1, 1]]) / 2
_BASE = np.array([[1, 1, 0], [-1, 1, 0], [0, 0, 2]]) / 2
# The conventional cell's family, and the primitive vectors in terms of the conventional ones.
_LATTICES = {
    1: ("cubic", _P),
    2: ("cubic", np.array([[-1, 0, 1], [0, 1, 1], [-1, 1, 0]]) / 2),
    3: ("cubic", _BODY),
    -3: ("cubic", 0.5 - _P),
    4: ("hexagonal", _P),
    5: ("rhombohedral about z", _P),
    -5: ("rhombohedral about 111", _P),
    6: ("tetragonal", _P),
    7: ("tetragonal", np.array([[1, -1, 1], [1, 1, 1], [-1, -1, 1]]) / 2),
    8: ("orthorhombic", _P),
    9: ("orthorhombic", _BASE),
    -9: ("orthorhombic", np.array([[1, -1, 0], [1, 1, 0], [0, 0, 2]]) / 2),
    91: ("orthorhombic", np.array([[2, 0, 0], [0, 1, -1], [0, 1, 1]]) / 2),
    10: ("orthorhombic", np.array([[1, 0, 1], [1, 1, 0], [0, 1, 1]]) / 2),
    11: ("orthorhombic", _BODY),
    12: ("monoclinic about c", _P),
    -12: ("monoclinic about b", _P),
    13: ("monoclinic about c", np.array([[1, 0, -1], [0, 2, 0], [1, 0, 1]]) / 2),
    -13: ("monoclinic about b", _BASE),
    14: ("triclinic", _P),
}
IBRAVS = tuple(_LATTICES)


def _triclinic(b: float, c: float, cos_bc: float = 0, cos_ac: float = 0, cos_ab: float = 0) -> Array:
    if b <= 0 or c <= 0:
        raise ValueError("needs a positive celldm(2) and celldm(3), or B and C, where they are not fixed by symmetry")
    try:
        return np.linalg.cholesky([[1, cos_ab, cos_ac], [cos_ab, 1, cos_bc], [cos_ac, cos_bc, 1]]) * [[1], [b], [c]]
    except np.linalg.LinAlgError:
        raise ValueError("has cosines that make no cell") from None


def conventional_cell(ibrav: int, celldm: list[float]) -> Array:
    """Rows in units of celldm(1). Raises ValueError."""
    family, (_, b, c, fourth, fifth, sixth) = _LATTICES[ibrav][0], celldm
    if family.startswith("rhombohedral"):
        if not -0.5 < fourth < 1:
            raise ValueError("needs a cosine between -0.5 and 1")
        across, along = np.sqrt(1 - fourth), np.sqrt(1 + 2 * fourth)
        if ibrav == -5:
            return (along + across) / 3 - across * _P
        x, y, z = across / np.sqrt(2), across / np.sqrt(6), along / np.sqrt(3)
        return np.array([[x, -y, z], [0, 2 * y, z], [-x, -y, z]])
    shapes: dict[str, tuple[float, ...]] = {
        "cubic": (1, 1),
        "hexagonal": (1, c, 0, 0, -0.5),
        "tetragonal": (1, c),
        "orthorhombic": (b, c),
        "monoclinic about c": (b, c, 0, 0, fourth),
        "monoclinic about b": (b, c, 0, fifth),
        "triclinic": (b, c, fourth, fifth, sixth),
    }
    return _triclinic(*shapes[family])


def strains_within(ibrav: int) -> Array:
    """Strains (n, 3, 3) that span those which keep a lattice in its family."""
    family, stretches = _LATTICES[ibrav][0], [np.diag(axis) for axis in _P]
    xy, xz, yz = (np.outer(_P[i], _P[j]) + np.outer(_P[j], _P[i]) for i, j in ((0, 1), (0, 2), (1, 2)))
    others = {
        "cubic": [],
        "rhombohedral about 111": [xy + xz + yz],
        "orthorhombic": stretches,
        "monoclinic about c": [*stretches, xy],
        "monoclinic about b": [*stretches, xz],
        "triclinic": [*stretches, xy, xz, yz],
    }
    return np.array([_P, *others.get(family, stretches[2:])])


def primitive_cell(ibrav: int, celldm: list[float]) -> Array:
    return _LATTICES[ibrav][1] @ conventional_cell(ibrav, celldm)
