"""What other codes call the functionals. A name that is not known is kept, to be refused by that name if used."""

import re

_ESPRESSO = {
    "lda-pz": ["lda", "sla pz", "pz"],
    "lda": ["sla pw", "pw"],
    "lda-vwn": ["vwn", "sla vwn"],
    "lda-x": ["sla"],
    "pbe": ["sla pw pbx pbc", "sla pw pbe pbe", "pbe"],
    "pbesol": ["sla pw psx psc", "pbesol"],
    "blyp": ["sla lyp b88 blyp", "blyp"],
    "revpbe": ["sla pw revx pbc", "sla pw rpb pbc", "revpbe"],
    "pw91": ["sla pw ggx ggc", "pw91"],
    "hse06": ["hse"],
    "b3lyp5": ["b3lyp"],
    "b3lyp": ["b3lyp v1r"],
}
# Negative codes are two of libxc's numbers, three digits each.
_ABINIT = {
    "lda-pz": [2, -1009],
    "lda": [1, 7, -20, -1012],  # 1 and -20 are Teter's Padé form of Perdew-Wang
    "lda-vwn": [-1007],
    "pbe": [11, -101130],
    "pbesol": [-116133],
    "blyp": [18, -106131],
}
_CP2K = {"pade": "lda", "lda": "lda", "pbe": "pbe", "pbesol": "pbesol", "blyp": "blyp"}


def from_espresso(text: str) -> str:
    """From `input_dft` or the header of a UPF file."""
    words = [word for word in re.split(r"[\s+-]+", text.lower()) if word not in ("", "nogx", "nogc", "noc")]
    known = (name for name, forms in _ESPRESSO.items() if any(sorted(words) == sorted(f.split()) for f in forms))
    return next(known, " ".join(text.lower().split()))


def to_espresso(name: str) -> str:
    """pw.x has no Xα, and will say so of a file that is marked with it."""
    return _ESPRESSO[name][-1].upper() if name in _ESPRESSO else name.upper()


def from_abinit(code: int) -> str:
    return next((name for name, codes in _ABINIT.items() if code in codes), f"ABINIT's ixc {code}")


def from_cp2k(label: str) -> str | None:
    """From a name such as GTH-PBE-q4."""
    match = re.match(r"gth-([a-z0-9]+)", label.lower())
    return _CP2K.get(match[1], match[1]) if match else None
