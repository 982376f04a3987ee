"""The cell, the atoms, the k-points and the occupations of a pw.x input."""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pardft.arrays import Array, Table
from pardft.errors import suggestion
from pardft.input.pwx.keywords import Keywords
from pardft.input.pwx.lattices import IBRAVS, conventional_cell, primitive_cell
from pardft.input.pwx.letters import lettered_points
from pardft.input.pwx.spacegroups import SpaceGroup, orbit, space_group
from pardft.input.pwx.syntax import Card, Fault, Parsed, Row, arithmetic
from pardft.units import ANGSTROM

_MOST_PATH_POINTS = 100_000
# The vectors of pw.x's hexagonal cell in terms of those of the rhombohedral one.
_HEXAGONAL_AXES = np.array([[1, 0, -1], [-1, 1, 0], [-1, -1, -1]])


class Lattice(NamedTuple):
    cell: Array  # bohr
    alat: float
    ibrav: int = 0
    celldm: Sequence[float] = (0,) * 6
    group: SpaceGroup | None = None
    conventional: Array | None = None  # in terms of `cell`, with a space group


def numbers(row: Row, first: int, count: int) -> list[float]:
    try:
        if len(row.words) < first + count:
            raise ValueError(f"it needs {count} number{'s' * (count > 1)}")
        return [arithmetic(word) for word in row.words[first : first + count]]
    except ValueError as error:
        raise Fault(row.line, f"{error}; correct the line '{' '.join(row.words)[:60]}'") from None


def _with_repeats(row: Row, count: int) -> Row:
    """Fortran reads `3*2` as three twos. In a row that has all its words, it is taken as a product."""
    if len(row.words) >= count:
        return row
    words: list[str] = []
    for word in row.words:
        repeat = re.fullmatch(r"([1-9])\*(.+)", word)
        words += [repeat[2]] * int(repeat[1]) if repeat else [word]
    return Row(row.line, words)


def take(parsed: Parsed, name: str, count: int, because: str = "") -> list[Row]:
    """The rows of a card. More rows that are like them are a fault; other text is skipped, as pw.x does."""
    if name not in parsed.cards:
        raise Fault(0, f"the card {name} is missing; add it")
    card = parsed.cards[name]
    rows, extra = card.rows[:count], card.rows[count:]
    if len(rows) < count or any(len(row.words) > 1 and row.words[1][0] in "0123456789+-." for row in extra):
        raise Fault(card.line, f"{name} has {len(card.rows)} lines instead of {count}{because}; make them agree")
    parsed.skip(extra)
    return rows


def _option(card: Card, choices: list[str], default: str) -> str:
    """As in pw.x, the heading need only contain the option's name."""
    named = [choice for choice in choices if choice in card.option]
    if card.option and not named:
        raise Fault(card.line, f"{card.name} has no option '{card.option}'; {suggestion(card.option, choices)}")
    return max(named, key=len, default=default)


def _celldm(keywords: Keywords, ibrav: int) -> list[float]:
    celldm = [keywords.get("celldm", float, 0.0, index) for index in range(1, 7)]
    a, b, c, ab, ac, bc = (keywords.get(name, float, 0.0) for name in ("a", "b", "c", "cosab", "cosac", "cosbc"))
    if a and celldm[0]:
        raise Fault(keywords.line("a"), "both celldm and A are given; keep one")
    if min(a, celldm[0]) < 0:
        raise Fault(keywords.line("a" if a else "celldm"), "the lattice parameter must be positive")
    return [a * ANGSTROM, b / a, c / a, *([bc, ac, ab] if ibrav == 14 else [ab, ac, 0])] if a else celldm


def _space_group(keywords: Keywords) -> SpaceGroup | None:
    number, origin = keywords.get("space_group", int, 0), keywords.get("origin_choice", int, 1)
    if not 0 <= number <= 230 or origin not in (1, 2):
        raise Fault(keywords.line("space_group"), "space_group must be 1 to 230, and origin_choice 1 or 2")
    if not number:
        return None
    return space_group(number, keywords.get("uniqueb", bool, False), origin, keywords.get("rhombohedral", bool, True))


