"""A functional, and its derivatives."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from pardft.arrays import CHUNK, Array
from pardft.maths import autodiff
from pardft.maths.autodiff import Value
from pardft.xc import lda
from pardft.xc.gas import Gas
from pardft.xc.libxc import LibxcPart
from pardft.xc.program import Program
from pardft.xc.van_der_waals import Kernel

LDA, GGA, META_GGA = range(3)
DENSITY_FLOOR = 1e-10
_LEAST_SHARE = 1e-12  # of the density that a spin is given: derivatives diverge at full polarisation
_ROUNDING = 1e-6  # of the density, by which an empty spin's may be below zero
# Added to τ. In vacuum the derivative by τ grows without bound, and its noise would leave H without a lowest level.
_KINETIC_FLOOR = 2e-8
_RIPPLES = 2e-6  # the height of those that augmentation and partial cores leave in a vacuum
_STEP = 1e-4  # relative, for differences of libxc's first derivatives


@dataclass(frozen=True)
class Functional:
    """Its variables are the rows (n[, σ[, τ]]) for one spin and (n↑, n↓[, σ↑↑, σ↑↓, σ↓↓[, τ↑, τ↓]]) for two."""

    name: str
    rung: int
    parts: tuple[Callable[[Gas], Value], ...] = field(compare=False)
    from_libxc: tuple[LibxcPart, ...] = field(default=(), compare=False)
    # Exchange with the interaction Σ fraction erfc(ωr) / r, as (fraction, ω).
    exact: tuple[tuple[float, float], ...] = ()
    kernel: Kernel | None = None  # of its nonlocal correlation, which `evaluate` leaves out
    local: str | None = None  # "kli" or "oep", if what depends on the orbitals is made one local potential
    is_corrected: bool = False  # whether each orbital's interaction with itself is taken out of the `parts`
    _programs: dict[tuple[int, int, float], Program] = field(default_factory=dict, compare=False)

    @property
    def is_hybrid(self) -> bool:
        """Whether H has the Fock operator."""
        return bool(self.exact) and not self.local

    @property
    def needs_orbitals(self) -> bool:
        """Whether it has exact exchange in any form, or the self-interaction correction."""
        return bool(self.exact or self.local)

    @property
    def kind(self) -> str:
        """For messages about one that depends on the orbitals."""
        return "a functional of the orbitals" if self.local else "a hybrid" if self.exact else "a meta-GGA"

    @property
    def uses_gradient(self) -> bool:
        return self.rung >= GGA

    @property
    def uses_kinetic(self) -> bool:
        return self.rung == META_GGA

    def _spins(self, count: int) -> int:
        return 1 if count == self.rung + 1 else 2

    def evaluate(self, variables: Array, floor: float = DENSITY_FLOOR) -> tuple[Array, Array]:
        """The energy per volume (points,) and its derivatives (variables, points); 0 where n is below `floor`."""
        results = (
            self._run(variables, len(variables), floor)
            if self.parts
            else np.zeros((len(variables) + 1, variables.shape[1]))
        )
        if self.from_libxc:
            results += self._ask_libxc(variables, floor)
        if self.uses_gradient and self._spins(len(variables)) == 2:
            # A negative density is taken as nearly none. With its gradient kept, the slope there would be a deep well.
            results[1:3] *= variables[:2] > -_ROUNDING * variables[:2].sum(axis=0)
        return results[0], results[1:]

    @cached_property
    def noise_floor(self) -> float:
        """The density below which gradients are to be faded out, or 0.

        Where a ripple passes through zero, an exchange like Becke's has a well deep enough to bind electrons.
        """
        is_singular = self.rung == GGA and abs(self.evaluate(np.array([[1e-9], [1e-10]]))[1][0, 0]) > 1
        return _RIPPLES * is_singular

    def _with_faded_gradients(self, variables: Array, floor: float) -> tuple[Array, Array]:
        """Each spin's gradient counts with a share from 0 to 1. Its own slope is left out: that would be a well too."""
        spins = self._spins(len(variables))
        x, (first, second) = np.clip(spins * variables[:spins] / self.noise_floor, 0, 1), np.triu_indices(spins)
        shares = x * x * (3 - 2 * x)
        variables[spins:] *= (factors := shares[first] * shares[second])
        energy, slopes = self.evaluate(variables, floor)
        slopes[spins:] *= factors
        return energy, slopes

    def evaluate_signed(self, variables: Array, floor: float = DENSITY_FLOOR) -> tuple[Array, Array]:
        """The same with e(-n) = -e(n), as in pw.x, for the negative densities that a finite grid leaves here and there.

        `variables` are overwritten.
        """
        spins = self._spins(len(variables))
        signs = np.sign(variables[:spins].sum(axis=0))
        variables[:spins] *= signs
        energy, slopes = (self._with_faded_gradients if self.noise_floor else self.evaluate)(variables, floor)
        energy *= signs
        slopes[spins:] *= signs
        return energy, slopes

    def response(self, variables: Array, change: Array) -> Array:
        """The first-order change of the derivatives when the variables change."""
        total = self._run(np.vstack([variables, change]), len(variables), DENSITY_FLOOR) if self.parts else 0 * change
        if self.from_libxc:  # some builds of it have no second derivatives
            scale = np.abs(variables) + 1e-100
            if len(variables) >= 5:
                scale[3] = np.sqrt(scale[2] * scale[4])
            step = _STEP / np.maximum((np.abs(change) / scale).max(axis=0), 1e-100)
            plus, minus = (self._ask_libxc(variables + sign * step * change, DENSITY_FLOOR / 2)[1:] for sign in (1, -1))
            total += (
                (plus - minus) / (2 * step) * (variables[: self._spins(len(variables))].sum(axis=0) > DENSITY_FLOOR)
            )
        return total

    def _ask_libxc(self, variables: Array, floor: float) -> Array:
        spins, results = self._spins(len(variables)), np.zeros((len(variables) + 1, variables.shape[1]))
        for first in range(0, variables.shape[1], 8 * CHUNK):
            points = first + np.flatnonzero(variables[:spins, first : first + 8 * CHUNK].sum(axis=0) > floor)
            inputs, outputs = variables.take(points, axis=1), np.zeros((len(results), len(points)))
            inputs[:spins] = np.maximum(inputs[:spins], inputs[:spins].sum(axis=0) * _LEAST_SHARE)
            if self.uses_kinetic:  # mixing may put τ below that of one orbital
                least = inputs[spins : 3 * spins - 1 : 2] / (8 * inputs[:spins])
                inputs[-spins:] = np.maximum(inputs[-spins:], least) + _KINETIC_FLOOR / spins
            for part in self.from_libxc:
                part.add(inputs, spins, outputs)
            results[:, points] = outputs
        return results

    def _run(self, inputs: Array, count: int, floor: float) -> Array:
        """Any rows beyond the `count` variables are their changes, and ask for those of the derivatives."""
        if (len(inputs), count, floor) not in self._programs:
            self._programs[len(inputs), count, floor] = self._program(autodiff.variables(len(inputs)), count, floor)
        return self._programs[len(inputs), count, floor](inputs)

    def _program(self, inputs: list[autodiff.Expression], count: int, floor: float) -> Program:
        spins, changes = self._spins(count), inputs[count:]
        total = sum(inputs[:spins])
        least = floor if spins == 1 else autodiff.maximum(total, floor) * _LEAST_SHARE
        densities = [autodiff.maximum(density, least) for density in inputs[:spins]]
        sigmas = inputs[spins:count]
        sigmas[::2] = [sigma + 1e-100 for sigma in sigmas[::2]]  # Becke's exchange takes the square root
        gas = Gas(tuple(densities), tuple(sigmas))
        energy = sum(part(gas) for part in self.parts)
        results = [energy, *autodiff.gradient(energy, densities + sigmas)]
        if changes:
            along = sum(slope * change for slope, change in zip(results[1:], changes, strict=True))
            results = autodiff.gradient(along, densities + sigmas)
        is_present = autodiff.less(floor, total)
        return Program(inputs, [result * is_present for result in results])


def with_relativistic_exchange(xc: Functional, light_speed: float, transverse: bool = True) -> Functional:
    added = lda.macdonald_vosko if transverse else lda.longitudinal
    return replace(xc, parts=(*xc.parts, partial(added, light_speed=light_speed)), _programs={})
