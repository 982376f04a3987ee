"""The keywords of pw.x that add to the energy or change it."""

from pardft.errors import InputError
from pardft.input.pwx.cards import numbers
from pardft.input.pwx.syntax import Fault
from pardft.input.pwx.translation import Translation
from pardft.input.source import Source
from pardft.model.dispersion import C6_UNIT
from pardft.units import ANGSTROM, RYDBERG
from pardft.xc.catalogue import HYBRIDS
from pardft.xc.names import from_espresso


def _boundaries(to: Translation) -> None:
    isolated = dict.fromkeys(["martyna-tuckerman", "m-t", "mt"], [False] * 3)
    to.put(
        "structure.periodic",
        "assume_isolated",
        to.choose("assume_isolated", "none", {"none": None, "2d": [True, True, False]} | isolated),
    )


def _dispersion(to: Translation, labels: list[str]) -> None:
    keywords = to.keywords
    names = {"none": None} | {f"{prefix}{name}": name for name in ("d2", "d3") for prefix in ("grimme-", "dft-", "")}
    method = to.choose("vdw_corr", "none", names | {"dft-d": "d2"})
    if keywords.get("london", bool, False):
        if method == "d3":
            raise Fault(keywords.line("london"), "london asks for D2, and vdw_corr for D3; keep one")
        method = "d2"
    if method == "d3":
        if (version := keywords.get("dftd3_version", int, 3)) not in (3, 4):
            raise Fault(keywords.line("dftd3_version"), f"dftd3_version = {version} is not supported; use 3 or 4")
        to.put("dispersion.method", "vdw_corr", "d3" if version == 3 else "d3-bj")
        to.copy("dispersion.three_body", "dftd3_threebody", bool, True)
    elif method == "d2":
        _d2(to, labels)


def _d2(to: Translation, labels: list[str]) -> None:
    to.put("dispersion.method", "vdw_corr", "d2")
    to.copy("dispersion.scale", "london_s6", float, 0.75)  # whatever the functional is
    present = to.source.table["structure"]["species"]
    for key, keyword, unit in (("c6", "london_c6", RYDBERG / C6_UNIT), ("radii", "london_rvdw", 1 / ANGSTROM)):
        given = {s: value * unit for s, value in to.by_species(keyword, labels).items() if value > 0 and s in present}
        to.put(f"dispersion.{key}", keyword, given or None)
    if to.keywords.get("london_rcut", float, 200.0) < 200:
        to.source.warnings.append("london_rcut is not used: all pairs count, so the energy is a little below pw.x's")


def _sawtooth(to: Translation) -> None:
    keywords = to.keywords
    if not keywords.get("tefield", bool, False):
        if keywords.get("dipfield", bool, False):
            to.source.warnings.append("dipfield has no effect without tefield")
        elif keywords.get("eamp", float, 0.0):
            to.source.warnings.append("eamp has no effect without tefield")
        return
    to.copy("field.axis", "edir", int, 1)
    to.copy("field.strength", "eamp", float, 0.0, "au")
    to.copy("field.dipole_correction", "dipfield", bool, False)
    to.copy("field.peak", "emaxpos", float, 0.5)
    to.copy("field.fall", "eopreg", float, 0.1)


def _exchange(to: Translation) -> None:
    """The functional may yet come from a file or from --set, so all that a hybrid would need is translated."""
    keywords, directives = to.keywords, to.source.directives
    if (fraction := keywords.get("exx_fraction", float, -1.0)) >= 0:
        directives.exact_fraction = fraction
    if (screening := keywords.get("screening_parameter", float, -1.0)) >= 0:
        directives.screening = screening
    to.source.origins["exchange.fraction"] = to.where("exx_fraction")
    if any(grid := [keywords.get(f"nqx{axis}", int, 0) for axis in (1, 2, 3)]):
        usual = to.source.table["kpoints"].get("grid", [1, 1, 1])
        to.put("exchange.grid", "nqx1", [given or other for given, other in zip(grid, usual, strict=True)])
    if keywords.get("ecutfock", float, 0.0) > 0:
        to.copy("exchange.cutoff", "ecutfock", float, unit="Ry")
    try:
        to.put("exchange.treatment", "exxdiv_treatment", _treatment(to))
    except Fault as fault:
        directives.fault_of_a_hybrid = fault.located(to.source.name)


