"""The keywords of pw.x that add to the energy or change it."""

from pardft.io.pwx.syntax import Fault
from pardft.io.pwx.translation import Translation
from pardft.xc.names import from_espresso


def _boundaries(to: Translation) -> None:
    isolated = dict.fromkeys(["martyna-tuckerman", "m-t", "mt"], [False] * 3)
    to.put(
        "structure.periodic",
        "assume_isolated",
        to.choose("assume_isolated", "none", {"none": None, "2d": [True, True, False]} | isolated),
    )


def _dispersion(to: Translation) -> None:
    if to.choose("vdw_corr", "none", {"none": False, "grimme-d3": True, "dft-d3": True, "d3": True}):
        if (version := to.keywords.get("dftd3_version", int, 3)) not in (3, 4):
            raise Fault(to.keywords.line("dftd3_version"), f"dftd3_version = {version} is not supported; use 3 or 4")
        to.put("dispersion.method", "vdw_corr", "d3" if version == 3 else "d3-bj")
        to.copy("dispersion.three_body", "dftd3_threebody", bool, True)


def translate_physics(to: Translation) -> None:
    if (functional := to.keywords.get("input_dft", str, "none")).lower() not in ("none", ""):
        to.put("xc", "input_dft", from_espresso(functional))
    _boundaries(to)
    _dispersion(to)
