"""What the key `precision` stands for in a ground state."""

from typing import NamedTuple

from pardft.units import ANGSTROM, EV


class Precision(NamedTuple):
    k_spacing: float  # 1/bohr, with 2π
    gap_spacing: float  # the same for a semiconductor
    wide_gap_spacing: float
    width: float  # of the smearing in a solid
    tolerance: float  # for each atom


PRECISIONS = {
    "fast": Precision(0.30 / ANGSTROM, 0.36 / ANGSTROM, 0.45 / ANGSTROM, 0.2 * EV, 1e-7),
    "normal": Precision(0.18 / ANGSTROM, 0.23 / ANGSTROM, 0.34 / ANGSTROM, 0.1 * EV, 1e-9),
    "precise": Precision(0.10 / ANGSTROM, 0.17 / ANGSTROM, 0.24 / ANGSTROM, 0.05 * EV, 1e-11),
}
