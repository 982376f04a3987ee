"""The keywords of pw.x for spin."""

import numpy as np

from pardft.input.pwx.syntax import Fault
from pardft.input.pwx.translation import Translation


def _total_moment(to: Translation, is_collinear: bool) -> float | None:
    total: float | None = to.keywords.get("tot_magnetization", float)
    if total == -10000 or (total == -1 and not is_collinear):  # pw.x's marks for unset, since and before version 7.0
        return None
    if total == -1:
        to.source.warnings.append(
            "tot_magnetization = -1 holds the moment at -1, as since pw.x 7.0; earlier versions took it as unset"
        )
    return total


def _starting_moments(to: Translation, labels: list[str], sizes: dict[str, float], as_vectors: bool) -> None:
    species = to.source.table["structure"]["species"]
    starts = {label: np.array(sizes.get(label, 0.0)) for label in labels if label in species}
    if as_vectors:
        angles = [to.by_species(name, labels) for name in ("angle1", "angle2")]
        for label, size in starts.items():
            theta, phi = (np.radians(given.get(label, 0.0)) for given in angles)
            direction = [np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)]
            starts[label] = size * np.round(direction, 14) + 0.0
    if max(abs(sizes.get(label, 0.0)) for label in starts) > 1:  # since version 7.3 these are moments
        to.put("structure.moments", "starting_magnetization", [starts[label].tolist() for label in species])
    else:
        to.put(
            "spin.polarization", "starting_magnetization", {label: start.tolist() for label, start in starts.items()}
        )


def _spinors(to: Translation, labels: list[str]) -> None:
    keywords, sizes = to.keywords, to.by_species("starting_magnetization", labels)
    if keywords.get("nspin", int, 1) not in (1, 4):
        raise Fault(keywords.line("nspin"), "noncolin does not go with this nspin; remove one of them")
    if _total_moment(to, is_collinear=False) is not None:
        raise Fault(keywords.line("tot_magnetization"), "tot_magnetization is not supported with noncolin; remove it")
    to.put("spin.noncollinear", "noncolin", True)
    to.put("spin.polarized", "starting_magnetization", any(sizes.values()))
    if any(sizes.values()):
        _starting_moments(to, labels, sizes, as_vectors=True)


def translate_spin(to: Translation, labels: list[str]) -> int:
    """Return the number of spins that have bands of their own."""
    keywords, spins = to.keywords, to.keywords.get("nspin", int, 1)
    orbit = keywords.get("lspinorb", bool, False)
    if keywords.get("noncolin", bool, False) or spins == 4:
        to.put("spin.orbit", "lspinorb", orbit)
        _spinors(to, labels)
        return 1
    if orbit:
        raise Fault(keywords.line("lspinorb"), "lspinorb needs spinors; set noncolin = .true.")
    if spins not in (1, 2):
        raise Fault(
            keywords.line("nspin"), f"nspin = {spins} is not supported; use 1, 2 for collinear spin, or noncolin"
        )
    for name in filter(keywords.line, ("angle1", "angle2")):
        to.source.warnings.append(f"{name} has no effect without noncolin = .true.")
    to.put("spin.polarized", "nspin", spins == 2)
    total = _total_moment(to, is_collinear=spins == 2)
    if spins == 1:
        if total:
            raise Fault(keywords.line("tot_magnetization"), "tot_magnetization needs spin; set nspin = 2")
        if keywords.line("starting_magnetization"):
            to.source.warnings.append("starting_magnetization has no effect without nspin = 2")
        return 1
    sizes = to.by_species("starting_magnetization", labels)
    if not sizes and total is None and "OCCUPATIONS" not in to.parsed.cards:
        if keywords.get("calculation", str, "scf").lower() in ("bands", "nscf"):
            return 2
        raise Fault(keywords.line("nspin"), "spin needs a start; set starting_magnetization or tot_magnetization")
    _starting_moments(to, labels, sizes, as_vectors=False)
    to.put("spin.total_moment", "tot_magnetization", total)
    return 2
