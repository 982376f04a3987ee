"""The analytic pseudopotentials of Goedecker, Teter and Hutter, in ABINIT's three layouts and CP2K's.

Phys. Rev. B 54, 1703 (1996); Hartwigsen, Goedecker and Hutter, Phys. Rev. B 58, 3641 (1998). Their spin-orbit
term is Σ |p_i⟩ k_ij L·S ⟨p_j|, which averages to zero over j.
"""

from math import gamma, sqrt

import numpy as np

from pardft.arrays import Array
from pardft.kernels import kernels
from pardft.pseudo.data import MAX_L, Pseudopotential, Shell, Unsupported
from pardft.pseudo.records import Records, abinit_header
from pardft.pseudo.spin_orbit import by_j
from pardft.xc.names import from_abinit, from_cp2k

Channel = tuple[float, Array]  # the radius, and the matrices h and k as (2, i, j)
# h_12 / h_22, h_13 / h_33 and h_23 / h_33 for l = 0, 1, 2: equations 20 to 28 of the second paper.
_OFF_DIAGONAL = [
    (-sqrt(3 / 5) / 2, sqrt(5 / 21) / 2, -sqrt(100 / 63) / 2),
    (-sqrt(5 / 7) / 2, sqrt(35 / 11) / 6, -14 / sqrt(11) / 6),
    (-sqrt(7 / 9) / 2, sqrt(63 / 143) / 2, -18 / sqrt(143) / 2),
]


def _tabulate(
    element: str, charge: float, functional: str | None, radius: float, c: list[float], channels: list[Channel]
) -> Pseudopotential:
    if not all(0.02 < length < 5 for length in [radius, *(length for length, h in channels if h.any())]):
        raise ValueError("a radius is not between 0.02 and 5 bohr")
    step = 0.005
    r = step * np.arange(2401)
    x = np.maximum(r / radius, 1e-5)
    local = -charge * (1 - kernels.erfc(x / sqrt(2))) / (x * radius)
    local += np.exp(-(x**2) / 2) * np.polyval(c[::-1], x**2)
    projectors, places = [], []
    for l, (length, h) in enumerate(channels):
        for i in np.flatnonzero(h.any(axis=(0, 1))):
            order = l + 2 * i + 1.5
            x = r[r < 10 * length] / length
            projectors.append(Shell(l, sqrt(2 / (gamma(order) * length)) * x ** (order - 0.5) * np.exp(-(x**2) / 2)))
            places.append((l, i))
    entries = [channels[l][1][:, i, j] if l == m else np.zeros(2) for l, i in places for m, j in places]
    coupling, strengths = np.array(entries).T.reshape(2, len(places), len(places))
    return Pseudopotential(
        element, charge, functional, r, np.full_like(r, step), local, tuple(projectors), coupling,
        spin_orbit=by_j(strengths, projectors) if strengths.any() else None,
    )  # fmt: skip


def _counted(values: list[float], most: int) -> list[float]:
    """From `radius, n, v_1 ... v_n`, the v."""
    if values[1] not in range(most + 1) or len(values) < 2 + values[1]:
        raise ValueError(f"the line that starts with {values[0]:g} should have {values[1]:g} coefficients")
    return values[2 : 2 + int(values[1])]


def _full_matrices(records: Records, first_line: list[float], spin_orbit: bool) -> list[Channel]:
    if first_line[0] not in range(MAX_L + 2):
        raise ValueError(f"there are {first_line[0]:g} nonlocal channels")
    channels = []
    for l in range(int(first_line[0])):
        values = records.numbers(2)
        size = len(row := _counted(values, 3))
        h, k = both = np.zeros((2, size, size))
        for i in range(size):
            h[i, i:] = h[i:, i] = records.numbers(size - i)[: size - i] if i else row
        for i in range(size if spin_orbit and l else 0):
            k[i, i:] = k[i:, i] = records.numbers(size - i)[: size - i]
        channels.append((values[0], both))
    return channels


def _diagonals(records: Records, l_max: int) -> list[Channel]:
    channels = []
    for l in range(min(l_max, MAX_L) + 1):
        radius, *h = [*records.numbers(4 if l < 3 else 2), 0, 0][:4]
        k = [*(records.numbers(1) if l else ()), 0, 0, 0][:3]
        a, b, c = _OFF_DIAGONAL[l] if l < 3 else (0, 0, 0)
        both = [[[x, a * y, b * z], [a * y, y, c * z], [b * z, c * z, z]] for x, y, z in (h, k)]
        channels.append((radius, np.array(both)))
    return channels


def parse_abinit_gth(text: str) -> Pseudopotential:
    """ABINIT's formats 2 (GTH), 3 (HGH) and 10 (HGH with full matrices), which pw.x reads as `.gth`."""
    records, element, charge, (code, xc_code, l_max, _, _) = abinit_header(text)
    local = records.numbers(2 if code == 10 else 5)
    if code == 10:
        channels = _full_matrices(records, records.numbers(1), spin_orbit=True)
    elif code == 3:
        channels = _diagonals(records, l_max)
    else:
        s, p = records.numbers(3), records.numbers(2)
        channels = [(row[0], np.multiply.outer([1, 0], np.diag(row[1:]))) for row in (s[:3], p[:2])]
    c = _counted(local, 4) if code == 10 else local[1:5]
    return _tabulate(element, charge, from_abinit(xc_code), local[0], c, channels)


def parse_cp2k_gth(text: str) -> Pseudopotential:
    """One entry of CP2K's GTH_POTENTIALS."""
    records = Records(text)
    element, label = records.words()[:2]
    charge = sum(records.numbers(1))
    local = records.numbers(2)
    rest = text.upper().split()
    if "NLCC" in rest:
        raise Unsupported("a GTH potential with a core correction (NLCC)")
    channels = _full_matrices(records, records.numbers(1), spin_orbit="SOC" in rest)
    if not records.at_end:
        raise ValueError("there is more than one potential in it; keep the one to use")
    return _tabulate(element.capitalize(), charge, from_cp2k(label), local[0], _counted(local, 4), channels)
