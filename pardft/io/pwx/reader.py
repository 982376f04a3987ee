"""A pw.x input as a table of pardft's keys. What it leaves unset takes pw.x's default, not pardft's."""

import re

from pardft.errors import InputError, suggestion
from pardft.io.pwx.cards import numbers, read_atoms, read_kpoints, read_lattice, read_occupations, take
from pardft.io.pwx.keywords import Keywords
from pardft.io.pwx.syntax import Fault, Parsed, parse
from pardft.io.source import Source
from pardft.xc.names import from_espresso

READ_CARDS = ("ATOMIC_SPECIES", "ATOMIC_POSITIONS", "K_POINTS", "CELL_PARAMETERS", "OCCUPATIONS")
IGNORED_CARDS = ("ATOMIC_VELOCITIES",)
_SMEARINGS = {
    "gaussian": ["gaussian", "gauss"],
    "methfessel-paxton": ["methfessel-paxton", "m-p", "mp"],
    "cold": ["marzari-vanderbilt", "cold", "m-v", "mv"],
    "fermi-dirac": ["fermi-dirac", "f-d", "fd"],
}


def is_pwx_input(text: str) -> bool:
    return bool(re.search(r"^[ \t]*[&$](control|system)\b", text, re.IGNORECASE | re.MULTILINE))


def read_pwx(text: str, name: str) -> Source:
    try:
        return _Translation(parse(text), name).source
    except Fault as fault:
        raise InputError(f"{name}{f', line {fault.line}' if fault.line else ''}: {fault.message}") from None


