"""Electron-hole pairs without a sum over empty states: a pair vector has one function for each occupied orbital.

Those are orthogonal to all occupied orbitals. Hutter, J. Chem. Phys. 118, 3928 (2003).
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pardft.arrays import Array
from pardft.errors import NotConverged
from pardft.fields.density import Density
from pardft.fields.field import Field
from pardft.linalg.matrices import project_out
from pardft.linalg.vectors import DOUBLE, SINGLE, Vectors
from pardft.methods.grid.guess import atomic_orbitals
from pardft.methods.grid.hamiltonian import BlochHamiltonian, Hamiltonian
from pardft.methods.grid.real_hamiltonian import lowest_states
from pardft.methods.grid.solution import Solution
from pardft.solvers.conjugate_gradients import conjugate_gradients
from pardft.spaces.orbitals import Blocks, Channel, Orbitals
from pardft.states.spectrum import with_spare_bands
from pardft.timing import timed

_MOST_ATTEMPTS = 30
_SPARE_ACCURACY = 1e-3  # hartree
_LEAST_DENOMINATOR = 0.015  # hartree; with less, a step would only give back the vector that it is to improve
_INNER_STEPS, _INNER_SHARE = 6, 2e-3  # of a refined step, and the error of a band that it may leave


class Guide(NamedTuple):
    """The occupied orbitals of a channel and some empty ones, with their levels in a semilocal Hamiltonian."""

    hamiltonian: BlochHamiltonian
    orbitals: Orbitals
    duals: Orbitals  # S times them
    levels: Array


class Pairs:
    """The space of pair vectors, which are real and spread over all ranks. All methods are collective.

    The few `empty` orbitals only start and precondition the solver, and name the transitions. With a hybrid they are
    those of its parent GGA, whose gap is near that of the pairs.
    """

    real = True

    def __init__(self, solution: Solution, empty: int, accuracy: float) -> None:
        self.problem, self.density, self.comm = solution.problem, solution.state.density, solution.world
        self.space, self.empty = solution.problem.space, empty
        self.counts = solution.filling.filled_counts  # occupied, of each spin
        self.capacity, self.levels = self.space.spin.band_capacity, solution.levels[:, 0]
        self.holes = {
            channel: block[: self.counts[channel.spin]].astype(SINGLE)
            for channel, block in solution.orbitals.items()
            if self.counts[channel.spin]
        }
        semilocal = self.problem.semilocal() if self.problem.model.functional.is_hybrid else self.problem
        guiding = Hamiltonian(self.space, semilocal.terms, self.density, SINGLE, with_rough_grid=True)
        self.guides = {c: self._guide(guiding, c, solution.orbitals[c], accuracy) for c in self.holes}
        self.differences = self.collect(
            {c: g.levels[-empty:] - g.levels[:-empty, None] for c, g in self.guides.items()}, (empty,)
        )

    def __len__(self) -> int:
        return sum(block.coefficients.size for block in self.holes.values())

    def collect(self, tables: Mapping[Channel, Array], shape: tuple[int, ...]) -> Array:
        """Every pool's tables (its occupied orbitals, *shape) as one (spins, most occupied orbitals, *shape)."""
        total = np.zeros((len(self.counts), self.counts.max(), *shape))
        for channel, table in tables.items() if self.space.ranks.pool.is_root else ():
            total[channel.spin, : len(table)] = table
        return self.comm.sum(total)

    @timed("empty orbitals")
    def _guide(self, hamiltonian: Hamiltonian, channel: Channel, known: Orbitals, accuracy: float) -> Guide:
        holes, basis = self.holes[channel], known.basis
        exact, wanted = hamiltonian.at(basis, channel.spin), len(holes) + self.empty
        tolerances = np.where(np.arange(with_spare_bands(wanted)) < wanted, accuracy, _SPARE_ACCURACY)
        orbitals = atomic_orbitals(basis, self.problem.system.species, len(tolerances))
        if not self.problem.model.functional.is_hybrid:
            orbitals = Orbitals.joined([known.astype(SINGLE), orbitals[len(holes) :]])
        for _ in range(_MOST_ATTEMPTS):
            orbitals, _, errors = lowest_states(exact, orbitals, tolerances, None)
            if (errors <= tolerances)[:wanted].all():
                break
        else:
            raise NotConverged("the empty orbitals did not converge; ask for fewer excitations")
        empty = orbitals[len(holes) : wanted].copy()
        project_out(holes, exact.overlap(holes), empty)
        empty = self.problem.system.orthonormalized(empty).astype(SINGLE)
        matrix = empty.inner(exact.times(empty)).astype(float)
        orbitals = Orbitals.joined([holes, empty.combine(basis.comm.decide(lambda: np.linalg.eigh(matrix)[1]))])
        levels = orbitals.products(exact.times(orbitals)).astype(float)
        rough = hamiltonian.at(basis, channel.spin, roughness=1.0).for_corrections()
        return Guide(rough, orbitals, exact.overlap(orbitals), levels)

    def split(self, vectors: Vectors) -> Blocks:
        """The functions go by vector, and then by occupied orbital."""
        blocks, first = {}, 0
        for channel, holes in self.holes.items():
            rows = vectors.coefficients[:, first : (first := first + holes.coefficients.size)]
            rows = np.ascontiguousarray(rows).reshape(len(vectors) * len(holes), len(holes.basis))
            blocks[channel] = Orbitals(holes.basis, rows)
        return blocks

    def joined(self, blocks: Blocks, count: int) -> Vectors:
        """The reverse of `split`, for so many vectors."""
        rows = [blocks[c].coefficients.reshape(count, holes.coefficients.size) for c, holes in self.holes.items()]
        return Vectors(self, rows[0] if len(rows) == 1 else np.hstack([np.zeros((count, 0), SINGLE), *rows]))

    def of_amplitudes(self, amplitudes: Array) -> Vectors:
        """From those (vectors, spins, occupied, empty) of the transitions."""
        blocks = {}
        for channel, guide in self.guides.items():
            own = amplitudes[:, channel.spin, : self.counts[channel.spin]]
            blocks[channel] = guide.orbitals[-self.empty :].combine(own.reshape(-1, self.empty).T)
        return self.joined(blocks, len(amplitudes))

    def weights(self, sums: Vectors, differences: Vectors) -> Array:
        """X² - Y² (vectors, spins, occupied, empty + 1) of each transition; the last stands for all higher orbitals."""
        tables, others = {}, self.split(differences)
        for channel, p in self.split(sums).items():
            guide, q = self.guides[channel], others[channel]
            known = guide.duals[-self.empty :].inner(p) * guide.duals[-self.empty :].inner(q)
            rest = p.products(guide.hamiltonian.overlap(q)) - known.sum(axis=0)
            tables[channel] = np.vstack([known, rest]).reshape(self.empty + 1, len(sums), -1).T
        return np.moveaxis(self.collect(tables, (len(sums), self.empty + 1)), 2, 0)

    def overlap(self, vectors: Vectors) -> Vectors:
        if not self.problem.model.is_augmented:
            return vectors
        blocks = {c: self.guides[c].hamiltonian.overlap(block) for c, block in self.split(vectors).items()}
        return self.joined(blocks, len(vectors))

    def _band_weights(self, *factors: float) -> Array:
        """For blocks that have a set of functions for each factor."""
        weights = np.zeros((1, len(self.counts), 1, len(factors) * self.counts.max()))
        for spin, count in enumerate(self.counts):
            weights[0, spin, 0, : len(factors) * count] = np.repeat(factors, count)
        return weights

    def transition_density(self, vector: Vectors) -> Density:
        """2 Σ f ψ x of one vector, as the difference of two squares, so that it is augmented like any density."""
        blocks = {}
        for channel, x in self.split(vector).items():
            holes = self.holes[channel].coefficients
            blocks[channel] = Orbitals(x.basis, np.concatenate([holes + x.coefficients, holes - x.coefficients]))
        return self.problem.densities(blocks, self._band_weights(self.capacity / 2, -self.capacity / 2))[0]

    def electron_density(self, vector: Vectors) -> Field:
        """Σ x² of one vector, without augmentation."""
        return self.space.squares(self.split(vector), self._band_weights(1))[0]

    @timed("preconditioning")
    def steps(self, residuals: Vectors, frequencies: Array, refined: bool) -> Vectors:
        """Like (H - ε - ω)⁻¹: exact among the empty orbitals, and by a few conjugate gradients beyond them."""
        if not len(residuals):
            return residuals
        blocks = {}
        for channel, block in self.split(residuals.normalized() if refined else residuals).items():
            guide, count = self.guides[channel], len(self.holes[channel])
            shifts = np.add.outer(frequencies, guide.levels[:count]).ravel()
            denominators = np.maximum(guide.levels[count:, None] - shifts, _LEAST_DENOMINATOR)
            beyond = _solved_beyond(guide, block, shifts) if refined else _preconditioned(guide, block.copy())[0]
            empty = guide.orbitals[count:]
            blocks[channel] = empty.combine(empty.inner(block) / denominators, beyond, add=True)
        return self.joined(blocks, len(residuals))

    def kept(self, vectors: Vectors) -> Blocks:
        """For a checkpoint: the occupied orbitals, whose signs and mixtures a restart may change, and the vectors."""
        return {channel: Orbitals.joined([self.holes[channel], x]) for channel, x in self.split(vectors).items()}

    def restored(self, kept: Blocks) -> Vectors:
        """The reverse of `kept`."""
        blocks = {}
        count = self.comm.max(max((len(kept[c]) // len(own) - 1 for c, own in self.holes.items()), default=0))
        for channel, holes in self.holes.items():
            stored = Orbitals(holes.basis, kept[channel].coefficients).astype(SINGLE)
            duals = self.guides[channel].duals[: len(holes)]
            turn = stored[: len(holes)].astype(DOUBLE).inner(duals.astype(DOUBLE))
            blocks[channel] = stored[len(holes) :].combine(np.kron(np.eye(count), turn))
            project_out(holes, duals, blocks[channel])
        return self.joined(blocks, count)


def _preconditioned(guide: Guide, residuals: Orbitals) -> tuple[Orbitals, Array]:
    """K r beyond the guide's orbitals, in place of r; and ⟨r|K|r⟩."""
    project_out(guide.duals, guide.orbitals, residuals)
    errors = residuals.basis.preconditioner(np.zeros(len(residuals)))(residuals, np.arange(len(residuals)))
    project_out(guide.orbitals, guide.duals, residuals)
    return residuals, errors


def _solved_beyond(guide: Guide, residuals: Orbitals, shifts: Array) -> Orbitals:
    """Roughly (H - shift S)⁻¹ r beyond the guide's orbitals, where shifts below their levels keep that positive."""
    shifts, calls = np.minimum(shifts, guide.levels[-1] - _LEAST_DENOMINATOR), iter(range(_INNER_STEPS + 1))
    solutions = Orbitals.zeros(residuals.basis, len(residuals), SINGLE)

    def unconverged(errors: Array, *_: Orbitals) -> Array:
        step = next(calls)
        return (errors > (_INNER_SHARE * first_errors[0] if step else 1e-12)) & (step < _INNER_STEPS)

    def precondition(block: Orbitals, _: Array) -> Array:
        errors = _preconditioned(guide, block)[1]
        first_errors.append(errors.max())
        return errors

    first_errors: list[float] = []
    conjugate_gradients(
        lambda x, which: guide.hamiltonian.times(x, shifts[which]),
        precondition,
        unconverged,
        solutions,
        residuals.copy(),
        _INNER_STEPS + 1,
    )
    return solutions
