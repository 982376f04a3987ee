"""A problem with its electrons: iterating them, and how they follow when the atoms move or the basis changes."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pardft.crystal.structure import Structure
from pardft.fields.density import Density
from pardft.fields.field import Field
from pardft.fields.lookup import fetch
from pardft.linalg.vectors import SINGLE
from pardft.methods.grid.direct import minimized, obstacle_to_minimizing
from pardft.methods.grid.discretization import Discretization
from pardft.methods.grid.extrapolation import REMEMBERED, Snapshot, extrapolated_orbitals, extrapolation_factors
from pardft.methods.grid.guess import atomic_density, has_lost_its_moments, rebonded, with_electron_count
from pardft.methods.grid.hybrid import hybrid_field, semilocal_start
from pardft.methods.grid.problem import KohnSham
from pardft.methods.grid.terms.exchange import ExactExchange
from pardft.methods.grid.warmup import warmed_up
from pardft.methods.grid.wavefunctions import GridMethod, Wavefunctions
from pardft.methods.solution import AnySolution
from pardft.model.model import Model
from pardft.parallel.stop import StopRequest
from pardft.scf.loop import self_consistent_field
from pardft.scf.mixing import Mixer
from pardft.scf.state import State
from pardft.spaces.orbitals import Channel, Orbitals
from pardft.timing import timed

_ERROR_OF_A_MOVE = 1e-2  # hartree/bohr², a low guess at the first error over the squared unforeseen displacement
_ERROR_OF_FEW_KPOINTS = 1e-4  # hartree an atom, that they leave in the density
_PATIENCE = 25  # iterations, within which mixing must lower its error tenfold
_DIVERGED = 100  # times the first errors, or a hartree
_SAME_VOLUME = 1e-6  # relative


class _Expansion(NamedTuple):
    """The step from the cell whose electrons were taken over."""

    step: float  # of the logarithm of the volume
    foretold: Density  # with the bonds of that cell


def _has_stalled(errors: list[float]) -> bool:
    if errors[-1] > _DIVERGED * max(*errors[:3], 1.0):
        return True
    return len(errors) > _PATIENCE + 5 and min(errors[-_PATIENCE:]) > min(errors[:-_PATIENCE]) / 10


def _of_atoms(problem: KohnSham) -> Density:
    return problem.completed(Density(atomic_density(problem.system)))


class Solution(AnySolution[Density]):
    """It starts from the free atoms, unless it is told to `start_from` something better."""

    def __init__(self, problem: KohnSham, mixer: Mixer, algorithm: str = "mixing") -> None:
        """The `algorithm` is that, `direct` minimisation, or `auto` for the one until it stalls and then the other."""
        self.algorithm = algorithm
        self.problem, self.mixer, self.world = problem, mixer, problem.space.ranks.world
        self.state = State(_of_atoms(problem), problem.system.discretization.bands)
        self._from_atoms: State[Density] | None = self.state
        self.orbitals = Wavefunctions()
        self.further: dict[Channel, Orbitals] = {}  # that a task has derived from those, and that checkpoints keep
        self.references: Mapping[Channel, Orbitals] = {}  # if the bands are to keep their order, whatever their levels
        self._past: list[Snapshot] = []
        self._expansion: _Expansion | None = None

    def start_from(self, state: State[Density], orbitals: Wavefunctions) -> None:
        """Whatever the density or the orbitals lack is guessed. Collective."""
        self.state, self.orbitals = replace(state, density=self.problem.completed(state.density)), orbitals

    @property
    def model(self) -> Model:
        return self.problem.model

    @property
    def sampling(self) -> Discretization:
        return self.problem.system.discretization

    def iterate(self, tolerance: float, stop: StopRequest | None = None) -> Iterator[State[Density]]:
        method, exchange = GridMethod(self.problem, self.orbitals, self.references), self.problem.find(ExactExchange)
        if is_fresh := self.state is self._from_atoms:
            self.state = warmed_up(self.problem, self.state, self.mixer, stop)
        self._from_atoms = None
        if exchange:
            states = hybrid_field(method, exchange, self.state, self.mixer, tolerance, stop)
        else:
            states = self._in_a_local_potential(method, is_fresh, tolerance, stop)
        for state in states:
            self.state = state
            yield state

    def _in_a_local_potential(
        self, method: GridMethod, is_fresh: bool, tolerance: float, stop: StopRequest | None
    ) -> Iterator[State[Density]]:
        may_minimize = self.algorithm != "mixing" and not (self.references or obstacle_to_minimizing(self.model))
        needs_a_start = is_fresh and self.model.functional.local
        if needs_a_start and not (yield from semilocal_start(method, self.state, self.mixer, stop)):
            return
        if not (may_minimize and (self.algorithm == "direct" or self.state.is_minimizing)):
            errors = []
            for state in self_consistent_field(method, self.state, self.mixer, tolerance, stop):
                yield state
                errors.append(state.error)
                if may_minimize and not state.converged and _has_stalled(errors):
                    break
            else:
                return
        self.mixer.forget_last_input()
        yield from minimized(method, self.state, tolerance, stop)

    @timed("extrapolation")
    def move(self, structure: Structure) -> None:
        """With extrapolated density and orbitals."""
        old, state = self.problem, self.state
        latest = Snapshot(
            old.model.structure,
            (state.density - _of_atoms(old)).packed,
            {channel: self.orbitals.take(channel).astype(SINGLE).coefficients for channel in old.space.bases},
        )
        past = [latest, *self._past]
        self._past = past[: REMEMBERED - 1]
        geometries = [then.structure for then in past]
        factors, missed = old.space.ranks.world.decide(lambda: extrapolation_factors(geometries, structure))

        self.problem = problem = KohnSham(old.system.moved(structure))
        self.mixer.move_to(problem.metric(), problem.space.symmetric)
        for channel, basis in problem.space.bases.items():
            self.orbitals.put(channel, extrapolated_orbitals(basis, [then.orbitals[channel] for then in past], factors))
        atoms = _of_atoms(problem)
        density = atoms.unpacked(atoms.packed + sum(f * then.bonds for f, then in zip(factors, past, strict=True)))
        density = density.with_field(with_electron_count(problem.model, density.field))
        error = max(_ERROR_OF_A_MOVE * missed, state.error)
        self.state = State(density, state.bands, error=error, filling=state.filling)

    def refine(self, rough: "Solution") -> None:
        """Go on from the first iterations on fewer k-points, and with what their mixer has learnt. Collective."""
        system, grid, old = rough.problem.system, self.problem.space.grid, rough.problem.space.grid
        if system.model.spin.is_magnetic and has_lost_its_moments(system, rough.state.density.field):
            return  # a weak magnet may need the fine grid, and would not find its moment again
        self.take_over(rough)
        if (
            old.ranks is grid.ranks
            and old.structure.is_like(grid.structure)
            and (old.shape, old.radius) == (grid.shape, grid.radius)
        ):
            self.mixer.restore(None, rough.mixer.steps)
            error = max(rough.state.error, _ERROR_OF_FEW_KPOINTS * len(old.structure.species))
            self.state = replace(self.state, error=error)

    @timed("extrapolation")
    def take_over(self, other: "Solution") -> None:
        old, space, limits = other.problem.space, self.problem.space, self.problem.system.discretization
        bands = limits.bands
        if self.problem.model.free_occupations:
            bands = max(bands, min(other.state.bands, limits.most_bands))
        orbitals = Wavefunctions()
        for channel in list(other.orbitals):
            block, basis = other.orbitals.take(channel), space.bases.get(channel)
            if basis is None or space.ranks is not old.ranks or not np.allclose(basis.k, block.basis.k, atol=1e-9):
                continue
            if basis.real == block.basis.real and (taken := space.taken_over(block[:bands].astype(SINGLE), basis)):
                orbitals.put(channel, taken)

        def bonded(density: Density) -> Density:
            rows = fetch(grid.comm, grid.sphere, grid.local, density.field.coefficients, space.grid.miller, real=True)
            matrices = {name: part for name, part in density.parts.items() if not isinstance(part, Field)}
            stored = Density(Field(space.grid, rows), matrices)
            return self.problem.completed(rebonded(self.problem, grid.structure, stored, same_state=True))

        grid, density = old.grid, other.state.density
        start, step = bonded(density), np.log(space.grid.structure.volume / old.grid.structure.volume)
        self._expansion = _Expansion(step, start) if abs(step) > _SAME_VOLUME else None
        # In a scan of volumes, the bonds go on changing as they did in the last step.
        if self._expansion and (last := other._expansion) and 0 < (ratio := step / last.step) < 2:
            start = bonded(density.unpacked(density.packed + ratio * (density - last.foretold).packed))
        self.start_from(State(start, bands), orbitals)
