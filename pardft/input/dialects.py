"""Structure files as people write them, put into the form that ASE reads rightly.

Each function takes the lines of a file and mends them in place. It raises ValueError for what cannot be mended.
"""

import re

from pardft.crystal.elements import ISOTOPES, SYMBOLS, element_of

_NO_ATOMS = ("bq", "gh", "lp", "du", "tv")  # ghosts, lone pairs, dummies and lattice vectors


def _last_frame(lines: list[str]) -> range:
    """The lines of its atoms, in an XYZ file."""
    atoms, start = range(0), 0
    while start < len(lines) and lines[start].strip():
        if not lines[start].strip().isdecimal():
            raise ValueError(f"line {start + 1} should have the number of atoms, so an earlier count may be too low")
        atoms = range(start + 2, start + 2 + int(lines[start]))
        if atoms.stop > len(lines) or not all(lines[line].strip() for line in atoms):
            raise ValueError(f"line {start + 1} announces more atoms than follow")
        start = atoms.stop
        while start < len(lines) and lines[start].lstrip().startswith("VEC"):
            start += 1
    if any(re.match(r"\s*\w+(\s+[-+]?[\d.]+){3}", line) for line in lines[start:]):
        raise ValueError(f"atoms follow the blank line {start + 1}, at which it ends")
    return atoms


def _species_column(comment: str) -> int | None:
    if not (found := re.search(r"""Properties\s*=\s*["']?([\w:]+)""", comment)):
        return 0
    parts = found[1].split(":")
    names, widths = parts[::3], parts[2::3]
    return sum(map(int, widths[: names.index("species")])) if "species" in names else None


def _symbol(word: str, warnings: list[str]) -> str:
    letters = re.match(r"[A-Za-z]*", word)[0]  # type: ignore[index]
    if word.isdecimal() and 0 < int(word) < len(SYMBOLS):
        return SYMBOLS[int(word)]
    if letters.upper() in ISOTOPES:
        return letters.upper()
    if letters.lower() in _NO_ATOMS or not (element := element_of(word)):
        raise ValueError(f"'{word[:20]}' is no element")
    if letters not in (element, element.lower()) and letters[:1].upper() in SYMBOLS and len(element) == 2:
        doubt = f"the label {letters} is taken as {element}, not {element[0]}; write the symbol to be sure"
        warnings += [doubt] * (doubt not in warnings)
    return element


def mend_xyz(lines: list[str], warnings: list[str]) -> list[float | None]:
    """Labels, atomic numbers, D and T become symbols. Return the mass of each atom that names an isotope."""
    atoms = _last_frame(lines)
    if not atoms or (column := _species_column(lines[atoms.start - 1])) is None:
        return []
    masses = []
    for line in atoms:
        words = lines[line].split()
        symbol = _symbol(words[column], warnings)
        masses.append(ISOTOPES.get(symbol))
        words[column] = "H" if symbol in ISOTOPES else symbol
        lines[line] = " ".join(words)
    return masses


def mend_poscar(lines: list[str]) -> None:
    """VASP reads the flags of selective dynamics as Fortran does, and ASE knows only a capital F."""
    for place in range(6, min(8, len(lines))):
        counts = re.match(r"[\d\s]*", lines[place - 1])[0].split()  # type: ignore[index]
        if not (counts and lines[place].lstrip()[:1] in ("s", "S")):
            continue
        for line in range(place + 2, min(place + 2 + sum(map(int, counts)), len(lines))):
            words = lines[line].split()
            flags = [word.lstrip(".")[:1].upper() for word in words[3:6]]
            if len(flags) < 3 or not set(flags) <= {"T", "F"}:
                raise ValueError(f"line {line + 1} needs three flags, T or F, for selective dynamics")
            lines[line] = " ".join(words[:3] + flags)


def mend_pdb(lines: list[str]) -> list[float | None]:
    """A cell of 1 Å stands for none, and the element is where the format puts it. Return masses as `mend_xyz` does."""
    masses: list[float | None] = []
    for place, line in enumerate(lines):
        if line.startswith("CRYST1"):
            if [float(word) for word in line[6:33].split()] in ([1, 1, 1], [0, 0, 0]):
                lines[place] = "REMARK"
            elif (group := line[55:66].replace(" ", "")) not in ("", "P1", "P11"):
                raise ValueError(f"its space group {group} is not applied to PDB files; convert it to a CIF")
        elif line.startswith("MODEL"):
            masses = []
        elif line.startswith(("ATOM", "HETATM")):
            if line[16:17].strip() or 1e-3 < float(line[54:60].strip() or 1) < 1 - 1e-3:
                raise ValueError(f"line {place + 1} has a partly occupied site, which is not supported")
            name = line[12:16]
            # The symbol ends in column 14, except that long names of hydrogen begin in column 13.
            symbol = line[76:78].strip() or ("H" if re.fullmatch(r"H\S{3}", name) else name[:2].strip(" 0123456789"))
            masses.append(ISOTOPES.get(symbol))
            lines[place] = line.ljust(76)[:76] + ("H" if symbol in ISOTOPES else symbol).rjust(2) + line[78:]
    return masses


def check_shelx(lines: list[str]) -> None:
    """ASE reads such a file as if it had no symmetry."""
    for line in lines:
        words = line.upper().split()
        if words[:1] == ["SYMM"] or (words[:1] == ["LATT"] and words[1:2] != ["-1"]):
            raise ValueError("the symmetry of a SHELX file is not applied; convert it to a CIF")
