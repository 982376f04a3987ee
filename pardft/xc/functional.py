"""Functionals by name, and their derivatives."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from pardft.arrays import Array
from pardft.errors import InputError, suggestion
from pardft.xc import gga, lda
from pardft.xc.autodiff import Value, value_and_gradient
from pardft.xc.gas import Gas

_CHUNK = 6000  # points at a time, so that the intermediate arrays stay in cache
_LEAST_SHARE = 1e-12  # of the density that a spin is given: derivatives diverge at full polarisation


@dataclass(frozen=True)
class Functional:
    """Its variables are the rows (n[, σ]) for one spin and (n↑, n↓[, σ↑↑, σ↑↓, σ↓↓]) for two."""

    name: str
    uses_gradient: bool
    parts: tuple[Callable[[Gas], Value], ...] = field(compare=False)

    def evaluate(self, variables: Array, floor: float = 1e-10) -> tuple[Array, Array]:
        """The energy per volume (points,) and its derivatives (variables, points); 0 where n is below `floor`."""
        spins = 2 if len(variables) in ((5,) if self.uses_gradient else (2,)) else 1

        def formula(*values: Value) -> Value:
            gas = Gas(values[:spins], values[spins:])
            return sum(part(gas) for part in self.parts)

        energy, derivatives = np.empty_like(variables[0]), np.empty_like(variables)
        for first in range(0, len(energy), _CHUNK):
            chunk = slice(first, first + _CHUNK)
            values = variables[:, chunk].copy()
            total = values[:spins].real.sum(axis=0)
            present = total > floor
            total = np.maximum(total, floor)
            np.maximum(values[:spins].real, total * (_LEAST_SHARE if spins == 2 else 1), out=values[:spins].real)
            values[spins::2] += 1e-100  # Becke's exchange takes the square root
            value, gradient = value_and_gradient(formula, list(values))
            energy[chunk] = value * present
            for row, slope in zip(derivatives, gradient, strict=True):
                row[chunk] = slope * present
        return energy, derivatives

    def response(self, variables: Array, change: Array) -> Array:
        """The first-order change of the derivatives when the variables change, by a complex step."""
        step = 1e-30
        return self.evaluate(variables + 1j * step * change)[1].imag / step


_FUNCTIONALS = {
    "lda": (False, (lda.slater, lda.perdew_wang)),
    "lda-pz": (False, (lda.slater, lda.perdew_zunger)),
    "lda-vwn": (False, (lda.slater, lda.vosko_wilk_nusair)),
    "lda-x": (False, (lda.slater,)),
    "pbe": (True, (gga.pbe_exchange, gga.pbe_correlation)),
    # Perdew et al., Phys. Rev. Lett. 100, 136406 (2008)
    "pbesol": (True, (partial(gga.pbe_exchange, mu=10 / 81), partial(gga.pbe_correlation, beta=0.046))),
    "blyp": (True, (gga.becke88, gga.lee_yang_parr)),
}
NAMES = (*_FUNCTIONALS, "xalpha")


def functional(name: str, alpha: float = 0.7) -> Functional:
    """The built-in functional of that name; `alpha` concerns `xalpha` alone."""
    name = name.lower()
    if name == "xalpha":
        return Functional(name, False, (partial(lda.slater, alpha=alpha),))
    if name not in _FUNCTIONALS:
        raise InputError(f"the functional '{name}' is not supported; {suggestion(name, NAMES)}")
    return Functional(name, *_FUNCTIONALS[name])  # type: ignore[arg-type]
