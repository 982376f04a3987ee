"""Reverse-mode differentiation of pointwise formulas on arrays.

Plain numbers pass through the same formulas untraced, so that setting the spin polarisation to 0.0 costs nothing.
Every operation is analytic, so a complex step through a gradient gives second derivatives.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pardft.arrays import Array


class Traced:
    """A value that remembers its partial derivatives by the values it was made from. None stands for 1."""

    __slots__ = ("adjoint", "partials", "tape", "value")
    __array_ufunc__ = None

    def __init__(self, tape: list[Traced], value: Array, *partials: tuple[Traced, Any]) -> None:
        self.tape, self.value, self.partials = tape, value, partials
        self.adjoint: Any = None
        tape.append(self)

    def __add__(self, other: Value) -> Traced:
        if isinstance(other, Traced):
            return Traced(self.tape, self.value + other.value, (self, None), (other, None))
        return Traced(self.tape, self.value + other, (self, None)) if other else self

    def __mul__(self, other: Value) -> Value:
        if isinstance(other, Traced):
            return Traced(self.tape, self.value * other.value, (self, other.value), (other, self.value))
        if other in (0, 1):
            return self if other else 0.0
        return Traced(self.tape, self.value * other, (self, other))

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Value:
        return self * -1.0

    def __sub__(self, other: Value) -> Traced:
        return self + -other

    def __rsub__(self, other: float) -> Traced:
        return Traced(self.tape, other - self.value, (self, -1.0))

    def __truediv__(self, other: Value) -> Value:
        return self * (1 / other)

    def __rtruediv__(self, other: float) -> Traced:
        value = other / self.value
        return Traced(self.tape, value, (self, value * value * (-1 / other)))

    def __pow__(self, power: int) -> Traced:
        lower = self.value
        for _ in range(power - 2):
            lower = lower * self.value
        return Traced(self.tape, lower * self.value, (self, power * lower))


Value = Any  # a Traced or a plain number


def _function(evaluate: Callable[[Any], Any], slope: Callable[[Array, Array], Array]) -> Callable[[Value], Value]:
    def apply(x: Value) -> Value:
        if not isinstance(x, Traced):
            return float(evaluate(x))
        y = evaluate(x.value)
        return Traced(x.tape, y, (x, slope(x.value, y)))

    return apply


sqrt = _function(np.sqrt, lambda x, y: 0.5 / y)
cbrt = _function(lambda x: x ** (1 / 3) if np.iscomplexobj(x) else np.cbrt(x), lambda x, y: y / (3 * x))
exp = _function(np.exp, lambda x, y: y)
log = _function(np.log, lambda x, y: 1 / x)
arctan = _function(np.arctan, lambda x, y: 1 / (1 + x * x))
arcsinh = _function(np.arcsinh, lambda x, y: 1 / np.sqrt(1 + x * x))
log1p = _function(lambda x: _near_zero(np.log1p, lambda t: 1 / (1 + t), x), lambda x, y: 1 / (1 + x))
expm1 = _function(lambda x: _near_zero(np.expm1, np.exp, x), lambda x, y: y + 1)


def _near_zero(function: Callable[[Any], Any], slope: Callable[[Any], Any], x: Any) -> Any:
    """NumPy's complex log1p and expm1 lose the digits that they exist to keep."""
    return function(x.real) + 1j * x.imag * slope(x.real) if np.iscomplexobj(x) else function(x)


def where_below(x: Traced, limit: float, below: Traced, above: Traced) -> Traced:
    mask = x.value.real < limit
    return Traced(x.tape, np.where(mask, below.value, above.value), (below, mask), (above, ~mask))


def value_and_gradient(formula: Callable[..., Traced], inputs: Sequence[Array]) -> tuple[Array, list[Any]]:
    """The formula's value and its derivative by each input."""
    tape: list[Traced] = []
    variables = [Traced(tape, values) for values in inputs]
    result = formula(*variables)
    result.adjoint = 1.0
    while tape:
        node = tape.pop()
        if node.adjoint is not None:
            for parent, partial in node.partials:
                term = node.adjoint if partial is None else node.adjoint * partial
                parent.adjoint = term if parent.adjoint is None else parent.adjoint + term
    return result.value, [0.0 if variable.adjoint is None else variable.adjoint for variable in variables]