def _free_lattice(parsed: Parsed, alat: float, warnings: list[str]) -> Lattice:
    """From CELL_PARAMETERS, whose heading may be pasted from pw.x's output: `(alat= 10.2)`."""
    vectors = np.array([numbers(_with_repeats(row, 3), 0, 3) for row in take(parsed, "CELL_PARAMETERS", 3)])
    card = parsed.cards["CELL_PARAMETERS"]
    # `cubic` and `hexagonal` are options of old versions that no longer mean anything.
    unit = _option(card, ["alat", "bohr", "angstrom", "cubic", "hexagonal"], "cubic")
    if pasted := re.search(r"alat\s*=\s*([0-9.]+(?:[ed][-+]?[0-9]+)?)", card.option):
        (value,) = numbers(Row(card.line, [pasted[1]]), 0, 1)
        if alat and abs(value - alat) > 1e-5 * alat:
            warnings.append(f"CELL_PARAMETERS says alat = {value:g}, but as in pw.x the {alat:g} of &system is used")
        alat = alat or value
    if bool(alat) != (unit == "alat") and unit not in ("cubic", "hexagonal"):
        raise Fault(card.line, "give the lattice parameter once: celldm(1) or A with alat, or neither with a unit")
    cell = vectors * (ANGSTROM if unit == "angstrom" else alat or 1.0)
    return Lattice(cell, alat or float(np.linalg.norm(cell[0])))


def read_lattice(parsed: Parsed, keywords: Keywords, warnings: list[str]) -> Lattice:
    group = _space_group(keywords)
    ibrav = keywords.get("ibrav", int, group.ibrav) if group else keywords.require("ibrav", int)
    line, celldm = keywords.line("ibrav"), _celldm(keywords, ibrav)
    if group and ibrav != group.ibrav:
        raise Fault(line, f"this space_group has ibrav = {group.ibrav}, not {ibrav}; remove ibrav")
    if ibrav == 0:
        return _free_lattice(parsed, celldm[0], warnings)
    if ibrav not in IBRAVS:
        raise Fault(line, f"there is no ibrav = {ibrav}; choose 0 or one of {', '.join(map(str, IBRAVS))}")
    if "CELL_PARAMETERS" in parsed.cards:
        raise Fault(line, "the cell is given twice; set ibrav = 0 or remove CELL_PARAMETERS")
    if not celldm[0]:
        raise Fault(line, f"ibrav = {ibrav} needs a lattice parameter; set celldm(1) or A")
    if group and group.hexagonal_axes and celldm[2] and not celldm[3]:
        raise Fault(line, "even with hexagonal coordinates, pw.x takes the rhombohedral cell; give celldm(1) and (4)")
    try:
        cell = primitive_cell(ibrav, celldm)
    except ValueError as error:
        raise Fault(line, f"ibrav = {ibrav} {error}") from None
    if not group:
        return Lattice(cell * celldm[0], celldm[0], ibrav, celldm)
    axes = _HEXAGONAL_AXES if group.hexagonal_axes else conventional_cell(ibrav, celldm) @ np.linalg.inv(cell)
    return Lattice(cell * celldm[0], celldm[0], ibrav, celldm, group, np.round(axes))


def read_atoms(parsed: Parsed, keywords: Keywords, lattice: Lattice, labels: list[str]) -> Table:
    """The keys of `[structure]`."""
    rows = take(parsed, "ATOMIC_POSITIONS", max(keywords.require("nat", int), 1), ", which is nat")
    card = parsed.cards["ATOMIC_POSITIONS"]
    unit = _option(card, ["alat", "bohr", "angstrom", "crystal", "crystal_sg"], "alat")
    if (unit == "crystal_sg") != bool(lattice.group):
        raise Fault(card.line, "crystal_sg and space_group only go together; give both or neither")
    species, points, fixed = [], [], []
    spelling = {label.lower(): label for label in labels} | {label: label for label in labels}
    for row in rows:
        if not (label := spelling.get(row.words[0]) or spelling.get(row.words[0].lower())):
            raise Fault(row.line, f"the species {row.words[0]} is not in ATOMIC_SPECIES; {suggestion('', labels)}")
        if lattice.group and row.words[1:] and row.words[1][-1].isalpha():
            raise Fault(row.line, f"the Wyckoff letter {row.words[1]} is not supported; give the three coordinates")
        if not all(flag in ("0", "1") for flag in row.words[4:7]) or len(row.words) in (5, 6):
            raise Fault(row.line, "only three flags, 0 or 1, may follow the coordinates; use a decimal point, no comma")
        images = np.array([numbers(row, 1, 3)])
        if lattice.group and lattice.conventional is not None:
            images = orbit(lattice.group, images[0], lattice.conventional)
        species += [label] * len(images)
        points += list(images)
        fixed += [[flag == "0" for flag in row.words[4:7] or "111"]] * len(images)
    lengths = {"alat": lattice.alat, "bohr": 1.0, "angstrom": ANGSTROM}
    positions = np.array(points) * lengths[unit] if unit in lengths else np.array(points) @ lattice.cell
    return {
        "cell": (lattice.cell / ANGSTROM).tolist(),
        "species": species,
        "positions": (positions / ANGSTROM).tolist(),
    } | ({"fixed_axes": fixed} if np.any(fixed) else {})


