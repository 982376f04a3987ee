"""The kinds of value that input keys take. Each checks a TOML value and converts it to atomic units."""

import math
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from pardft.errors import suggestion
from pardft.text import fortran_float
from pardft.units import ANGSTROM, EV, FEMTOSECOND, GPA, KELVIN, RYDBERG, VOLT_PER_ANGSTROM


class Kind(NamedTuple):
    description: str
    convert: Callable[[Any], Any]  # raises ValueError with what is wrong


def _require(condition: bool, what: str, value: Any) -> None:
    if not condition:
        raise ValueError(f"must be {what}, not {repr(value)[:60]}")


def _plain(description: str, accepts: Callable[[Any], bool]) -> Kind:
    def convert(value: Any) -> Any:
        _require(accepts(value), description, value)
        return value

    return Kind(description, convert)


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1e100


TEXT = _plain("text", lambda value: isinstance(value, str) and "\0" not in value)
FLAG = _plain("true or false", lambda value: isinstance(value, bool))
NUMBER = _plain("a number", _is_number)
POSITIVE = _plain("a positive number", lambda value: _is_number(value) and value > 0)
COUNT = _plain("a positive integer", lambda value: type(value) is int and 0 < value < 2**31)
INTEGER = _plain("an integer of up to two digits", lambda value: type(value) is int and abs(value) < 100)
NATURAL = _plain("an integer from 0 up", lambda value: type(value) is int and 0 <= value < 2**31)
NOT_NEGATIVE = _plain("a number from 0 up", lambda value: _is_number(value) and value >= 0)
FRACTION = _plain("a number from 0 to 1", lambda value: _is_number(value) and 0 <= value <= 1)
PROPER_FRACTION = _plain("a number between 0 and 1", lambda value: _is_number(value) and 0 < value < 1)
UNIT = _plain("1 or -1", lambda value: type(value) is int and abs(value) == 1)
AXIS = _plain("1, 2 or 3", lambda value: type(value) is int and 1 <= value <= 3)
SHIFT = _plain("a fraction of the spacing below 1 (0.5 is half a step)", lambda v: _is_number(v) and -1 < v < 1)


def choice(names: Collection[str], hints: Mapping[str, str] | None = None, **aliases: str) -> Kind:
    """An alias is taken for its name. A word with a hint is refused, and the hint says what to use."""

    def convert(value: Any) -> str:
        word = TEXT.convert(value).strip().lower()
        word = aliases.get(word.replace("-", "_"), word)
        if word not in names:
            remedy = f"use {hints[word]}" if hints and word in hints else suggestion(word, names)
            raise ValueError(f"'{value}' is not supported; {remedy}")
        return word

    return Kind(", ".join(names), convert)


def _quantity(description: str, units: dict[str, float], zero_allowed: bool = False, signed: bool = False) -> Kind:
    """A number in the first of the units, or a string that names its unit. It is positive unless `signed`."""
    by_name = {name.lower(): size for name, size in units.items()}

    def convert(value: Any) -> float:
        number, size = value, next(iter(units.values()))
        if isinstance(value, str) and (
            match := re.fullmatch(r"\s*([-+0-9.eEdD]*[0-9.])\s*((?:[^\W\d_]|/)*)\s*", value)
        ):
            if match[2] and match[2].lower() not in by_name:
                raise ValueError(f"'{match[2]}' is not a unit for it; {suggestion(match[2], by_name)}")
            number, size = fortran_float(match[1]), by_name.get(match[2].lower(), size)
        _require(_is_number(number), f'{description}, such as "10 {next(iter(units))}"', value)
        _require(signed or number > 0 or (zero_allowed and number == 0), "positive", value)
        return float(number * size)

    return Kind(description, convert)


_ENERGIES = {
    "eV": EV, "meV": EV / 1000, "Ha": 1, "hartree": 1, "mHa": 1e-3, "Ry": RYDBERG, "rydberg": RYDBERG,
    "mRy": RYDBERG / 1000, "K": KELVIN,
}  # fmt: skip
ENERGY = _quantity("an energy", _ENERGIES)
SIGNED_ENERGY = _quantity("an energy", _ENERGIES, signed=True)
LIFETIME = _quantity("an energy", _ENERGIES, zero_allowed=True)
TEMPERATURE = _quantity("a temperature", {"K": KELVIN}, zero_allowed=True)
_LENGTHS = {"Å": ANGSTROM, "A": ANGSTROM, "angstrom": ANGSTROM, "nm": 10 * ANGSTROM, "bohr": 1}
LENGTH, DEPTH = _quantity("a length", _LENGTHS), _quantity("a length", _LENGTHS, zero_allowed=True)
INVERSE_LENGTH = _quantity("an inverse length", {"/Å": 1 / ANGSTROM, "/A": 1 / ANGSTROM, "/bohr": 1}, zero_allowed=True)
FORCE = _quantity("a force", {"eV/Å": EV / ANGSTROM, "eV/A": EV / ANGSTROM, "Ha/bohr": 1, "Ry/bohr": RYDBERG})
PRESSURE = _quantity("a pressure", {"GPa": GPA, "kbar": GPA / 10}, signed=True)
STRESS = _quantity("a stress", {"GPa": GPA, "kbar": GPA / 10})
ATOMIC_TIME = _quantity("a time", {"fs": FEMTOSECOND, "ps": 1000 * FEMTOSECOND, "as": FEMTOSECOND / 1000, "au": 1})
_SECONDS = _quantity(
    "a time", {"s": 1, "sec": 1, "min": 60, "m": 60, "h": 3600, "d": 86400}, zero_allowed=True
)  # fmt: skip


