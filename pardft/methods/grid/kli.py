"""One local potential for an energy of the orbitals, from its actions u, for which δE = 2 Σ weight Re ⟨δψ|u⟩.

Krieger, Li and Iafrate (KLI), Phys. Rev. A 45, 101 (1992); and the step from there to the optimised effective potential
(OEP), with Sternheimer's equation in place of empty bands, after Kümmel and Perdew, Phys. Rev. B 68, 035103 (2003).
Functions in real space have a row for each spin.
"""

from collections.abc import Mapping

import numpy as np

from pardft.arrays import Array
from pardft.fields.field import Field
from pardft.linalg.matrices import project_out
from pardft.methods.grid.terms.term import Solved
from pardft.model.model import Model
from pardft.model.spin import sum_and_difference
from pardft.scf.occupations import fill
from pardft.solvers.anderson import Anderson
from pardft.solvers.conjugate_gradients import conjugate_gradients
from pardft.solvers.preconditioner import in_any_precision
from pardft.spaces.orbitals import Channel, Orbitals
from pardft.spaces.planewave.space import PlaneWaves
from pardft.timing import timed

Blocks = Mapping[Channel, Orbitals]

# 1/bohr³: below the first the orbitals' ratios are noise, and below the second the density hardly responds.
_THIN, _UNRESPONSIVE = 1e-6, 3e-4
_SETTLED, _MOST_ROUNDS, _ROUNDS_IN_A_FIELD = 1e-8, 30, 2  # for the constants; a self-consistent field goes on with them
_EXCITATION, _DEGENERATE, _REDUCTION = 0.2, 1e-5, 1e-10


def by_spin(field: Field, is_density: bool = True) -> Array:
    rows = sum_and_difference(field.coefficients) / (len(field.coefficients) if is_density else 1)
    return np.array([field.grid.to_real(row) for row in rows])


def as_potential(space: PlaneWaves, values: Array) -> Field:
    return Field(space.grid, sum_and_difference(np.array([space.grid.to_fourier(row) for row in values])) / len(values))


def _products(space: PlaneWaves, left: Blocks, right: Blocks, weights: Array) -> Array:
    """Σ weight Re left* right, as a difference of squares."""
    sums, differences = (
        {c: Orbitals(psi.basis, psi.coefficients + sign * right[c].coefficients) for c, psi in left.items()}
        for sign in (1, -1)
    )
    return by_spin(space.squares(sums, weights[None])[0] + -space.squares(differences, weights[None])[0]) / 4


def _applied(space: PlaneWaves, potential: Field, orbitals: Blocks) -> dict[Channel, Orbitals]:
    size = space.ranks.world.max(max((block.precision.itemsize for block in orbitals.values()), default=8))
    multiplier = space.multiplier(potential, np.dtype(f"c{size}"))
    return {channel: multiplier.times(channel.spin, block) for channel, block in orbitals.items()}


