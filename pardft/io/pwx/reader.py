"""A pw.x input as a table of pardft's keys. What it leaves unset takes pw.x's default, not pardft's."""

import re

from pardft.errors import InputError, suggestion
from pardft.io.pwx.calculations import translate_calculation
from pardft.io.pwx.cards import numbers, read_atoms, read_kpoints, read_lattice, read_occupations, take
from pardft.io.pwx.physics import translate_physics
from pardft.io.pwx.syntax import Fault, Parsed, parse
from pardft.io.pwx.translation import Translation
from pardft.io.source import Source

READ_CARDS = ("ATOMIC_SPECIES", "ATOMIC_POSITIONS", "K_POINTS", "CELL_PARAMETERS", "OCCUPATIONS", "HUBBARD")
IGNORED_CARDS = ("ATOMIC_VELOCITIES",)
_OCCUPATIONS = {name: name for name in ("fixed", "smearing", "from_input", "tetrahedra")} | dict.fromkeys(
    ["tetrahedra_lin", "tetrahedra-lin"], "linear-tetrahedra"
)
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
        return _Reader(parse(text), name).source
    except Fault as fault:
        raise InputError(f"{name}{f', line {fault.line}' if fault.line else ''}: {fault.message}") from None


class _Reader(Translation):
    def __init__(self, parsed: Parsed, name: str) -> None:
        super().__init__(parsed, name)
        keywords = self.keywords
        for card in parsed.cards.values():
            if card.name not in READ_CARDS + IGNORED_CARDS:
                raise Fault(card.line, f"the card {card.name} is not supported; remove it, or use pw.x")
        self.copy("title", "title", str)
        self.copy("charge", "tot_charge", float)
        self.copy("scf.tolerance", "conv_thr", float, 1e-6, "Ry")
        self.copy("scf.max_iterations", "electron_maxstep", int)
        self.put("symmetry.enabled", "nosym", not keywords.get("nosym", bool, False))
        self.put("symmetry.time_reversal", "noinv", not keywords.get("noinv", bool, False))
        self._basis()
        masses, lattice = self._species(), read_lattice(parsed, keywords)
        labels = list(masses)
        self.source.table["structure"] = structure = read_atoms(parsed, keywords, lattice, labels)
        if min(masses.values()) > 0:
            structure["masses"] = [masses[label] for label in structure["species"]]
        self.source.table["kpoints"] = read_kpoints(parsed, lattice)
        files = self.source.table["pseudopotentials"]["files"]
        for unused in set(labels) - set(self.source.table["structure"]["species"]):
            del files[unused]
        self._occupations(self._spin(labels))
        translate_physics(self, labels)
        translate_calculation(self)

        ignored = [*dict.fromkeys(keywords.ignored), *(card for card in IGNORED_CARDS if card in parsed.cards)]
        if ignored:
            self.source.notes.append("ignored, as they only steer pw.x: " + ", ".join(ignored))
        if parsed.skipped:
            lines = ", ".join(map(str, sorted(parsed.skipped)[:10]))
            self.source.warnings.append(f"{name}: text that belongs to no card was skipped at line {lines}")

    def _basis(self) -> None:
        keywords = self.keywords
        self.put("basis.cutoff", "ecutwfc", f"{(cutoff := keywords.require('ecutwfc', float))!r} Ry")
        if (density_cutoff := keywords.get("ecutrho", float, 0.0)) not in (0, 4 * cutoff):
            self.put("basis.density_cutoff", "ecutrho", f"{density_cutoff!r} Ry")
        if any(shape := [keywords.get(name, int, 0) for name in ("nr1", "nr2", "nr3")]):
            self.put("basis.fft_grid", "nr1", shape)

    def _species(self) -> dict[str, float]:
        """Return the mass of each."""
        rows = take(self.parsed, "ATOMIC_SPECIES", max(self.keywords.require("ntyp", int), 1), ", which is ntyp")
        files: dict[str, str] = {}
        masses = {}
        for row in rows:
            if len(row.words) < 3 or row.words[0] in files:
                raise Fault(row.line, "a species needs a label of its own, a mass and a pseudopotential file")
            (masses[row.words[0]],) = numbers(row, 1, 1)
            quoted = re.match(r"""(['"])(.+?)\1""", " ".join(row.words[2:]))
            files[row.words[0]] = quoted[2] if quoted else row.words[2]
        self.source.set("pseudopotentials.files", files)
        self.put("pseudopotentials.directory", "pseudo_dir", self.keywords.get("pseudo_dir", str))
        return masses

    def _spin(self, labels: list[str]) -> int:
        keywords = self.keywords
        spins, total = keywords.get("nspin", int, 1), keywords.get("tot_magnetization", float)
        if spins not in (1, 2):
            raise Fault(keywords.line("nspin"), f"nspin = {spins} is not supported; use 1, or 2 for collinear spin")
        self.put("spin.polarized", "nspin", spins == 2)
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
            if keywords.get("calculation", str, "scf").lower() in ("bands", "nscf"):
                return spins
            raise Fault(keywords.line("nspin"), "spin needs a start; set starting_magnetization or tot_magnetization")
        starts = {label: keywords.get("starting_magnetization", float, 0.0, i) for i, label in enumerate(labels, 1)}
        if max(map(abs, starts.values())) > 1:  # since version 7.3 these are moments
            moments = [starts[label] for label in self.source.table["structure"]["species"]]
            self.put("structure.moments", "starting_magnetization", moments)
        else:
            self.put("spin.polarization", "starting_magnetization", starts)
        self.put("spin.total_moment", "tot_magnetization", total)
        return spins

    def _occupations(self, spins: int) -> None:
        keywords = self.keywords
        kind, bands = self.choose("occupations", "fixed", _OCCUPATIONS), keywords.get("nbnd", int, 0) or None
        self.put("occupations.bands", "nbnd", bands)
        if kind == "tetrahedra":
            self.put("occupations.diagonal", "occupations", [1, -1, 1])
        if kind == "from_input":
            self.put("occupations.values", "occupations", read_occupations(self.parsed, spins, bands))
        elif "OCCUPATIONS" in self.parsed.cards:
            self.source.warnings.append("the card OCCUPATIONS has no effect without occupations = 'from_input'")
        if kind != "smearing":
            self.put("occupations.smearing", "occupations", kind if kind.endswith("tetrahedra") else "none")
            if keywords.get("degauss", float):
                self.source.warnings.append("degauss has no effect without occupations = 'smearing'")
            return
        word = keywords.get("smearing", str, "gaussian").lower()
        known = {spelling: name for name, spellings in _SMEARINGS.items() for spelling in spellings}
        if word not in known:
            raise Fault(keywords.line("smearing"), f"there is no smearing '{word}'; {suggestion(word, known)}")
        self.put("occupations.smearing", "smearing", known[word])
        if bands is None:  # pw.x's default count is part of its answer, even where it is too few
            self.put("occupations.add_bands", "nbnd", False)
        self.put("occupations.width", "degauss", f"{keywords.require('degauss', float)!r} Ry")
