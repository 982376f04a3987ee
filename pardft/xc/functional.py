"""Functionals by name, and their derivatives."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from pardft.arrays import Array
from pardft.errors import InputError, suggestion
from pardft.xc import autodiff, gga, lda
from pardft.xc.autodiff import Value
from pardft.xc.gas import Gas
from pardft.xc.program import CHUNK, Program

DENSITY_FLOOR = 1e-10
_LEAST_SHARE = 1e-12  # of the density that a spin is given: derivatives diverge at full polarisation


@dataclass(frozen=True)
class Functional:
    """Its variables are the rows (n[, σ]) for one spin and (n↑, n↓[, σ↑↑, σ↑↓, σ↓↓]) for two."""

    name: str
    uses_gradient: bool
    parts: tuple[Callable[[Gas], Value], ...] = field(compare=False)
    _programs: dict[tuple[int, bool], Program] = field(default_factory=dict, compare=False)

    def evaluate(self, variables: Array, floor: float = DENSITY_FLOOR) -> tuple[Array, Array]:
        """The energy per volume (points,) and its derivatives (variables, points); 0 where n is below `floor`."""
        results = self._run(variables, len(variables), floor)
        return results[0], results[1:]

    def response(self, variables: Array, change: Array) -> Array:
        """The first-order change of the derivatives when the variables change."""
        return self._run(np.vstack([variables, change]), len(variables), DENSITY_FLOOR)

    def _program(self, count: int, spins: int, second_order: bool) -> Program:
        if (count, second_order) not in self._programs:
            inputs = autodiff.variables(count * (1 + second_order))
            variables, changes = inputs[:count], inputs[count:]
            gas = Gas(tuple(variables[:spins]), tuple(variables[spins:]))
            energy = sum(part(gas) for part in self.parts)
            results = [energy, *autodiff.gradient(energy, variables)]
            if second_order:
                along = sum(slope * change for slope, change in zip(results[1:], changes, strict=True))
                results = autodiff.gradient(along, variables)
            self._programs[count, second_order] = Program(inputs, results)
        return self._programs[count, second_order]

    def _run(self, inputs: Array, count: int, floor: float) -> Array:
        spins = 2 if count == (5 if self.uses_gradient else 2) else 1
        program = self._program(count, spins, second_order=len(inputs) > count)
        results = np.empty((len(program.results), inputs.shape[1]))
        for first in range(0, inputs.shape[1], CHUNK):
            chunk = slice(first, first + CHUNK)
            size = len(inputs[0, chunk])
            program.inputs[:, :size] = inputs[:, chunk]
            densities = program.inputs[:spins]
            total = densities.sum(axis=0)
            present = (total[:size] > floor).astype(float)
            np.maximum(densities, floor if spins == 1 else np.maximum(total, floor) * _LEAST_SHARE, out=densities)
            program.inputs[spins:count:2] += 1e-100  # Becke's exchange takes the square root
            program.run()
            for row, values in zip(results, program.results, strict=True):
                np.multiply(values[:size], present, out=row[chunk])
        return results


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


def functional(name: str, alpha: float = 0.7, also: tuple[str, ...] = ()) -> Functional:
    """The built-in functional of that name. `alpha` concerns `xalpha` alone; `also` has more names to suggest."""
    name = name.lower()
    if name == "xalpha":
        return Functional(name, False, (partial(lda.slater, alpha=alpha),))
    if name not in _FUNCTIONALS:
        raise InputError(f"the functional '{name}' is not supported; {suggestion(name, NAMES + also)}")
    return Functional(name, *_FUNCTIONALS[name])  # type: ignore[arg-type]


def with_relativistic_exchange(xc: Functional, light_speed: float) -> Functional:
    return Functional(xc.name, xc.uses_gradient, (*xc.parts, partial(lda.macdonald_vosko, light_speed=light_speed)))
