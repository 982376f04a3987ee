"""Line-by-line reading of the files that Fortran reads with `read(unit, *)`."""

import re

import numpy as np

from pardft.arrays import Array
from pardft.crystal.elements import SYMBOLS
from pardft.text import fortran_float, fortran_floats


class Records:
    """The lines of a text that are neither blank nor `#` comments. Words after a line's numbers are ignored."""

    def __init__(self, text: str, skip: int = 0) -> None:
        numbered = list(enumerate(text.split("\n"), 1))[skip:]
        self.lines = [(number, line) for number, line in numbered if line.strip() and line.lstrip()[0] != "#"]
        self.position = 0

    @property
    def at_end(self) -> bool:
        return self.position >= len(self.lines)

    def words(self) -> list[str]:
        if self.at_end:
            raise ValueError("it ends early")
        self.position += 1
        return re.split(r"[\s,]+", self.lines[self.position - 1][1].strip())

    def numbers(self, least: int) -> list[float]:
        """The numbers at the start of the next line."""
        values = []
        for word in self.words():
            try:
                values.append(fortran_float(word))
            except ValueError:
                break
        if len(values) < least:
            raise ValueError(f"line {self.lines[self.position - 1][0]} should start with {least} numbers")
        return values

    def table(self, rows: int, columns: int) -> Array:
        """The first columns (columns, rows) of a block whose lines start with their number."""
        table = fortran_floats(" ".join(" ".join(self.words()[: columns + 1]) for _ in range(rows)))
        if table.size != rows * (columns + 1) or (table[:: columns + 1] != np.arange(1, rows + 1)).any():
            raise ValueError(f"the block that ends at line {self.lines[self.position - 1][0]} is out of step")
        return table.reshape(rows, -1).T[1:]


def abinit_header(text: str) -> tuple[Records, str, float, list[int]]:
    """The remaining lines, the element, the ion's charge, and pspcod, pspxc, lmax, lloc and mmax."""
    title = re.match(r"\s*[^\d\s].*", text)  # it may be blank, or come after blank lines
    records = Records(text, skip=title[0].count("\n") + 1 if title else 1)
    number, charge = records.numbers(2)[:2]
    if not 1 <= number < len(SYMBOLS) - 0.5:
        raise ValueError(f"the atomic number is {number:g}")
    return records, SYMBOLS[round(number)], charge, [int(value) for value in records.numbers(5)[:5]]
