"""Namelists and cards, with their line numbers."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

from pardft.text import fortran_float

CARDS = (
    "ATOMIC_SPECIES", "ATOMIC_POSITIONS", "K_POINTS", "CELL_PARAMETERS", "OCCUPATIONS", "ADDITIONAL_K_POINTS",
    "CONSTRAINTS", "ATOMIC_VELOCITIES", "ATOMIC_FORCES", "SOLVENTS", "HUBBARD", "TOTAL_CHARGE",
)  # fmt: skip
_TOKEN = re.compile(
    r"""(?P<skip>[\s,;]+|[!\#].*)
      | (?P<end>/|[&$]end\b)
      | (?P<name>[a-z]\w*)\s*(?:\((?P<index>[^()]*)\))?\s*=
      | (?P<text>'(?:[^'\n]|'')*'|"(?:[^"\n]|"")*")
      | (?P<word>[^\s,;/!\#='"&]+)""",
    re.VERBOSE | re.IGNORECASE,
)


class Fault(Exception):
    """Something wrong at a line, or at line 0 for the file as a whole."""

    def __init__(self, line: int, message: str) -> None:
        self.line, self.message = line, message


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


@dataclass
class Parsed:
    entries: dict[tuple[str, int], Entry] = field(
        default_factory=dict
    )  # by keyword and first index, which is 1 or more
    cards: dict[str, Card] = field(default_factory=dict)
    skipped: list[int] = field(default_factory=list)  # lines that are neither


def _read_namelist(text: str, position: int, namelist: str, line: int, parsed: Parsed) -> int:
    """Return the position after its end."""
    name, index, opened, filled = "", 1, line, True
    while token := _TOKEN.match(text, position):
        position = token.end()
        if (token["end"] or token["name"]) and not filled:
            raise Fault(line, f"{name} has no value; give one or remove it")
        if token["end"]:
            return position
        if token["name"]:
            name, filled = token["name"].lower(), False
            first = re.match(r"\s*([1-9][0-9]{0,3})\s*($|[,:])", "1" if token["index"] is None else token["index"])
            if not first:
                raise Fault(line, f"the index of {name} must be a positive integer")
            index = int(first[1])
            if (earlier := parsed.entries.get((name, index))) and earlier.namelist != namelist:
                raise Fault(line, f"{name} is in both &{earlier.namelist} and &{namelist}; keep the right one")
        elif not token["skip"]:
            value = token["word"] or token["text"][1:-1].replace(2 * token["text"][0], token["text"][0])
            if token["word"] and value.upper() in CARDS:
                break
            if not name:
                raise Fault(line, f"'{value}' is not a setting; write keyword = value")
            repeat = re.fullmatch(r"([1-9][0-9]{0,2})\*(.+)", value) if token["word"] else None
            for _ in range(int(repeat[1]) if repeat else 1):
                parsed.entries[name, index] = Entry(line, namelist, repeat[2] if repeat else value)
                index, filled = index + 1, True
        line += token[0].count("\n")
    if not token and text[position : position + 1] in ("'", '"', "="):
        raise Fault(line, f"a stray {text[position]}; check the quotes and keywords of this line")
    raise Fault(opened, f"&{namelist} is not closed; end it with /")


def parse(text: str) -> Parsed:
    parsed, card, namelists = Parsed(), None, set()
    position, line, after_namelist = 0, 1, False
    while position < len(text):
        end = text.find("\n", position) % (len(text) + 1)
        content = re.split("[!#]", text[position:end])[0]
        if opening := re.match(r"\s*[&$](\w+)", content):
            if (namelist := opening[1].lower()) in namelists:
                raise Fault(line, f"&{namelist} comes twice; merge the two")
            namelists.add(namelist)
            after = _read_namelist(text, position + opening.end(), namelist, line, parsed)
            position, line, after_namelist, card = after, line + text.count("\n", position, after), True, None
            continue
        words = content.replace(",", " ").split()
        heading = re.match(r"\s*(\w+)(.*)", content)
        if not words or not namelists:
            pass
        elif after_namelist or "=" in content:
            raise Fault(line, f"'{content.strip()[:40]}' stands after the / that ends a namelist; quote paths")
        elif heading and (name := heading[1].upper()) in CARDS:
            if name in parsed.cards:
                raise Fault(line, f"{name} comes twice; keep one")
            parsed.cards[name] = card = Card(name, line, heading[2].strip(" \t{}()").lower())
        elif card:
            card.rows.append(Row(line, words))
        else:
            parsed.skipped.append(line)
        position, line, after_namelist = end + 1, line + 1, False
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
