"""The one place where users' files become text, however they were saved."""

import codecs
import math
import re
import zlib
from pathlib import Path

import numpy as np

from pardft.arrays import Array
from pardft.errors import InputError

MAX_FILE_BYTES = 200_000_000
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
# What word processors and web pages put in place of spaces, minus signs and quotes.
_TYPOGRAPHY = str.maketrans({"\xa0": " ", "\u202f": " ", "\u2009": " ", "\u2212": "-", "\ufeff": "", "\u200b": ""})
_NUMBER = re.compile(r"([+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+))(?:[edq]([+-]?[0-9]+)|([+-][0-9]{3}))?", re.IGNORECASE)


def read_bytes(path: Path) -> bytes:
    """The content of a file, unpacked if it is gzipped."""
    try:
        with path.open("rb") as file:
            content = file.read(MAX_FILE_BYTES + 1)
        if content.startswith(b"\x1f\x8b"):
            stream = zlib.decompressobj(wbits=31)
            content = stream.decompress(content, MAX_FILE_BYTES + 1)
            if not stream.eof and len(content) <= MAX_FILE_BYTES:
                raise zlib.error("it ends early")
    except OSError as error:
        raise InputError(f"{path}: cannot read the file ({error.strerror}); check the path") from None
    except zlib.error as error:
        raise InputError(f"{path}: the gzip data is damaged ({error}); copy the file again") from None
    if len(content) > MAX_FILE_BYTES:
        raise InputError(f"{path}: larger than {MAX_FILE_BYTES // 10**6} MB, so not an input; check the path")
    return content


def decode(content: bytes) -> str:
    """Text with `\\n` line ends from UTF-8, UTF-16, UTF-32 or Latin-1."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    head = content[:200]
    if encoding == "utf-8" and head.count(0) > len(head) / 3:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = content.removeprefix(codecs.BOM_UTF8).decode("latin-1")
    if not text.isascii():
        text = text.translate(_TYPOGRAPHY)
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def read_text(path: Path) -> str:
    """The text of a user's file."""
    text = decode(read_bytes(path))
    if "\0" in text:
        raise InputError(f"{path}: not a text file; check the path, or save it as plain text")
    return text


def fortran_float(word: str) -> float:
    """A finite number as Fortran writes it: `1d-8`, or `1.0-100` where the exponent fills its field."""
    match = _NUMBER.fullmatch(word.strip())
    if not match or not math.isfinite(value := float(f"{match[1]}e{match[2] or match[3] or 0}")):
        raise ValueError(f"'{word[:40]}' is not a number")
    return value


def fortran_floats(text: str) -> Array:
    """All the numbers in a text that holds nothing else."""
    words = text.replace("D", "e").replace("d", "e").split()
    try:
        values = np.array(words, dtype=float)
    except ValueError:
        values = np.array([fortran_float(word) for word in words])
    if not np.isfinite(values).all():
        raise ValueError("a value is not a finite number")
    return values
