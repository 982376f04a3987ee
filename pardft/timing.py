"""Where the time goes."""

from collections import defaultdict
from collections.abc import Callable
from functools import wraps
from time import perf_counter
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")

seconds: defaultdict[str, float] = defaultdict(float)
_in_children = [0.0]


def timed(label: str) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Add a function's time to `seconds[label]`, less the time of timed functions that it calls."""

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        @wraps(function)
        def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
            start = perf_counter()
            _in_children.append(0.0)
            try:
                return function(*args, **kwargs)
            finally:
                elapsed = perf_counter() - start
                seconds[label] += elapsed - _in_children.pop()
                _in_children[-1] += elapsed

        return wrapper

    return decorate
