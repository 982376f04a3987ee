"""Density-functional perturbation theory (DFPT): the self-consistent response at one wave vector.

Baroni, de Gironcoli, Dal Corso and Giannozzi, Rev. Mod. Phys. 73, 515 (2001).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pardft.arrays import Array
from pardft.crystal.kpoints import irreducible
from pardft.errors import PardftError
from pardft.fields.waves import Waves
from pardft.linalg.vectors import SINGLE
from pardft.methods.grid.terms.term import IonicTerm
from pardft.model.spin import sum_and_difference
from pardft.parallel.stop import StopRequest
from pardft.response.ground import Ground
from pardft.response.mixing import ResponseMixer
from pardft.response.patterns import SmallGroup
from pardft.response.sternheimer import Sternheimer
from pardft.spaces.planewave.orbitals import Orbitals
from pardft.spaces.planewave.space import deal_channels
from pardft.states.velocity import velocities
from pardft.timing import timed

# The error of the orbitals over that of the density. The mixer takes any more for a part of the response, and stalls.
_ACCURACY_SHARE = 2e-5
_FIRST_REDUCTION = 1e-6  # of the orbitals' error, while that of the density is unknown
_UNSCREENED_ERROR = 1e-2  # stands in for that error where the first answer is a result of its own
_POSITION_ACCURACY = 1e-9  # of r ψ, which enters ε∞ linearly
_LEAST_ERROR = 300  # tolerances; solving as for a smaller error than that gains nothing
_TRUSTED_ERROR = 1e4  # tolerances; orbitals that were solved for a larger error may only seem converged


@dataclass(frozen=True, eq=False)
class Step:
    """Where the response to a batch of perturbations stands."""

    densities: Array  # (perturbations, components, waves), the input of the next iteration
    iteration: int = 0
    error: float = np.inf
    # Once converged: the second derivatives (perturbations, 3N + 3) of the energy by each of them and each amplitude.
    derivatives: Array | None = None
    unscreened: Array | None = None  # of a field, the same without local fields (3, 3)


class Response:
    """Perturbations are rows of amplitudes, as in `patterns.py`. They are all displacements, or all fields."""

    @timed("set-up")
    def __init__(self, ground: Ground, q: Array, is_field: bool) -> None:
        self.ground, self.space, self.model, self.is_field = ground, ground.space, ground.model, is_field
        self.waves = Waves(self.space.grid, q)
        self.smooth, self.in_smooth = self.waves.part_on(self.space.smooth)
        self.group = SmallGroup(self.waves, self.space.symmetry)
        self.kpoints = irreducible(ground.all_kpoints, self.group.on_k)
        terms = [term for term in ground.problem.terms if not (is_field and isinstance(term, IonicTerm))]
        self.terms = [term.linearized(self.waves, ground.electrons) for term in terms]
        self.equations = self._equations()

    def _equations(self) -> list[Sternheimer]:
        """For those of this pool's channels that have electrons."""
        ground, ranks, spin, q = self.ground, self.space.ranks, self.model.spin, self.waves.q
        channels = deal_channels(len(self.kpoints), spin.channels, ranks.layout.k, ranks.pool_index)
        shifts = (0, 1) if q.any() else (0,)
        found = ground.at({(c, n): (c.spin, self.kpoints.points[c.k] + n * q) for c in channels for n in shifts})
        weights = spin.band_capacity * self.kpoints.weights
        return [
            Sternheimer(ground, c.spin, weights[c.k], at_k=found[c, 0], at_kq=found[c, shifts[-1]])
            for c in channels
            if ground.responding(c.spin, found[c, 0][1])
        ]

    def start(self, patterns: Array) -> Step:
        """The atoms take their own densities along."""
        densities = np.zeros((len(patterns), self.model.spin.density_components, len(self.waves)), complex)
        atoms = self.ground.problem.system.atoms.displaced(self.waves)
        densities[:, 0] = [atoms.field(pattern[:-3].reshape(-1, 3)) for pattern in patterns]
        return Step(densities)

    def _mixer(self) -> ResponseMixer:
        volume, states = self.model.structure.volume, 0 if self.ground.insulating else self.ground.ldos.integrals()[0]
        return ResponseMixer(
            self.waves, self.model.spin.density_components, states / volume, self.model.electrons / volume
        )

    def iterate(self, patterns: Array, step: Step, tolerance: float, stop: StopRequest | None = None) -> Iterator[Step]:
        """Yield each step, until the error is within the tolerance or a stop is requested."""
        displacements = patterns[:, :-3].reshape(len(patterns), -1, 3)
        mixing, mixer = self.group.mixing(patterns), self._mixer()
        positions = self.space.ranks.k.together(lambda: [self._bare(each, displacements) for each in self.equations])
        applied = np.zeros_like(step.densities)
        while True:
            potentials = np.array([self._potential(*each) for each in zip(step.densities, displacements, strict=True)])
            is_unscreened = self.is_field and not step.iteration
            solved_for = _UNSCREENED_ERROR if is_unscreened else max(step.error, _LEAST_ERROR * tolerance)
            outputs = self._densities(potentials - applied, solved_for, stop)
            if outputs is None:
                return
            applied = potentials
            outputs, fermi_shifts = self._keep_electrons(self.group.complete_fields(mixing, outputs))
            if is_unscreened:
                step = replace(step, unscreened=self._from_orbitals(patterns, mixing, positions)[:, -3:].real)
            step = replace(step, iteration=step.iteration + 1, error=mixer.error(outputs - step.densities))
            if not np.isfinite(step.error):
                raise PardftError("the response is no longer finite; check the structure and the k-points")
            if step.error < tolerance and solved_for < _TRUSTED_ERROR * tolerance:
                break
            step = replace(step, densities=mixer.mix(step.densities, outputs))
            yield step

        if fermi_shifts is not None:
            for equation in self.equations:
                equation.shift_fermi_level(fermi_shifts[:, equation.spin])
        derivatives = self._from_orbitals(patterns, mixing, positions)
        for row, density, moves in zip(derivatives, outputs, displacements, strict=True):
            for term in self.terms:
                if term.gradient:
                    row[:-3] += term.gradient(density, moves).ravel()
        yield replace(step, derivatives=derivatives)

    def _bare(self, equation: Sternheimer, displacements: Array) -> Orbitals | None:
        """Apply the part of the perturbations that is no local potential. For fields, return it: Q r ψ."""
        equation.reset(len(displacements))
        if not self.is_field:
            for term in self.terms:
                if term.displaced:
                    equation.perturb(term.displaced(equation.orbitals, equation.basis, displacements))
            return None
        # (H - ε) Q r ψ = Q [H, r] ψ
        slopes = velocities(self.ground.spectrum.hamiltonian, equation.orbitals, equation.spin)
        equation.perturb(Orbitals.joined(list(slopes)).astype(SINGLE))
        equation.solve(_POSITION_ACCURACY)
        positions = equation.changes.times(np.array(1j))
        equation.reset(3)
        equation.perturb(positions.copy())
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
        grid, ranks, smooth = self.space.smooth, self.space.ranks, self.smooth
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
                    equation.solve(_ACCURACY_SHARE * error / self.model.electrons)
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
        spins, ldos = self.model.spin.channels, self.ground.ldos
        states = sum_and_difference(ldos.integrals())
        gained = sum_and_difference(self.waves.integrals(densities).T).T
        if self.model.total_moment is None:  # the spins share their Fermi level
            states = np.full(spins, states.sum())
            gained = np.repeat(gained.sum(axis=1, keepdims=True), spins, axis=1)
        shifts = -gained / np.where(np.abs(states) > 1e-9, states, np.inf)
        local = sum_and_difference(np.hstack([ldos.coefficients, ldos.coefficients.conj()])) / spins
        return densities + sum_and_difference(shifts.T[:, :, None] * local[:, None]).swapaxes(0, 1), shifts

    @timed("forces and stress")
    def _from_orbitals(self, patterns: Array, mixing: list[Array], positions: list[Orbitals | None]) -> Array:
        """The part of the second derivatives that the density does not give: of the projectors, and of a field."""
        total = np.zeros(patterns.shape, complex)
        for equation, position in zip(self.equations, positions, strict=True):
            for term in self.terms:
                if term.orbital_gradient:
                    gradient = term.orbital_gradient(equation.orbitals, equation.changes)
                    total[:, :-3] += equation.weight * gradient.reshape(len(total), -1)
            if position is not None:
                products = position.inner(equation.changes).reshape(3, len(equation.orbitals), len(total), -1)
                total[:, -3:] += 2 * equation.weight * np.einsum("anpn->pa", products)
        return self.group.complete_vectors(mixing, self.space.ranks.k.sum(total))
