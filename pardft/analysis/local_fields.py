"""The macroscopic dielectric function with local fields, and with the adiabatic kernel of time-dependent DFT.

χ₀ is a matrix between the operators r and exp(iG·r), and Dyson's equation screens the first by the others. Adler, Phys.
Rev. 126, 413 (1962); Wiser, Phys. Rev. 129, 62 (1963); Onida, Reining and Rubio, Rev. Mod. Phys. 74, 601 (2002).
"""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from pardft.analysis.optics import DEGENERATE, Transitions
from pardft.arrays import Array
from pardft.crystal.structure import Structure
from pardft.fields.grid import Grid
from pardft.fields.sphere import Sphere, miller_keys
from pardft.fields.waves import Waves
from pardft.methods.grid.solution import Solution
from pardft.methods.grid.terms.term import Electrons
from pardft.model.spin import sum_and_difference
from pardft.spaces.orbitals import Orbitals
from pardft.spaces.planewave.basis import Basis
from pardft.states.pairs import pair_densities, symmetric_mean
from pardft.storage.records import Result
from pardft.timing import timed
from pardft.units import EV

_VALUES_AT_ONCE = 2 * 10**6
_BINS_IN_A_WIDTH, _GROWTH = 3, 1.03  # of the transitions' energies within the spectrum, and from bin to bin beyond it
_POINTS_IN_A_WIDTH = 5


@dataclass
class LocalFields(Result):
    kernel: str
    cutoff: Annotated[float, EV]
    broadening: Annotated[float, EV]
    energies: Annotated[Array, EV]
    dielectric_real: Array  # (energies, 3, 3)
    dielectric_imaginary: Array
    energy_loss: Array  # (3, energies), for momenta along x, y and z
    static_dielectric_tensor: Array | None = None


def local_waves(structure: Structure, cutoff: float) -> Array:
    """The Miller indices (3, n) of the G other than 0, with rising keys."""
    sphere = Sphere.within(structure.reciprocal, np.zeros(3), np.sqrt(2 * cutoff))
    miller = sphere.miller(slice(0, sphere.size)).astype(int)
    return miller[:, miller.any(axis=0)]


def transition_energies(largest: float, width: float, highest: float) -> Array:
    """Between which the transitions are shared out."""
    even = np.arange(0, largest + 8 * width, width / _BINS_IN_A_WIDTH)
    return np.concatenate([even, even[-1] * _GROWTH ** np.arange(1, np.log(highest / even[-1]) / np.log(_GROWTH) + 2)])


def local_elements(grid: Grid, cutoff: float, orbitals: Orbitals, lower: int) -> Array:
    """⟨m|exp(iG·r)|n⟩ (bands, lower, `local_waves`), for all bands m and the `lower` n. Collective over the pool."""
    waves = Basis(grid, np.zeros(3), cutoff, real=False)
    own = pair_densities(grid, waves, orbitals, orbitals[:lower]).coefficients.T[waves.miller.any(axis=0)]
    whole = waves.comm.concatenate(own, np.array(waves.comm.gather(len(own))))
    return whole.reshape(-1, lower, len(orbitals)).T.conj()


@timed("kernels")
def _interaction(solution: Solution, miller: Array, with_xc: bool) -> Array:
    """The potential of each spin and wave that the density of each makes, as one matrix. Collective."""
    problem, state, grid, spins = solution.problem, solution.state, solution.problem.space.grid, len(solution.levels)
    assert state.potential is not None
    waves, at_rest = Waves(grid, np.zeros(3)), np.zeros_like(grid.structure.positions)
    electrons = Electrons(state.density, {}, solution.filling.fractions, solution.levels, state.potential, False)
    terms = [term for term in problem.terms if term.kernel(state.density, False) and (with_xc or term.is_electrostatic)]
    kernels = [kernel for term in terms if (kernel := term.linearized(waves, electrons).potential)]
    keys, all_keys = miller_keys(miller), miller_keys(waves.miller)
    held = np.flatnonzero(np.isin(all_keys, keys))
    places = np.searchsorted(keys, all_keys[held])
    matrix = np.zeros((spins, len(keys), spins, len(keys)), complex)
    for spin, wave in np.ndindex(spins, len(keys)):
        by_spin, potential = np.zeros((2, spins, len(waves)), complex)
        by_spin[spin, held[places == wave]] = 1
        for kernel in kernels:
            part = kernel(sum_and_difference(by_spin), at_rest)
            potential[: len(part)] += part
        np.add.at(matrix[:, :, spin, wave].T, places, (sum_and_difference(potential) * waves.weights)[:, held].T)
    return grid.comm.sum(matrix).reshape(spins * len(keys), -1)


