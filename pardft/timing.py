"""Where the time goes."""

from collections import defaultdict
from collections.abc import Callable
from functools import wraps
from time import perf_counter
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")

LOADING = "loading modules"

seconds: defaultdict[str, float] = defaultdict(float)
under_way: list[str] = []  # the labels of the timed functions that are running, the innermost last
_in_children = [0.0]


def timed(label: str) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Add a function's time to `seconds[label]`, less the time of timed functions that it calls."""

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        @wraps(function)
        def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
            start = perf_counter()
            under_way.append(label)
            _in_children.append(0.0)
            try:
                return function(*args, **kwargs)
            finally:
                elapsed = perf_counter() - start
                seconds[under_way.pop()] += elapsed - _in_children.pop()
                _in_children[-1] += elapsed

        return wrapper

    return decorate