class _Translation:
    def __init__(self, parsed: Parsed, name: str) -> None:
        self.parsed, self.source = parsed, Source(name, {})
        self.keywords = keywords = Keywords(parsed)
        for card in parsed.cards.values():
            if card.name not in READ_CARDS + IGNORED_CARDS:
                raise Fault(card.line, f"the card {card.name} is not supported; remove it, or use pw.x")
        self._put("task", "calculation", keywords.get("calculation", str, "scf"))
        self._put("title", "title", keywords.get("title", str))
        self._put("charge", "tot_charge", keywords.get("tot_charge", float))
        if (functional := keywords.get("input_dft", str, "none")).lower() not in ("none", ""):
            self._put("xc", "input_dft", from_espresso(functional))
        self._put("scf.tolerance", "conv_thr", f"{keywords.get('conv_thr', float, 1e-6)!r} Ry")
        self._put("scf.max_iterations", "electron_maxstep", keywords.get("electron_maxstep", int))
        self._put("symmetry.enabled", "nosym", not keywords.get("nosym", bool, False))
        self._put("symmetry.time_reversal", "noinv", not keywords.get("noinv", bool, False))
        self._basis()
        labels, lattice = self._species(), read_lattice(parsed, keywords)
        self.source.table["structure"] = read_atoms(parsed, keywords, lattice, labels)
        self.source.table["kpoints"] = read_kpoints(parsed, lattice)
        files = self.source.table["pseudopotentials"]["files"]
        for unused in set(labels) - set(self.source.table["structure"]["species"]):
            del files[unused]
        self._occupations(self._spin(labels))

        ignored = [*dict.fromkeys(keywords.ignored), *(card for card in IGNORED_CARDS if card in parsed.cards)]
        if ignored:
            self.source.notes.append("ignored, as they only steer pw.x: " + ", ".join(ignored))
        if parsed.skipped:
            lines = ", ".join(map(str, sorted(parsed.skipped)[:10]))
            self.source.warnings.append(f"{name}: text that belongs to no card was skipped at line {lines}")

    def _put(self, key: str, keyword: str, value: object) -> None:
        if value is not None:
            line = self.keywords.line(keyword)
            self.source.set(key, value, f"{self.source.name}, {f'line {line}, ' if line else ''}{keyword}")

    def _basis(self) -> None:
        keywords = self.keywords
        self._put("basis.cutoff", "ecutwfc", f"{(cutoff := keywords.require('ecutwfc', float))!r} Ry")
        if (density_cutoff := keywords.get("ecutrho", float, 0.0)) not in (0, 4 * cutoff):
            self._put("basis.density_cutoff", "ecutrho", f"{density_cutoff!r} Ry")
        if any(shape := [keywords.get(name, int, 0) for name in ("nr1", "nr2", "nr3")]):
            self._put("basis.fft_grid", "nr1", shape)

    def _species(self) -> list[str]:
        rows = take(self.parsed, "ATOMIC_SPECIES", max(self.keywords.require("ntyp", int), 1), ", which is ntyp")
        files: dict[str, str] = {}
        for row in rows:
            if len(row.words) < 3 or row.words[0] in files:
                raise Fault(row.line, "a species needs a label of its own, a mass and a pseudopotential file")
            numbers(row, 1, 1)
            quoted = re.match(r"""(['"])(.+?)\1""", " ".join(row.words[2:]))
            files[row.words[0]] = quoted[2] if quoted else row.words[2]
        self.source.set("pseudopotentials.files", files)
        self._put("pseudopotentials.directory", "pseudo_dir", self.keywords.get("pseudo_dir", str))
        return list(files)

    def _spin(self, labels: list[str]) -> int:
        keywords = self.keywords
        spins, total = keywords.get("nspin", int, 1), keywords.get("tot_magnetization", float)
        if spins not in (1, 2):
            raise Fault(keywords.line("nspin"), f"nspin = {spins} is not supported; use 1, or 2 for collinear spin")
        self._put("spin.polarized", "nspin", spins == 2)
        total = None if total in (-1, -10000) else total  # pw.x's marks for unset
        if spins == 1:
            if total:
                raise Fault(keywords.line("tot_magnetization"), "tot_magnetization needs spin; set nspin = 2")
            if keywords.line("starting_magnetization"):
                self.source.warnings.append("starting_magnetization has no effect without nspin = 2")
            return spins
        given = [index for name, index in keywords.entries if name == "starting_magnetization"]
        if max(given, default=0) > len(labels):
            raise Fault(keywords.line("starting_magnetization"), "starting_magnetization has an index above ntyp")
        if not given and total is None and "OCCUPATIONS" not in self.parsed.cards:
            raise Fault(keywords.line("nspin"), "spin needs a start; set starting_magnetization or tot_magnetization")
        starts = {label: keywords.get("starting_magnetization", float, 0.0, i) for i, label in enumerate(labels, 1)}
        if max(map(abs, starts.values())) > 1:  # since version 7.3 these are moments
            moments = [starts[label] for label in self.source.table["structure"]["species"]]
            self._put("structure.moments", "starting_magnetization", moments)
        else:
            self._put("spin.polarization", "starting_magnetization", starts)
        self._put("spin.total_moment", "tot_magnetization", total)
        return spins

    def _occupations(self, spins: int) -> None:
        keywords = self.keywords
        kind, bands = keywords.get("occupations", str, "fixed").lower(), keywords.get("nbnd", int, 0) or None
        self._put("occupations.bands", "nbnd", bands)
        if kind not in ("fixed", "smearing", "from_input"):
            raise Fault(keywords.line("occupations"), f"occupations = '{kind}' is not supported; use 'smearing'")
        if kind == "from_input":
            self._put("occupations.values", "occupations", read_occupations(self.parsed, spins, bands))
        elif "OCCUPATIONS" in self.parsed.cards:
            self.source.warnings.append("the card OCCUPATIONS has no effect without occupations = 'from_input'")
        if kind != "smearing":
            self._put("occupations.smearing", "occupations", "none")
            if keywords.get("degauss", float):
                self.source.warnings.append("degauss has no effect without occupations = 'smearing'")
            return
        word = keywords.get("smearing", str, "gaussian").lower()
        known = {spelling: name for name, spellings in _SMEARINGS.items() for spelling in spellings}
        if word not in known:
            raise Fault(keywords.line("smearing"), f"there is no smearing '{word}'; {suggestion(word, known)}")
        self._put("occupations.smearing", "smearing", known[word])
        if bands is None:  # pw.x's default count is part of its answer, even where it is too few
            self._put("occupations.add_bands", "nbnd", False)
        self._put("occupations.width", "degauss", f"{keywords.require('degauss', float)!r} Ry")
