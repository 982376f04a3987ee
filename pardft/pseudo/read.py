"""Pseudopotential files, recognised by their content."""

import re
from functools import lru_cache

import numpy as np

from pardft.errors import InputError
from pardft.pseudo.data import Pseudopotential, Unsupported
from pardft.pseudo.gth import parse_abinit_gth, parse_cp2k_gth
from pardft.pseudo.pawxml import parse_pawxml
from pardft.pseudo.psp8 import parse_psp8
from pardft.pseudo.records import abinit_header
from pardft.pseudo.upf import parse_upf
from pardft.pseudo.vanderbilt import is_vanderbilt, parse_vanderbilt

SUFFIXES = (".upf", ".psp8", ".gth", ".hgh", ".xml", ".van", ".lda", ".pbe", ".rpbe", ".revpbe")  # GPAW's are last


def _parse(text: str) -> Pseudopotential:
    if re.search(r"<\s*(PP_|UPF)", text, re.IGNORECASE):
        return parse_upf(text)
    if re.search(r"<paw_(setup|dataset)", text):
        return parse_pawxml(text)
    if is_vanderbilt(text):
        return parse_vanderbilt(text)
    try:
        code = abinit_header(text)[3][0]
    except ValueError:
        if re.search(r"^\s*[A-Za-z]{1,2}[ \t]+GTH", text, re.MULTILINE):
            return parse_cp2k_gth(text)
        raise ValueError("it is none of UPF, PAW-XML, psp8, GTH, HGH and Vanderbilt's format") from None
    if code not in (2, 3, 8, 10):
        raise Unsupported("PAW data in ABINIT's old format" if code in (7, 17) else f"ABINIT's format {code}")
    return parse_psp8(text) if code == 8 else parse_abinit_gth(text)


@lru_cache(maxsize=32)
def parse_pseudopotential(text: str, name: str) -> Pseudopotential:
    """`name` is the file's, for messages."""
    try:
        with np.errstate(all="ignore"):  # the check says what is wrong
            pseudo = _parse(text)
            pseudo.check()
    except Unsupported as kind:
        raise InputError(f"{name}: this is {kind}, which is not supported; use another file for this element") from None
    except (ValueError, LookupError) as error:
        fault = error if isinstance(error, ValueError) else f"an entry is missing ({error})"
        raise InputError(f"{name}: damaged or truncated pseudopotential: {fault}; get a fresh copy") from None
    return pseudo