def _treatment(to: Translation) -> str:
    keywords = to.keywords
    if keywords.get("localization_thr", float):
        raise Fault(keywords.line("localization_thr"), "localization_thr is not supported; remove it")
    names = dict.fromkeys(["gygi-baldereschi", "gygi-bald", "g-b", "gb"], "auxiliary")
    names |= {"vcut_spherical": "truncated", "none": "none"}
    treatment = to.choose("exxdiv_treatment", "gygi-baldereschi", names)
    if not keywords.get("x_gamma_extrapolation", bool, True):
        return str(treatment)
    if treatment != "auxiliary":
        raise Fault(keywords.line("exxdiv_treatment"), "this exxdiv_treatment needs x_gamma_extrapolation = .false.")
    return "extrapolated"


def apply_exchange_keywords(source: Source, xc: str) -> None:
    """Once the functional is known. As in pw.x, one that has no use for a keyword runs without it."""
    directives, given = source.directives, source.table.get("exchange", {})
    is_hybrid = xc in HYBRIDS or "hyb_" in xc
    if is_hybrid and directives.fault_of_a_hybrid and "treatment" not in given:
        raise InputError(directives.fault_of_a_hybrid)
    if directives.exact_fraction is not None and "fraction" not in given:
        if is_hybrid:
            source.set("exchange.fraction", directives.exact_fraction)
        else:
            source.warnings.append(f"exx_fraction has no effect, since {xc} is no hybrid")
    if directives.screening is not None and "screening" not in given:
        if is_hybrid and xc not in ("pbe0", "b3lyp", "b3lyp5"):
            source.set("exchange.screening", f"{directives.screening!r} /bohr")
        else:
            source.warnings.append(f"screening_parameter has no effect, since {xc} is not screened")


def _hubbard(to: Translation, labels: list[str]) -> None:
    """From the keywords of versions up to 7.0, or the card of later ones."""
    keywords, kinds = to.keywords, {name: name for name in ("atomic", "ortho-atomic")}
    strengths = {label: u for label, u in to.by_species("hubbard_u", labels).items() if u}
    if card := to.parsed.cards.get("HUBBARD"):
        if card.option not in kinds or strengths:
            raise Fault(
                card.line, "give U in the card alone, as HUBBARD (ortho-atomic) or (atomic); others are not supported"
            )
        for row in card.rows:
            if row.words[0].upper() != "U" or len(row.words) != 3:
                raise Fault(row.line, f"'{' '.join(row.words)[:40]}' is not supported; write lines like U Ni-3d 6.0")
            (strengths[row.words[1]],) = numbers(row, 2, 1)
        projectors = card.option
    elif not strengths:
        return
    elif keywords.get("lda_plus_u", bool) is False:
        to.source.warnings.append("Hubbard_U has no effect, since lda_plus_u is false")
        return
    elif not keywords.get("lda_plus_u", bool):
        raise Fault(
            keywords.line("hubbard_u"), "Hubbard_U has no effect without lda_plus_u = .true.; add that or remove U"
        )
    elif keywords.get("lda_plus_u_kind", int, 0) not in (0, 1):  # the same without J, which is refused
        raise Fault(keywords.line("lda_plus_u_kind"), "this lda_plus_u_kind is not supported; use 0 or 1")
    else:
        projectors = to.choose("u_projection_type", "atomic", kinds)
    if line := keywords.line("starting_ns_eigenvalue") or keywords.line("hubbard_occ"):
        raise Fault(line, "starting occupations of Hubbard shells are not supported; remove them")
    present = to.source.table["structure"]["species"]
    absent = [label for label in labels if label not in present]  # a species may be listed and have no atom
    to.put("hubbard.u", "hubbard_u", {key: u for key, u in strengths.items() if key.partition("-")[0] not in absent})
    to.put("hubbard.projectors", "u_projection_type", projectors)


def translate_physics(to: Translation, labels: list[str]) -> None:
    if (functional := to.keywords.get("input_dft", str, "none")).lower() not in ("none", ""):
        to.put("xc", "input_dft", from_espresso(functional))
    _exchange(to)
    _hubbard(to, labels)
    _boundaries(to)
    _dispersion(to, labels)
    _sawtooth(to)