def _lettered_row(row: Row, keywords: Keywords, lattice: Lattice, cartesian: bool) -> list[float]:
    if keywords.get("point_label_type", str, "SC").upper() != "SC":
        raise Fault(keywords.line("point_label_type"), "only point_label_type = 'SC' is supported; give coordinates")
    known = lettered_points(lattice.ibrav, list(lattice.celldm))
    if row.words[0] not in known:
        raise Fault(row.line, f"this lattice has no point {row.words[0]}; give coordinates, or use {', '.join(known)}")
    point = known[row.words[0]]
    return [*(np.linalg.solve(lattice.cell / lattice.alat, point) if cartesian else point), *numbers(row, 1, 1)]


def read_kpoints(parsed: Parsed, keywords: Keywords, lattice: Lattice) -> Table:
    """The keys of `[kpoints]`."""
    card = parsed.cards.get("K_POINTS", Card("K_POINTS", 0, "gamma"))
    lists = [unit + form for unit in ("tpiba", "crystal") for form in ("", "_b", "_c")]
    option = _option(card, ["automatic", "gamma", *lists], "tpiba")
    if option == "gamma":
        parsed.skip(card.rows)
        return {"grid": [1, 1, 1]}
    if not card.rows:
        raise Fault(card.line, "K_POINTS has no data; add it")
    if option == "automatic":
        row = Row(card.rows[0].line, [])
        while card.rows and len(row.words) < 6:  # Fortran reads on into the next line
            row.words.extend(_with_repeats(card.rows.pop(0), 6).words)
        take(parsed, "K_POINTS", 0, " after the grid")
        values = numbers(row, 0, 6)
        if any(n < 1 or n % 1 for n in values[:3]) or not set(values[3:]) <= {0, 1}:
            raise Fault(row.line, "the grid needs three positive integers and three shifts that are 0 or 1")
        return {"grid": [int(n) for n in values[:3]], "shift": [shift / 2 for shift in values[3:]]}

    count = int(np.clip(numbers(card.rows.pop(0), 0, 1)[0], 1, 1e9))
    rows = take(parsed, "K_POINTS", count, " of points")
    table = np.array(
        [
            _lettered_row(row, keywords, lattice, option == "tpiba_b")
            if option.endswith("_b") and row.words[0][0].isalpha()
            else numbers(_with_repeats(row, 4), 0, 4)
            for row in rows
        ]
    )
    points, weights = table[:, :3], table[:, 3]
    if option.endswith(("_b", "_c")):
        points = _path(card, points, weights) if option.endswith("_b") else _plane(card, points, weights)
        weights = np.ones(len(points))
    if option.startswith("tpiba") and lattice.alat:
        points = points @ lattice.cell.T / lattice.alat
    return {"points": points.tolist(), "weights": weights.tolist()}


def _path(card: Card, corners: Array, counts: Array) -> Array:
    if counts[:-1].min(initial=0) < 0 or counts[:-1].sum() > _MOST_PATH_POINTS:
        raise Fault(card.line, f"the path must have between 0 and {_MOST_PATH_POINTS} points")
    legs = zip(pairwise(corners), counts, strict=False)
    return np.vstack([*(np.linspace(*ends, max(int(n), 1), endpoint=False) for ends, n in legs), corners[-1]])


def _plane(card: Card, corners: Array, counts: Array) -> Array:
    if len(corners) != 3 or counts[1:].min() < 2 or counts[1:].prod() > _MOST_PATH_POINTS:
        raise Fault(card.line, "a plane needs three points, the last two with the number of steps, 2 or more")
    first, second = (np.linspace(0, corners[i] - corners[0], int(counts[i])) for i in (1, 2))
    return (corners[0] + first[:, None] + second).reshape(-1, 3)


def read_occupations(parsed: Parsed, spins: int, bands: int | None) -> list[list[float]]:
    if "OCCUPATIONS" not in parsed.cards:
        raise Fault(0, "occupations = 'from_input' needs the card OCCUPATIONS; add it")
    card = parsed.cards["OCCUPATIONS"]
    values = [value for row in card.rows for value in numbers(row, 0, len(row.words))]
    count = bands or len(values) // spins
    if len(values) != spins * count or not values:
        raise Fault(card.line, f"OCCUPATIONS has {len(values)} values; give nbnd values for each of {spins} spins")
    return np.reshape(values, (spins, count)).tolist()
