"""The points of the Brillouin zone that a pw.x path names by letters.

They are those of Setyawan and Curtarolo, Comput. Mater. Sci. 49, 299 (2010), each in the image that pw.x takes. A Greek
letter is written with a g before its Latin one.
"""

import numpy as np

from pardft.arrays import Array
from pardft.input.pwx.lattices import primitive_cell

Points = dict[str, tuple[float, float, float]]

_CORNERS: Points = {"X": (0.5, 0, 0), "Y": (0, 0.5, 0), "Z": (0, 0, 0.5)}
_FRACTIONAL: dict[int, Points] = {
    1: {"M": (0.5, 0.5, 0), "R": (0.5, 0.5, 0.5), "X": (0, 0.5, 0)},
    4: {"A": (0, 0, 0.5), "H": (2 / 3, -1 / 3, 0.5), "K": (2 / 3, -1 / 3, 0), "L": (0.5, 0, 0.5), "M": (0.5, 0, 0)},
    6: {"A": (0.5, 0.5, 0.5), "M": (0.5, 0.5, 0), "R": (0, 0.5, 0.5), "X": (0, 0.5, 0), "Z": (0, 0, 0.5)},
    8: _CORNERS | {"R": (0.5, 0.5, 0.5), "S": (0.5, 0.5, 0), "T": (0, 0.5, 0.5), "U": (0.5, 0, 0.5)},
    12: _CORNERS | {"A": (0.5, 0, 0.5), "D": (0, 0.5, 0.5)},
    -12: _CORNERS | {"A": (0.5, 0.5, 0), "D": (0, 0.5, 0.5)},
}
_CUBIC: dict[int, Points] = {
    2: {"K": (0.75, 0.75, 0), "L": (0.5, 0.5, 0.5), "U": (0.25, 1, 0.25), "W": (0.5, 1, 0), "X": (0, 1, 0)},
    3: {"H": (0, 1, 0), "N": (0.5, 0.5, 0), "P": (0.5, 0.5, 0.5)},
}


def _rhombohedral(cosine: float) -> Points:
    """In fractional coordinates."""
    eta = (1 + 4 * cosine) / (2 + 4 * cosine) if cosine > 0 else (1 + cosine) / (2 - 2 * cosine)
    nu = 0.75 - eta / 2
    if cosine > 0:
        return {
            "B": (eta, 0.5, 1 - eta), "B1": (0.5, 1 - eta, eta - 1), "F": (0.5, 0.5, 0), "L": (0.5, 0, 0),
            "L1": (0, 0, -0.5), "P": (eta, nu, nu), "P1": (1 - nu, 1 - nu, 1 - eta), "P2": (nu, nu, eta - 1),
            "Q": (1 - nu, nu, 0), "X": (nu, 0, -nu), "Z": (0.5, 0.5, 0.5),
        }  # fmt: skip
    return {
        "F": (0, 0.5, -0.5), "L": (0, 0.5, 0), "P": (1 - nu, 1 - nu, -nu), "P1": (nu - 1, nu, nu - 1),
        "Q": (eta, eta, eta), "Q1": (-eta, 1 - eta, -eta), "Z": (0.5, 0.5, -0.5),
    }  # fmt: skip


# The points of the centred lattices are Cartesian, in units of 2π/a. There y = a/b and z = a/c.
def _body_centred_tetragonal(z: float) -> Points:
    common, edge = {"N": (0.5, 0.0, z / 2), "P": (0.5, 0.5, z / 2), "X": (0.5, 0.5, 0.0)}, (1 + z * z) / 2
    if z > 1:
        return common | {"M": (1, 0, 0), "Z": (0, 0, edge / z), "Z1": (1, 0, z - edge / z)}
    return common | {
        "gS": (edge, 0, 0), "gS1": (1 - edge, 0, z), "Y": (edge, 1 - edge, 0), "Y1": (1 - edge, 1 - edge, z),
        "Z": (0, 0, z),
    }  # fmt: skip


def _base_centred(y: float, z: float) -> Points:
    edge = (1 + y * y) / 2
    return {
        "A": (edge, 0, z / 2), "A1": (1 - edge, y, z / 2), "R": (0.5, y / 2, z / 2), "S": (0.5, y / 2, 0),
        "T": (0, y, z / 2), "X": (edge, 0, 0), "X1": (1 - edge, y, 0), "Y": (0, y, 0), "Z": (0, 0, z / 2),
    }  # fmt: skip


def _face_centred(y: float, z: float) -> Points:
    common: Points = {"L": (0.5, y / 2, z / 2), "Y": (0, y, 0), "Z": (0, 0, z)}
    if y * y + z * z <= 1:
        a, x = (1 + y * y - z * z) / 2, (1 + y * y + z * z) / 2
        return common | {"A": (a, 0, z), "A1": (1 - a, y, 0), "T": (0, y, z), "X": (x, 0, 0), "X1": (1 - x, y, z)}
    c, d = (1 - y * y + z * z) / 2, (y * y + z * z - 1) / (2 * y)
    return common | {
        "C": (c, y, 0), "C1": (1 - c, 0, z), "D": (1, d, 0), "D1": (0, y - d, z), "H": (0, y, c / z),
        "H1": (1, 0, z - c / z), "X": (1, 0, 0),
    }  # fmt: skip


def _body_centred(y: float, z: float) -> Points:
    u, v = (1 + z * z) / 2, (y * y + z * z) / (2 * y)
    return {
        "L": (u, y - v, 0), "L1": (1 - u, v, 0), "L2": (1 - u, y - v, z), "R": (0.5, 0, z / 2), "S": (0, y / 2, z / 2),
        "T": (0.5, y / 2, 0), "W": (0.5, y / 2, z / 2), "X": (u, 0, 0), "X1": (1 - u, 0, z), "Y": (0, v, 0),
        "Y1": (0, y - v, z), "Z": (0, 0, z),
    }  # fmt: skip


def _cartesian(ibrav: int, b: float, c: float) -> Points:
    if ibrav == 7:
        return _body_centred_tetragonal(1 / c)
    if ibrav == 9 and b > 1:
        return _base_centred(1 / b, 1 / c)
    if ibrav in (10, 11) and 1 < b < c:
        return (_face_centred if ibrav == 10 else _body_centred)(1 / b, 1 / c)
    return _CUBIC.get(ibrav, {})


def lettered_points(ibrav: int, celldm: list[float]) -> dict[str, Array]:
    """In fractional coordinates. Only Γ has a letter in other lattices, or in centred ones without a < b < c."""
    fractional = _rhombohedral(celldm[3]) if ibrav == 5 else _FRACTIONAL.get(ibrav, {})
    points = {"gG": np.zeros(3)} | {letter: np.array(point) for letter, point in fractional.items()}
    cartesian = _cartesian(ibrav, celldm[1], celldm[2])
    return points | {letter: primitive_cell(ibrav, celldm) @ point for letter, point in cartesian.items()}
