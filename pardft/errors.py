"""Faults that are reported to the user as one message, with the exit code of each."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches

NOT_CONVERGED = 3
STOPPED = 75


class PardftError(Exception):
    """A fault whose message says all that the user needs."""

    exit_code = 1


class InputError(PardftError):
    """Bad input. The message names the file, the line or key, and the remedy."""

    exit_code = 2


class NotConverged(PardftError):
    """The calculation ended without reaching its tolerance."""

    exit_code = NOT_CONVERGED


class Stopped(PardftError):
    """The calculation was stopped on request, and left a checkpoint."""

    exit_code = STOPPED


def first_obstacle(obstacles: Mapping[str, object]) -> str | None:
    """The first name whose value is true."""
    return next(filter(obstacles.get, obstacles), None)


def refuse(subject: str, obstacles: Mapping[str, object], *others: str | None) -> None:
    """Raise if any of the `obstacles` is present, or any of the `others` is named. A name may end with the remedy."""
    if obstacle := first_obstacle(obstacles) or next(filter(None, others), None):
        raise InputError(f"{subject} is not supported with {obstacle}")


def suggestion(word: str, known: Iterable[str]) -> str:
    """The remedy for a word that is not among the known ones."""
    known = list(known)
    if close := get_close_matches(word.lower(), known, n=1):
        return f"did you mean '{close[0]}'?"
    return "choose from " + ", ".join(known) if len(known) <= 20 else "check its spelling"
