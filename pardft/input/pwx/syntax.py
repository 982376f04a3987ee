"""Namelists and cards, with their line numbers."""

import re
from dataclasses import dataclass, field
from difflib import get_close_matches
from typing import NamedTuple

from pardft.text import fortran_float

CARDS = (
    "ATOMIC_SPECIES", "ATOMIC_POSITIONS", "K_POINTS", "CELL_PARAMETERS", "OCCUPATIONS", "ADDITIONAL_K_POINTS",
    "CONSTRAINTS", "ATOMIC_VELOCITIES", "ATOMIC_FORCES", "SOLVENTS", "HUBBARD", "TOTAL_CHARGE",
)  # fmt: skip
NAMELISTS = ("control", "system", "electrons", "ions", "cell", "fcp", "rism")
_TOKEN = re.compile(
    r"""(?P<skip>\s+|[!\#].*)
      | (?P<comma>[,;])
      | (?P<end>/|[&$]end\b)
      | (?P<name>[a-z]\w*)\s*(?:\((?P<index>[^()]*)\))?\s*=
      | (?P<text>'(?:[^'\n]|'')*'|"(?:[^"\n]|"")*")
      | (?P<word>[^\s,;/!\#='"&]+)""",
    re.VERBOSE | re.IGNORECASE,
)
_UP_TO_THE_END = re.compile(r"""(?:'[^'\n]*'|"[^"\n]*"|!.*|[^/&$])*+(?:/|[&$]end\b)?""", re.IGNORECASE)


class Fault(Exception):
    """Something wrong at a line, or at line 0 for the file as a whole."""

    def __init__(self, line: int, message: str) -> None:
        self.line, self.message = line, message

    def located(self, file: str) -> str:
        return f"{file}, line {self.line}: {self.message}" if self.line else f"{file}: {self.message}"


class Entry(NamedTuple):
    line: int
    namelist: str
    value: str  # without quotes


class Row(NamedTuple):
    line: int
    words: list[str]


@dataclass
class Card:
    name: str
    line: int
    option: str
    rows: list[Row] = field(default_factory=list)


# By keyword and first index, which is 1 or more. Further indices are a part of the keyword: `hubbard_j(,2)`.
Entries = dict[tuple[str, int], Entry]


@dataclass
class Parsed:
    entries: Entries = field(default_factory=dict)
    cards: dict[str, Card] = field(default_factory=dict)
    namelists: set[str] = field(default_factory=set)
    foreign: dict[str, int] = field(default_factory=dict)  # the line of each namelist that is another program's
    repeated: Entries = field(default_factory=dict)  # of a second namelist of one name, which pw.x does not read
    skipped: dict[int, str] = field(default_factory=dict)  # by line, text that is in no namelist and no card

    def skip(self, rows: list[Row]) -> None:
        self.skipped |= {row.line: " ".join(row.words) for row in rows}


def _keyword_and_index(token: re.Match[str], line: int) -> tuple[str, int]:
    name = token["name"].lower()
    first, comma, others = "".join((token["index"] or "1").split()).partition(",")
    start = first.partition(":")[0] or "1"
    if not re.fullmatch(r"\+?0*[1-9][0-9]{0,3}", start):
        raise Fault(line, f"the index of {name} must be a positive integer")
    return f"{name}(,{others})" if comma else name, int(start)


def read_namelist(text: str, position: int, namelist: str, line: int, entries: Entries) -> int:
    """Read it by Fortran's rules, in which an empty value leaves its place unset. Return the position after its end."""
    name, index, opened = "", 1, line
    expects_value = False
    while token := _TOKEN.match(text, position):
        position = token.end()
        if token["end"]:
            return position
        if token["name"]:
            name, index = _keyword_and_index(token, line)
            expects_value = True
            if (earlier := entries.get((name, index))) and earlier.namelist != namelist:
                raise Fault(line, f"{name} is in both &{earlier.namelist} and &{namelist}; keep the right one")
        elif token["comma"]:
            index += expects_value
            expects_value = True
        elif not token["skip"]:
            value = token["word"] or token["text"][1:-1].replace(2 * token["text"][0], token["text"][0])
            if token["word"] and value.upper() in CARDS:
                break
            if not name:
                raise Fault(line, f"'{value}' is not a setting; write keyword = value")
            repeat = re.fullmatch(r"([1-9][0-9]{0,2})\*(.*)", value) if token["word"] else None
            count = int(repeat[1]) if repeat else 1
            if not repeat or repeat[2]:
                entry = Entry(line, namelist, repeat[2] if repeat else value)
                entries |= {(name, place): entry for place in range(index, index + count)}
            index += count
            expects_value = False
        line += token[0].count("\n")
    if not token and text[position : position + 1] in ("'", '"', "="):
        raise Fault(line, f"a stray {text[position]}; check the quotes and keywords of this line")
    raise Fault(opened, f"&{namelist} is not closed; end it with /")


