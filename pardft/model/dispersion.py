"""The parameters of Grimme's dispersion corrections."""

from typing import Any, NamedTuple

from pardft.crystal.elements import SYMBOLS
from pardft.errors import InputError
from pardft.units import ANGSTROM, EV

C6_UNIT = 1e6 * ANGSTROM**6 * EV / 96485.33212  # J nm⁶/mol
# C₆ in that unit and the radius in Å, from J. Comput. Chem. 27, 1787 (2006), and from caesium on from Grimme's D3
# program. An element that is not listed has the values of the one before it.
_D2_ATOMS = {
    "H": (0.14, 1.001), "He": (0.08, 1.012), "Li": (1.61, 0.825), "Be": (1.61, 1.408), "B": (3.13, 1.485),
    "C": (1.75, 1.452), "N": (1.23, 1.397), "O": (0.70, 1.342), "F": (0.75, 1.287), "Ne": (0.63, 1.243),
    "Na": (5.71, 1.144), "Mg": (5.71, 1.364), "Al": (10.79, 1.639), "Si": (9.23, 1.716), "P": (7.84, 1.705),
    "S": (5.57, 1.683), "Cl": (5.07, 1.639), "Ar": (4.61, 1.595), "K": (10.80, 1.485), "Ca": (10.80, 1.474),
    "Sc": (10.80, 1.562), "Ga": (16.99, 1.650), "Ge": (17.10, 1.727), "As": (16.37, 1.760), "Se": (12.64, 1.771),
    "Br": (12.47, 1.749), "Kr": (12.01, 1.727), "Rb": (24.67, 1.628), "Sr": (24.67, 1.606), "Y": (24.67, 1.639),
    "In": (37.32, 1.672), "Sn": (38.71, 1.804), "Sb": (38.44, 1.881), "Te": (31.74, 1.892), "I": (31.50, 1.892),
    "Xe": (29.99, 1.881), "Cs": (315.275, 1.802), "Ba": (226.994, 1.762), "La": (176.252, 1.720),
    "Ce": (140.68, 1.753), "Lu": (105.11, 1.788), "Hf": (81.24, 1.772), "Hg": (57.36, 1.758), "Tl": (57.25, 1.985),
    "Pb": (63.16, 1.944), "Bi": (63.54, 1.898), "Po": (55.28, 2.005), "At": (57.17, 1.991), "Rn": (56.64, 1.924),
}  # fmt: skip
D2_SCALES = {
    "pbe": 0.75, "blyp": 1.2, "revpbe": 1.25, "tpss": 1.0, "pbe0": 0.6, "b3lyp": 1.05, "b3lyp5": 1.05,
    "gga_x_b88+gga_c_p86": 1.05,
}  # fmt: skip


def d2_atom(element: str) -> tuple[float, float]:
    """C₆ and the van der Waals radius."""
    c6, radius = next(_D2_ATOMS[name] for name in SYMBOLS[SYMBOLS.index(element) :: -1] if name in _D2_ATOMS)
    return c6 * C6_UNIT, radius * ANGSTROM


class D2(NamedTuple):
    scale: float  # s₆
    c6: dict[str, float]  # by species
    radii: dict[str, float]

    @property
    def method(self) -> str:
        return "d2"


class Damped(NamedTuple):
    """D3 or D4, whose coefficients depend on an atom's neighbours, and whose damping is fitted to each functional."""

    method: str  # d3, d3-bj or d4
    functional: str
    three_body: bool

    def parameters(self) -> Any:
        if self.method == "d4":
            from dftd4.interface import DampingParam as kind
        elif self.method == "d3":
            from dftd3.interface import ZeroDampingParam as kind
        else:
            from dftd3.interface import RationalDampingParam as kind
        try:
            return kind(method=self.functional.replace("b3lyp5", "b3lyp"), atm=self.three_body)
        except RuntimeError:
            raise InputError(
                f"{self.method} dispersion has no parameters for the functional {self.functional}; use another"
            ) from None


HEAVIEST = {"d2": "Rn", "d3": "Pu", "d3-bj": "Pu", "d4": "Pu"}  # the last element of each method