class Kli:
    """`orbitals` are the occupied ones. Far away, as for those weighted in `top`, the potential is the `tail`."""

    def __init__(
        self,
        space: PlaneWaves,
        orbitals: Blocks,
        actions: Blocks,
        weights: Array,
        density: Field,
        top: Array,
        tail: Array,
    ) -> None:
        self.space, self.orbitals, self.actions, self.weights = space, orbitals, actions, weights
        self.top = top / np.maximum(top.sum(axis=(1, 2), keepdims=True), 1e-300)
        self.density = np.maximum(by_spin(density), 0)
        self.slater = _products(space, orbitals, actions, weights) + _THIN * tail
        self.means = self._expectations(actions)

    def _expectations(self, images: Blocks) -> Array:
        values = {channel: psi.products(images[channel]) for channel, psi in self.orbitals.items()}
        return self.space.collect(values, self.weights.shape[2])

    def _constants(self, potential: Field) -> Array:
        return self._expectations(_applied(self.space, potential, self.orbitals)) - self.means

    def _of_the_top(self, constants: Array) -> Array:
        return np.sum(self.top * constants, axis=(1, 2), keepdims=True)

    def _with(self, constants: Array) -> Field:
        weights = self.weights * (constants - self._of_the_top(constants))
        added = by_spin(self.space.squares(self.orbitals, weights[None])[0])
        return self.space.symmetric(as_potential(self.space, (self.slater + added) / (self.density + _THIN)))

    @timed("local exchange")
    def potential(self, start: Field | None) -> Field:
        """The constants are iterated to the end, or a few times from those of a potential to `start` with."""
        constants, anderson = 0 * self.weights if start is None else self._constants(start), Anderson(10, 1e-12)
        for _ in range(_MOST_ROUNDS if start is None else _ROUNDS_IN_A_FIELD):
            change = self._constants(self._with(constants)) - constants
            change -= self._of_the_top(change)
            iterate = np.array([constants, change]).reshape(2, 1, -1)
            best = iterate + anderson.correction(iterate, np.sqrt(np.abs(self.weights)).ravel())
            constants = best.sum(axis=0).reshape(change.shape)
            if self.space.ranks.world.broadcast(np.abs(change[self.weights != 0]).max() < _SETTLED):
                break
        return self._with(constants)

    def _change(
        self, model: Model, solved: Solved, fermi_level: float, channel: Channel, mismatch: Orbitals
    ) -> Orbitals:
        """Of the occupied orbitals, if the actions took the potential's place."""
        assert solved.levels is not None
        known, count, levels = solved.orbitals[channel], len(mismatch), solved.levels[channel]
        hamiltonian, weights = solved.hamiltonian.at(known.basis, channel.spin), self.weights[channel]
        gaps, slopes = levels[:count] - levels[:, None], np.zeros(count)
        if model.smearing:
            rise = -model.smearing.slope((fermi_level - levels[:count]) / model.width) / model.width
            slopes = rise * model.spin.band_capacity * self.space.kpoints.weights[channel.k]
        ratios = np.where(
            np.abs(gaps) < _DEGENERATE, slopes, (weights[:count] - weights[:, None]) / np.where(gaps, gaps, 1)
        )
        shares = weights[:count] / (weights[:count] ** 2 + weights[:, None] ** 2 + 1e-300)
        within, goal = known.combine(-known.inner(mismatch) * ratios * shares), list[float]()

        def shifted(directions: Orbitals, bands: Array) -> Orbitals:
            project_out(known, known, directions)
            project_out(known, known, image := hamiltonian.times(directions, levels[bands]))
            return image

        def unconverged(errors: Array, *_: Orbitals) -> Array:
            goal[:] = goal or [_REDUCTION * errors.max() + 1e-18]
            return errors > goal[0]

        project_out(known, known, mismatch)
        beyond = Orbitals.zeros(known.basis, count, known.precision)
        conjugate_gradients(
            shifted, in_any_precision(hamiltonian.preconditioner(known[:count])), unconverged, beyond, mismatch, 60
        )
        within.add(beyond)
        return within

    @timed("local exchange")
    def optimized(self, model: Model, solved: Solved, given: Field, approximate: Field) -> Field:
        """The OEP's next estimate after the `given` one. Where the density is thin it is KLI's, the `approximate`."""
        assert solved.levels is not None
        fermi_levels = fill(model, solved.levels, self.space.kpoints.weights).fermi_levels
        space, grid, mismatches = self.space, self.space.grid, _applied(self.space, given, self.orbitals)
        for channel, block in mismatches.items():
            block.add(self.actions[channel], -np.ones(len(block)))
        changes = {
            c: self._change(model, solved, fermi_levels[c.spin], c, block) if len(block) else block
            for c, block in mismatches.items()
        }
        roots = np.sqrt(self.density + _UNRESPONSIVE)
        excess = 2 * _products(space, self.orbitals, changes, self.weights) / roots
        # The inverse response of one orbital is (T + V - ε) / 2 between roots of the density.
        steps = (
            np.array([grid.to_real(grid.to_fourier(row) * (grid.norms**2 / 4 + _EXCITATION)) for row in excess]) / roots
        )
        beyond = as_potential(space, (by_spin(given + -approximate, False) - steps) * self.density / roots**2)
        resolved = 1 / (1 + (grid.norms**2 / space.cutoff) ** 4)
        total = approximate + Field(grid, beyond.coefficients * resolved)
        offsets = self._of_the_top(self._constants(total))[..., None]
        return space.symmetric(total + -as_potential(space, offsets * self.density / (self.density + _THIN)))
