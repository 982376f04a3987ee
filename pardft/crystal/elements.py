"""The chemical elements. Importing ASE for this table would double the time to start."""

import re

SYMBOLS = (  # noqa: SIM905
    "X H He Li Be B C N O F Ne Na Mg Al Si P S Cl Ar K Ca Sc Ti V Cr Mn Fe Co Ni Cu Zn Ga Ge As Se Br Kr "
    "Rb Sr Y Zr Nb Mo Tc Ru Rh Pd Ag Cd In Sn Sb Te I Xe Cs Ba La Ce Pr Nd Pm Sm Eu Gd Tb Dy Ho Er Tm Yb Lu "
    "Hf Ta W Re Os Ir Pt Au Hg Tl Pb Bi Po At Rn Fr Ra Ac Th Pa U Np Pu Am Cm Bk Cf Es Fm Md No Lr "
    "Rf Db Sg Bh Hs Mt Ds Rg Cn Nh Fl Mc Lv Ts Og"
).split()


def _from_to(*ends: str) -> tuple[str, ...]:
    runs = zip(map(SYMBOLS.index, ends[::2]), map(SYMBOLS.index, ends[1::2]), strict=True)
    return tuple(symbol for first, last in runs for symbol in SYMBOLS[first : last + 1])


D_BLOCK = _from_to("Sc", "Zn", "Y", "Cd", "La", "La", "Hf", "Hg", "Ac", "Ac")
F_BLOCK = _from_to("Ce", "Lu", "Th", "Lr")
NOBLE_GASES = (2, 10, 18, 36, 54, 86)
ISOTOPES = {"D": 2.014102, "T": 3.016049}  # of hydrogen, with their masses in daltons


def period_of(element: str) -> int:
    return 1 + sum(SYMBOLS.index(element) > last for last in NOBLE_GASES)


def element_of(label: str) -> str | None:
    """The element that a species label such as `Fe1`, `FE_up` or `Ow` starts with."""
    letters = re.match(r"[A-Za-z]*", label)[0].capitalize()  # type: ignore[index]
    return next((start for start in (letters[:2], letters[:1]) if start in SYMBOLS[1:]), None)