def _take_namelist(text: str, position: int, namelist: str, line: int, parsed: Parsed) -> int:
    """Read or skip it, as pw.x does. Return the position after its end."""
    if namelist not in NAMELISTS:
        parsed.foreign[namelist] = line
        return _UP_TO_THE_END.match(text, position).end()  # type: ignore[union-attr]
    entries = parsed.repeated if namelist in parsed.namelists else parsed.entries
    parsed.namelists.add(namelist)
    end = read_namelist(text, position, namelist, line, entries)
    # A slash within a value, as in 1/2 or an unquoted path, would end the namelist in the middle.
    if re.search(r"=[ \t]*[\w.+-]*/[\w.]\Z", text[position : end + 1]):
        rest = text[end:].partition("\n")[0].strip()
        raise Fault(
            line + text.count("\n", position, end),
            f"'{rest[:40]}' stands after the / that ends a namelist; quote paths, and write fractions as decimals",
        )
    return end


def _refuse_misspelt_namelists(parsed: Parsed) -> None:
    missing = [name for name in NAMELISTS if name not in parsed.namelists]
    for name, line in parsed.foreign.items():
        if meant := get_close_matches(name, missing, n=1, cutoff=0.75):
            raise Fault(line, f"&{name} is not a namelist of pw.x; did you mean '{meant[0]}'?")


def parse(text: str) -> Parsed:
    parsed, card = Parsed(), None
    position, line, after_namelist = 0, 1, False
    while position < len(text):
        end = text.find("\n", position) % (len(text) + 1)
        content = re.split("[!#]", text[position:end])[0]
        if opening := re.match(r"\s*[&$](?!end\b)(\w+)", content, re.IGNORECASE):
            after = _take_namelist(text, position + opening.end(), opening[1].lower(), line, parsed)
            line += text.count("\n", position, after)
            position, after_namelist, card = after, True, None
            continue
        words = content.replace(",", " ").split()
        heading = re.match(r"\s*(\w+)(.*)", content)
        if not words or not parsed.namelists:
            pass
        elif heading and (name := heading[1].upper()) in CARDS:
            if name in parsed.cards:
                raise Fault(line, f"{name} comes twice; keep one")
            parsed.cards[name] = card = Card(name, line, heading[2].strip(" \t{}()[]").lower())
        elif card and not after_namelist and "=" not in content:
            card.rows.append(Row(line, words))
        else:
            parsed.skipped[line] = content.strip()
        position, line, after_namelist = end + 1, line + 1, False
    _refuse_misspelt_namelists(parsed)
    return parsed


def arithmetic(word: str) -> float:
    """A number or an expression with + - * / ^ and brackets, such as `1/3`. Raises ValueError."""
    tokens = re.findall(r"[0-9.]+(?:[edED][-+]?[0-9]+)?|.", word)[::-1]

    def take(*choices: str) -> str | None:
        return tokens.pop() if tokens and tokens[-1] in choices else None

    def power() -> float:
        if sign := take("+", "-"):
            return power() if sign == "+" else -power()
        if take("("):
            base = total()
            if not take(")"):
                raise ValueError
        else:
            base = fortran_float(tokens.pop())
        return base ** power() if take("^") else base

    def product() -> float:
        value = power()
        while operator := take("*", "/"):
            value = value * power() if operator == "*" else value / power()
        return value

    def total() -> float:
        value = product()
        while operator := take("+", "-"):
            value += product() if operator == "+" else -product()
        return value

    try:
        value = total()
        if not tokens and isinstance(value, float) and abs(value) < 1e100:
            return value
    except (ValueError, ArithmeticError, IndexError, RecursionError):
        pass
    raise ValueError(f"'{word[:40]}' is not a number")
