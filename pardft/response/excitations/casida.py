"""Casida's equation for pair vectors x. Casida, in Recent Advances in Density Functional Methods I, 155 (1995).

(A ± B) x_i = (H - ε_i S) x_i + δH± ψ_i, without the parts along occupied orbitals. δH± is the change of H with the
density matrix Σ |x_j⟩⟨ψ_j| ± |ψ_j⟩⟨x_j|. Only exact exchange feels the second, which has no density.
"""

import numpy as np

from pardft.arrays import Array
from pardft.fields.density import Potential
from pardft.fields.field import Field
from pardft.linalg.matrices import project_out
from pardft.linalg.vectors import SINGLE, Vectors
from pardft.maths.degeneracy import degenerate_sets
from pardft.methods.grid.hamiltonian import Hamiltonian
from pardft.methods.grid.terms.exchange import ExactExchange
from pardft.methods.grid.terms.term import Kernel
from pardft.response.excitations.pairs import Pairs
from pardft.response.excitations.pgg import PggKernel
from pardft.solvers.paired import PairedProblem, Roots, small_roots
from pardft.spaces.orbitals import Blocks, Channel, Orbitals
from pardft.timing import timed

_SAME_LEVEL = 4e-4  # hartree; a box splits degenerate levels by less
_ADMIXTURE = 0.1  # of all other transitions in a guess, so that no symmetry is missing


class Casida(PairedProblem):
    """For singlets or `triplets` of a closed shell, or for the states of an open one that keep its moment."""

    def __init__(self, pairs: Pairs, triplets: bool, tamm_dancoff: bool, pgg: bool = False) -> None:
        self.pairs, self.is_hermitian, problem = pairs, tamm_dancoff, pairs.problem
        self.exchange = problem.find(ExactExchange)
        semilocal = [term for term in problem.terms if term is not self.exchange]
        hamiltonian = Hamiltonian(pairs.space, semilocal, pairs.density, SINGLE)
        self.hamiltonians = {c: hamiltonian.at(holes.basis, c.spin) for c, holes in pairs.holes.items()}
        self.kernels: list[Kernel]
        if pgg:
            coulomb = [k for term in semilocal if term.is_electrostatic and (k := term.kernel(pairs.density, False))]
            self.kernels = [PggKernel(pairs, coulomb), *([] if triplets else coulomb)]
        else:
            self.kernels = [kernel for term in semilocal if (kernel := term.kernel(pairs.density, triplets))]

    def overlap(self, x: Vectors) -> Vectors:
        return self.pairs.overlap(x)

    def steps(self, residuals: Vectors, frequencies: Array, refined: bool) -> Vectors:
        return self.pairs.steps(residuals, frequencies, refined)

    @timed("kernels")
    def _add_coupling(self, vector: Vectors, results: Blocks, share: float) -> None:
        """A share of δH ψ, for the density of one vector."""
        pairs, space = self.pairs, self.pairs.space
        change = pairs.transition_density(vector.times(np.full(1, share)))
        potential = sum((k(change) for k in self.kernels), Potential(Field.zero(space.grid, space.spin.channels)))
        local = space.multiplier(potential.field, SINGLE)
        operators = [operator for term in pairs.problem.terms if (operator := term.changed(potential))]
        for channel, holes in pairs.holes.items():
            results[channel].add(local.times(channel.spin, holes))
            for operator in operators:
                operator(holes.basis, channel.spin)(holes, results[channel])

    def _add_exchange(self, channel: Channel, x: Orbitals, of_a: Orbitals) -> Orbitals:
        """Add the parts of A x, and return that of B x."""
        assert self.exchange is not None
        fock, holes = self.exchange.fock, self.pairs.holes[channel]
        of_b = Orbitals.zeros(x.basis, len(x), SINGLE)
        of_a.add(fock.between(holes, holes, x))
        for first in range(0, len(x), len(holes)):
            one = slice(first, first + len(holes))
            of_a[one].add(fock.between(holes, x[one], holes))
            if not self.is_hermitian:
                of_b[one] = fock.between(x[one], holes, holes)
        return of_b

    def apply(self, x: Vectors) -> tuple[Vectors, Vectors]:
        pairs, plus, minus = self.pairs, {}, {}
        for channel, block in pairs.split(x).items():
            levels = np.tile(pairs.levels[channel.spin, : pairs.counts[channel.spin]], len(x))
            plus[channel] = self.hamiltonians[channel].times(block, levels)
            of_b = self._add_exchange(channel, block, plus[channel]) if self.exchange else None
            minus[channel] = plus[channel].copy()
            if of_b is not None:
                plus[channel].add(of_b)
                minus[channel].add(of_b, -np.ones(len(block)))
        for number in range(len(x) if self.kernels else 0):
            own = {c: plus[c][number * len(holes) : (number + 1) * len(holes)] for c, holes in pairs.holes.items()}
            self._add_coupling(x[number : number + 1], own, 0.5 if self.is_hermitian else 1.0)
        for channel, holes in pairs.holes.items():
            for block in plus[channel], minus[channel]:
                project_out(pairs.guides[channel].duals[: len(holes)], holes, block)
        return pairs.joined(plus, len(x)), pairs.joined(minus, len(x))


def _lowest_first(pairs: Pairs) -> list[tuple[int, ...]]:
    """The transitions (spin, occupied, empty)."""
    every = [index for index in np.ndindex(pairs.differences.shape) if index[1] < pairs.counts[index[0]]]
    return sorted(every, key=lambda index: pairs.differences[index])


def first_guess(pairs: Pairs, count: int) -> Vectors:
    """The lowest transitions."""
    order = _lowest_first(pairs)
    amplitudes = np.zeros((min(count, len(order)), *pairs.differences.shape))
    noise = np.random.default_rng(0).normal(size=(len(amplitudes), len(order))) * _ADMIXTURE / np.sqrt(len(order))
    amplitudes[:, *np.transpose(order)] = np.eye(*noise.shape) + noise
    return pairs.of_amplitudes(amplitudes)


def single_poles(casida: Casida, count: int) -> Roots:
    """The lowest roots of A within each set of degenerate transitions."""
    pairs, sets = casida.pairs, dict[tuple[int, ...], list[tuple[int, ...]]]()
    holes = degenerate_sets(pairs.differences[:, :, 0], _SAME_LEVEL)
    electrons = degenerate_sets(pairs.differences[:, 0], _SAME_LEVEL)
    for spin, hole, electron in _lowest_first(pairs):
        if electrons[spin, electron] < electrons[spin, -1] or electrons[spin, -1] == 0:  # the top set may be cut
            sets.setdefault((spin, holes[spin, hole], electrons[spin, electron]), []).append((spin, hole, electron))
    energies, states = list[float](), list[Array]()
    for members in sets.values():
        if len(energies) >= 3 * count:
            break
        amplitudes = np.zeros((len(members), *pairs.differences.shape))
        amplitudes[range(len(members)), *np.transpose(members)] = 1
        vectors = pairs.of_amplitudes(amplitudes)
        matrix = vectors.inner(casida.apply(vectors)[0]).astype(float)
        roots, mixture, _ = pairs.comm.broadcast(small_roots(matrix, None))
        energies += roots.tolist()
        states += list(np.tensordot(mixture.T, amplitudes, 1))
    lowest = np.argsort(energies)[:count]
    vectors = pairs.of_amplitudes(np.array(states)[lowest])
    return Roots(np.array(energies)[lowest], vectors, vectors, np.zeros(len(lowest)), True)