def _spectral_weights(
    transitions: Transitions, spin: int, elements: Array, nodes: Array, mine: Array, scissor: float
) -> Array:
    """Σ f u* ⊗ u / Ω at this rank's nodes, to which each transition gives its share; then its part of χ₀(0).

    `elements` (k-points, bands, lower, 3 + waves) are the velocities and the pair densities.
    """
    levels, fractions, lower = transitions.levels[spin], transitions.fractions[spin], elements.shape[2]
    gaps, filled = levels[:, :, None] - levels[:, None, :lower], fractions[:, None, :lower] - fractions[:, :, None]
    weights = filled * transitions.zone.kpoints.weights[:, None, None] * transitions.prefactor / (8 * np.pi)
    counts = (gaps > DEGENERATE) & (filled > 1e-9)
    vectors, gaps = elements[counts] * np.sqrt(weights[counts])[:, None], gaps[counts]
    vectors[:, :3] /= 1j * gaps[:, None]
    gaps += scissor
    places = np.interp(gaps, nodes, np.arange(len(nodes)))
    matrices = np.zeros((len(mine) + 1, *[elements.shape[3]] * 2), complex)
    for matrix, node in zip(matrices, mine, strict=False):
        near = np.flatnonzero(np.abs(places - node) < 1)
        shared = vectors[near].conj().T * (1 - np.abs(places[near] - node))
        matrix[:] = shared @ vectors[near]
        matrices[-1] -= 2 * shared / gaps[near] @ vectors[near]
    return matrices


@timed("local fields")
def with_local_fields(
    solution: Solution, transitions: Transitions, elements: Array, kernel: str, cutoff: float,
    largest_energy: float, scissor: float, width: float, drude_damping: float,
) -> LocalFields:  # fmt: skip
    """With a Lorentzian of this full `width` for each transition. Collective."""
    world, miller = solution.world, local_waves(solution.model.structure, cutoff)
    nodes = transition_energies(largest_energy, width, np.ptp(transitions.levels) + abs(scissor))
    mine, interaction = np.arange(world.rank, len(nodes), world.size), _interaction(solution, miller, kernel != "rpa")
    by_spin = [_spectral_weights(transitions, spin, own, nodes, mine, scissor) for spin, own in enumerate(elements)]
    operations = list(solution.problem.space.symmetry.operations(centred=False))
    weights = np.stack(
        [symmetric_mean(own, solution.model.structure, operations, np.zeros(3), miller) for own in by_spin], 1
    )

    energies = np.arange(1, _POINTS_IN_A_WIDTH * largest_energy / width + 1) * width / _POINTS_IN_A_WIDTH
    poles = np.zeros((len(energies) + 1, len(mine) + 1), complex)  # the last of either is the static limit
    poles[:-1, :-1] = 2 * nodes[mine] / ((energies * (energies + 1j * width))[:, None] - nodes[mine] ** 2)
    poles[-1, -1] = 1
    dielectric = np.zeros((len(poles), 3, 3), complex)
    for first in range(0, len(poles), step := max(world.size, _VALUES_AT_ONCE // weights[0].size)):
        responses = world.sum(np.tensordot(poles[first : first + step], weights, 1))
        for place in range(world.rank, len(responses), world.size):
            dielectric[first + place] = _screened(responses[place], interaction)
    dielectric, plasma = world.sum(dielectric), transitions.plasma_tensor()
    static = dielectric[-1]
    dielectric = dielectric[:-1] - plasma / (energies * (energies + 1j * drude_damping))[:, None, None]
    loss = -(1 / np.einsum("eaa->ae", dielectric)).imag
    return LocalFields(
        kernel, cutoff, width, energies, dielectric.real, dielectric.imag, loss, None if plasma.any() else static.real
    )


def _screened(responses: Array, interaction: Array) -> Array:
    """ε (3, 3) from χ₀ of each spin."""
    rows, columns = np.hstack(list(responses[:, :3, 3:])), np.vstack(list(responses[:, 3:, :3]))
    feedback = np.vstack(list(responses[:, 3:, 3:] @ interaction.reshape(len(responses), -1, len(interaction))))
    induced = np.linalg.solve(np.eye(len(interaction)) - feedback, columns)
    return np.eye(3) - 4 * np.pi * (responses[:, :3, :3].sum(axis=0) + rows @ interaction @ induced)
