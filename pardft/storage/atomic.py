"""Replacing a file so that a crash at any moment leaves either the old one or the new one."""

import errno
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from pardft.errors import PardftError


def partial_name(path: Path) -> Path:
    """Where the new file is written."""
    return path.with_name(path.name + ".partial")


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOSYS, errno.EOPNOTSUPP):  # not every file system can
            raise
    finally:
        os.close(descriptor)


def commit(path: Path) -> None:
    """Put the finished partial file in the place of `path`."""
    _sync(partial_name(path))
    os.replace(partial_name(path), path)
    with suppress(OSError):  # some file systems cannot sync a folder
        _sync(path.parent)


def abandon(path: Path, error: Exception | str) -> PardftError:
    """Remove the partial file, and return the fault to raise."""
    with suppress(OSError):
        partial_name(path).unlink()
    reason = os.strerror(error.errno) if isinstance(error, OSError) and error.errno else error
    kept = "; the previous one is unharmed" if path.exists() else ""
    return PardftError(f"cannot write {path}: {reason}{kept}. Free some disk space or choose another --output")


def write_text(path: Path, text: str | Iterable[str]) -> None:
    try:
        with partial_name(path).open("w", encoding="utf-8") as file:
            file.writelines([text] if isinstance(text, str) else text)
        commit(path)
    except OSError as error:
        raise abandon(path, error) from None