def _seconds(value: Any) -> float:
    """Also SLURM's minutes:seconds, hours:minutes:seconds and days-hours[:minutes[:seconds]]."""
    if isinstance(value, str) and re.fullmatch(r"\d+-\d+(:\d+){0,2}|\d+(:\d+){1,2}", value.strip(), re.ASCII):
        parts = [float(part) for part in re.split("[-:]", value)]
        sizes = [86400, 3600, 60, 1] if "-" in value else [3600, 60, 1][-len(parts) :]
        return math.fsum(part * size for part, size in zip(parts, sizes, strict=False))
    return _SECONDS.convert(value)


DURATION = Kind("a time", _seconds)


def list_of(item: Kind, length: int | None = None) -> Kind:
    description = f"a list of {length or 'one or more'}, each {item.description}"

    def convert(value: Any) -> tuple[Any, ...]:
        _require(isinstance(value, list) and len(value) == (length or max(len(value), 1)), description, value)
        return tuple(map(item.convert, value))

    return Kind(description, convert)


def or_empty(rows: Kind) -> Kind:
    """The same list, or `[]` to take back what a file gave."""
    return Kind(rows.description + ", or `[]`", lambda value: None if value == [] else rows.convert(value))


def array(description: str, rows: Kind, unit: float = 1.0) -> Kind:
    def convert(value: Any) -> Any:
        converted = rows.convert(value)
        _require(len({np.shape(row) for row in converted}) == 1, "rows of equal length", value)
        return np.array(converted, float) * unit

    return Kind(description, convert)


def _number_or_vector(value: Any) -> Any:
    return list_of(NUMBER, 3).convert(value) if isinstance(value, list) else NUMBER.convert(value)


def _direction(value: Any) -> Any:
    vector = np.array(list_of(NUMBER, 3).convert(value), float)
    _require(np.abs(vector).max() > 1e-30, "a vector that is not zero", value)
    return vector / np.linalg.norm(vector)


_FIELD_UNITS = {"V/Å": VOLT_PER_ANGSTROM, "V/A": VOLT_PER_ANGSTROM, "V/nm": VOLT_PER_ANGSTROM / 10, "au": 1}
_FIELD = _quantity("a field", _FIELD_UNITS, signed=True)


def _field(value: Any) -> Any:
    return np.array(list_of(_FIELD, 3).convert(value)) if isinstance(value, list) else _FIELD.convert(value)


def _window(value: Any) -> Any:
    low, high = list_of(SIGNED_ENERGY, 2).convert(value)
    _require(low < high, "the lower energy and then the higher", value)
    return low, high


def _slater(value: Any) -> tuple[int, int, float]:
    """n, l and the exponent."""
    found = (
        re.fullmatch(r"\s*([1-7])([spdfg])\s+([0-9]+\.?[0-9]*|\.[0-9]+)\s*", value) if isinstance(value, str) else None
    )
    is_sound = found and "spdfg".index(found[2]) < int(found[1]) and 0.2 <= float(found[3]) <= 200
    _require(bool(is_sound), 'a shell and an exponent from 0.2 to 200 in 1/bohr, like "3d 1.9"', value)
    assert found is not None
    return int(found[1]), "spdfg".index(found[2]), float(found[3])


def by_species(item: Kind, what: str = "species") -> Kind:
    def convert(value: Any) -> dict[str, Any]:
        _require(isinstance(value, dict), f"a table with an entry for each {what}", value)
        return {species: item.convert(entry) for species, entry in value.items()}

    return Kind(f"a table by {what}, each {item.description}", convert)


TEMPERATURES = list_of(Kind("a temperature above 0", lambda value: POSITIVE.convert(value) * KELVIN))
POINTS = array("vectors", list_of(list_of(NUMBER, 3)))
MATRICES = array("rows of nine numbers", list_of(list_of(NUMBER, 9)))
GRID = list_of(COUNT, 3)
MOMENT = Kind("a number or a vector", _number_or_vector)
WINDOW = Kind("a list of 2, each an energy", _window)
FIELD = Kind("a field, or a vector of three", _field)
DIRECTION = Kind("a list of 3 numbers, not all zero", _direction)
SLATER = Kind("a shell with its exponent in 1/bohr", _slater)
DIGITS = _plain("a number from 2 to 9", lambda value: _is_number(value) and 2 <= value <= 9)
STENCIL_ORDER = _plain("an even number from 2 to 16", lambda value: type(value) is int and value in range(2, 17, 2))
