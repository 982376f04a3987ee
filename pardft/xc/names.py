"""What other codes call the functionals. A name that is not known is kept, to be refused by that name if used."""

import re

from pardft.xc.libxc import name_of

# SOGGA and Wigner's correlation are left out, since pw.x's energies with them are not those of libxc.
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
    "rpbe": ["sla pw hhnx pbc", "rpbe"],
    "gga_x_b88+gga_c_p86": ["b88 p86", "bp"],
    "gga_x_pw86+gga_c_pbe": ["pw86pbe"],
    "gga_x_b86_mgc+gga_c_pbe": ["b86bpbe"],
    "gga_x_wc+gga_c_pbe": ["wc"],
    "gga_x_q2d+gga_c_q2d": ["sla pw q2dx q2dc", "q2d", "pbeq2d"],
    "gga_x_ev93+lda_c_pw": ["ev93"],
    "gga_x_optx+gga_c_lyp": ["nox lyp optx blyp", "olyp"],
    "gga_xc_hcth_120": ["nox hcth hcth", "hcth"],
    "mgga_x_m06_l+mgga_c_m06_l": ["m06l"],
    "mgga_x_rscan+mgga_c_rscan": ["rscan"],
    "hyb_mgga_x_scan0+mgga_c_scan": ["scan0"],
    "hyb_gga_xc_x3lyp": ["x3lyp"],
    "hyb_gga_xc_bhandhlyp": ["bhandhlyp", "bhahlyp"],
    "vdw-df": ["sla pw revx vdw1", "sla pw rpb vdw1", "vdw df"],
    "vdw-df-cx": ["sla pw cx13 vdw1", "vdw df cx"],
    "vdw-df-c09": ["sla pw c09x vdw1", "vdw df c09"],
    "vdw-df-obk8": ["sla pw obk8 vdw1", "vdw df obk8"],
    "vdw-df-ob86": ["sla pw ob86 vdw1", "vdw df ob86"],
    "vdw-df2": ["sla pw rw86 vdw2", "vdw df2"],
    "vdw-df2-c09": ["sla pw c09x vdw2", "vdw df2 c09"],
    "vdw-df2-b86r": ["sla pw b86r vdw2", "vdw df2 b86r"],
    "beef-vdw": ["beef"],
    "rvv10": ["sla pw rw86 pbc vv10", "rvv10"],
    "scan-rvv10": ["rvv10 scan"],
}
# pw.x also composes functionals: Slater's exchange, a gradient correction to it, and a correlation.
_EXCHANGE = {
    "": "lda_x", "b88": "gga_x_b88", "ggx": "gga_x_pw91", "pbx": "gga_x_pbe", "revx": "gga_x_pbe_r",
    "psx": "gga_x_pbe_sol", "wcx": "gga_x_wc", "rw86": "gga_x_rpw86", "c09x": "gga_x_c09x",
    "pw86": "gga_x_pw86", "b86b": "gga_x_b86_mgc", "evx": "gga_x_ev93", "hhnx": "gga_x_rpbe",
}  # fmt: skip
_CORRELATION = {
    "": "", "pz": "lda_c_pz", "pw": "lda_c_pw", "vwn": "lda_c_vwn", "hl": "lda_c_hl",
    "gl": "lda_c_gl", "p86 pz": "gga_c_p86", "ggc pw": "gga_c_pw91", "pbc pw": "gga_c_pbe", "psc pw": "gga_c_pbe_sol",
    "blyp lyp": "gga_c_lyp",
}  # fmt: skip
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


def _composed(words: list[str]) -> str | None:
    exchange = " ".join(word for word in words if word in _EXCHANGE)
    correlation = " ".join(sorted(word for word in words if word not in (*_EXCHANGE, "sla")))
    if "sla" not in words or exchange not in _EXCHANGE or correlation not in _CORRELATION:
        return None
    return f"{_EXCHANGE[exchange]}+{_CORRELATION[correlation]}".rstrip("+")


def _numbered(words: list[str]) -> str | None:
    """From libxc's numbers, as in XC-000I-000I-101L-130L-000I-000I."""
    if len(words) != 7 or words[0] != "xc" or not all(re.fullmatch(r"000i|\d{3}l", word) for word in words[1:]):
        return None
    names = [name_of(int(word[:3])) for word in words[1:] if int(word[:3])]
    return "+".join(names) if all(names) else None


def from_espresso(text: str) -> str:
    """From `input_dft` or the header of a UPF file."""
    words = [word for word in re.split(r"[\s+-]+", text.lower()) if word not in ("", "nogx", "nogc", "noc")]
    known = (name for name, forms in _ESPRESSO.items() if any(sorted(words) == sorted(f.split()) for f in forms))
    return next(known, None) or _composed(words) or _numbered(words) or " ".join(text.lower().split())


def to_espresso(name: str) -> str:
    """pw.x has no Xα, and will say so of a file that is marked with it."""
    return _ESPRESSO[name][-1].upper() if name in _ESPRESSO else name.upper()


def from_abinit(code: int) -> str:
    return next((name for name, codes in _ABINIT.items() if code in codes), f"ABINIT's ixc {code}")


def from_cp2k(label: str) -> str | None:
    """From a name such as GTH-PBE-q4."""
    match = re.match(r"gth-([a-z0-9]+)", label.lower())
    return _CP2K.get(match[1], match[1]) if match else None
