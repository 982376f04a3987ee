"""The self-consistent response at one wave vector."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pardft.arrays import Array
from pardft.crystal.kpoints import irreducible
from pardft.errors import PardftError
from pardft.parallel.stop import StopRequest
from pardft.planewave.field import sum_and_difference
from pardft.planewave.orbitals import SINGLE, Orbitals
from pardft.planewave.waves import Waves
from pardft.response.ground import Ground
from pardft.response.mixing import LinearMixer
from pardft.response.patterns import SmallGroup
from pardft.response.sternheimer import Sternheimer
from pardft.response.velocity import velocities
from pardft.scf.problem import deal_channels
from pardft.timing import timed

# The error of the orbitals over that of the density. The mixer takes any more for a part of the response, and stalls.
_ACCURACY_SHARE = 2e-5
_FIRST_REDUCTION = 1e-6
_UNSCREENED_ERROR = 1e-2
_POSITION_ACCURACY = 1e-9


@dataclass(frozen=True, eq=False)
class Step:
    """Where the response to a batch of perturbations stands."""

    densities: Array  # (perturbations, components, waves), the input of the next iteration
    iteration: int = 0
    error: float = np.inf
    # Once converged, the second derivatives of the energy by each perturbation and each amplitude (perturbations, 3N +
    # 3).
    derivatives: Array | None = None
    unscreened: Array | None = None  # of a field, the same without local fields (3, 3)


class Response:
    """Perturbations are rows of amplitudes, as in `patterns.py`.

    Those of a batch are all displacements, or all fields.
    """

    @timed("set-up")
    def __init__(self, ground: Ground, q: Array) -> None:
        self.ground, self.problem = ground, ground.problem
        problem, ranks, spins = ground.problem, ground.problem.ranks, ground.problem.model.spins
        self.waves = Waves(problem.grid, q)
        self.smooth, self.in_smooth = self.waves.part_on(problem.smooth)
        self.group = SmallGroup(self.waves, problem.discretization.symmetry)
        self.kpoints = irreducible(ground.whole_zone, self.group.on_k)
        self.terms = [found for term in problem.terms if (found := term.linearized(self.waves, ground.electrons))]
        self.channels = deal_channels(len(self.kpoints), spins, ranks.layout.k, ranks.pool_index)
        self.equations: list[Sternheimer] = []

    def load_orbitals(self) -> None:
        points, spins, shifts = self.kpoints.points, self.problem.model.spins, (0, 1) if self.waves.q.any() else (0,)
        found = self.ground.at(
            {(c, n): (c.spin, points[c.k] + n * self.waves.q) for c in self.channels for n in shifts}
        )
        self.equations = [
            Sternheimer(self.ground, c.spin, 2 / spins * self.kpoints.weights[c.k], found[c, 0], found[c, shifts[-1]])
            for c in self.channels
            if self.ground.responding(c.spin, found[c, 0][1])
        ]

    def start(self, patterns: Array) -> Step:
        """The atoms take their own densities along."""
        densities = np.zeros((len(patterns), self.problem.model.spins, len(self.waves)), complex)
        atoms = self.problem.atoms.displaced(self.waves)
        densities[:, 0] = [atoms.field(pattern[:-3].reshape(-1, 3)) for pattern in patterns]
        return Step(densities)

    def iterate(self, patterns: Array, step: Step, tolerance: float, stop: StopRequest | None = None) -> Iterator[Step]:
        """Yield each step, until the error is within the tolerance or a stop is requested."""
        problem, ground, is_field = self.problem, self.ground, bool(patterns[:, -3:].any())
        displacements, mixing = patterns[:, :-3].reshape(len(patterns), -1, 3), self.group.mixing(patterns)
        volume, states = problem.model.structure.volume, 0 if ground.insulating else ground.fermi_density.integrals()[0]
        mixer = LinearMixer(self.waves, problem.model.spins, states / volume, problem.model.electrons / volume)
        positions = problem.ranks.k.together(
            lambda: [self._bare(each, displacements, is_field) for each in self.equations]
        )
        applied = np.zeros_like(step.densities)
        while True:
            potentials = np.array([self._potential(*each) for each in zip(step.densities, displacements, strict=True)])
            # The first answer to a field, without local fields, is a result of its own.
            error = _UNSCREENED_ERROR if is_field and not step.iteration else max(step.error, 300 * tolerance)
            if (outputs := self._densities(potentials - applied, error, stop)) is None:
                return
            outputs, shifts = self._keep_electrons(self.group.complete_fields(mixing, outputs))
            if is_field and not step.iteration:
                step = replace(step, unscreened=self._from_orbitals(patterns, mixing, positions)[:, -3:].real)
            applied, solved_for, error = potentials, error, mixer.error(outputs - step.densities)
            if not np.isfinite(error):
                raise PardftError("the response is no longer finite; check the structure and the k-points")
            step = replace(step, iteration=step.iteration + 1, error=error)
            if error < tolerance and solved_for < 1e4 * tolerance:
                break
            yield (step := replace(step, densities=mixer.mix(step.densities, outputs)))

        for equation in self.equations if shifts is not None else ():
            equation.shift_fermi_level(shifts[:, equation.spin])  # type: ignore[index]
        derivatives = self._from_orbitals(patterns, mixing, positions)
        for row, density, moves in zip(derivatives, outputs, displacements, strict=True):
            row[:-3] += sum(term.gradient(density, moves) for term in self.terms if term.gradient).ravel()  # type: ignore[union-attr]
        yield replace(step, derivatives=derivatives)

    def _bare(self, equation: Sternheimer, displacements: Array, is_field: bool) -> Orbitals | None:
        """Apply the part of the perturbations that is no local potential. For fields, return it: Q r ψ."""
        equation.reset(len(displacements))
        if not is_field:
            equation.perturb(self.problem.projectors.displaced(equation.orbitals, equation.basis, displacements))
            return None
        slopes = velocities(self.ground.spectrum.hamiltonian, equation.orbitals, equation.spin)
        equation.perturb(
            Orbitals(equation.basis, np.concatenate([part.coefficients for part in slopes]).astype(SINGLE))
        )
        equation.solve(_POSITION_ACCURACY)
        positions = equation.changes.times(np.array(1j))
        equation.reset(3)
        equation.perturb(positions.times(np.array(1)))
        return positions

    @timed("response potentials")
    def _potential(self, density: Array, displacements: Array) -> Array:
        total = np.zeros_like(density)
        for part in (term.potential(density, displacements) for term in self.terms if term.potential):
            total[: len(part)] += part
        return total

    @timed("response densities")
    def _densities(self, potentials: Array, error: float, stop: StopRequest | None) -> Array | None:
        """Add these potentials to the perturbations, and sum the changes of the density over the k-points."""
        grid, ranks, smooth = self.problem.smooth, self.problem.ranks, self.smooth
        by_spin = sum_and_difference(potentials.swapaxes(0, 1))[..., self.in_smooth] / np.prod(grid.shape)
        slabs = np.array(
            [[grid.to_slab(smooth.to_real(row).astype(SINGLE)).ravel() for row in rows] for rows in by_spin]
        )
        sums = np.zeros(slabs.shape, complex)

        def solve_all() -> None:
            for equation in self.equations:
                if stop and stop.agreed(ranks.pool):
                    break
                points = equation.orbitals.basis.transform.to_points(equation.orbitals.coefficients)
                equation.perturb(equation.times_potentials(points, slabs[equation.spin]))
                if np.isfinite(error):
                    equation.solve(_ACCURACY_SHARE * error / self.problem.model.electrons)
                else:
                    equation.solve(0.0, _FIRST_REDUCTION)
                equation.add_densities(points, sums[equation.spin])

        ranks.k.together(solve_all)
        if stop and stop.agreed(ranks.world):
            return None
        densities = np.zeros((*sums.shape[:2], len(self.waves)), complex)
        for index in np.ndindex(sums.shape[:2]):
            slab = sums[index].reshape(grid.slab_planes[ranks.g.rank], *grid.local_shape[1:])
            densities[index][self.in_smooth] = smooth.to_fourier(grid.sum_slabs(slab))
        return sum_and_difference(densities).swapaxes(0, 1)

    def _keep_electrons(self, densities: Array) -> tuple[Array, Array | None]:
        """At q = 0 the Fermi level of a metal shifts. Return the densities with that, and the shift of each spin."""
        if self.ground.insulating or self.waves.q.any():
            return densities, None
        spins, fermi = densities.shape[1], self.ground.fermi_density
        states, gained = sum_and_difference(fermi.integrals()), sum_and_difference(self.waves.integrals(densities).T).T
        if self.problem.model.total_moment is None:
            states, gained = np.full(spins, states.sum()), np.repeat(gained.sum(axis=1, keepdims=True), spins, axis=1)
        shifts = -gained / np.where(np.abs(states) > 1e-9, states, np.inf)
        local = sum_and_difference(np.hstack([fermi.coefficients, fermi.coefficients.conj()])) / spins
        return densities + sum_and_difference(shifts.T[:, :, None] * local[:, None]).swapaxes(0, 1), shifts

    @timed("forces and stress")
    def _from_orbitals(self, patterns: Array, mixing: list[Array], positions: list[Orbitals | None]) -> Array:
        """The part of the second derivatives that the density does not give: of the projectors, and of a field."""
        total = np.zeros(patterns.shape, complex)
        for equation, position in zip(self.equations, positions, strict=True):
            gradient = self.problem.projectors.gradient(equation.orbitals, equation.changes)
            total[:, :-3] += equation.weight * gradient.reshape(len(total), -1)
            if position is not None:
                products = position.overlap(equation.changes).reshape(3, len(equation.orbitals), len(total), -1)
                total[:, -3:] += 2 * equation.weight * np.einsum("anpn->pa", products)
        return self.group.complete_vectors(mixing, self.problem.ranks.k.sum(total))
