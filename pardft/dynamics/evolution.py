"""Steps in time. Castro, Marques and Rubio, J. Chem. Phys. 121, 3425 (2004), compare these propagators."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pardft.arrays import Array
from pardft.crystal.freedom import Freedom
from pardft.dynamics.drive import Drive
from pardft.dynamics.generator import Generator
from pardft.dynamics.instant import Frame, Instant
from pardft.fields.density import Potential
from pardft.fields.field import Field
from pardft.linalg.matrices import project_out
from pardft.linalg.vectors import DOUBLE
from pardft.methods.grid.box import Box
from pardft.methods.grid.hamiltonian import BlochHamiltonian
from pardft.spaces.orbitals import Blocks, Channel, Orbitals
from pardft.spaces.planewave.basis import Basis

SYMMETRIC, SPLIT = "time-reversal", "split-operator"
# The imaginary potential at the faces times its depth, which lets 2 % of electrons at 120 eV through; and its most.
_ABSORPTION, _STRONGEST = 6.0, 1.5


class Scheme(NamedTuple):
    propagator: str
    time_step: float
    bounds: Array  # (3, 2) of the spectra of H, of its kinetic part and of the rest
    absorber: tuple[float, ...] = ()  # its depth along each finite axis


@dataclass
class Nuclei:
    """Classical ones, for Ehrenfest dynamics."""

    masses: Array
    freedom: Freedom
    positions: Array
    velocities: Array

    @property
    def kinetic_energy(self) -> float:
        return float(self.masses @ np.vecdot(self.velocities, self.velocities)) / 2


def _kinetic(orbitals: Orbitals) -> Orbitals:
    return orbitals.diagonal_times(orbitals.basis.kinetic_operator)


def _potential(hamiltonian: BlochHamiltonian, orbitals: Orbitals) -> Orbitals:
    result = hamiltonian.times(orbitals)
    result.add(_kinetic(orbitals), -np.ones(len(orbitals)))
    return result


def _parts(instant: Instant, channel: Channel) -> list[Generator]:
    """H, its kinetic part and the rest."""
    whole = instant.generators[channel]
    return [whole, *(Generator(part, whole.overlaps) for part in (_kinetic, partial(_potential, instant.at[channel])))]


def bounds_of(instant: Instant, drives: list[Drive]) -> Array:
    """For a `Scheme`, from the ground state, with room for what the drives can add. Collective."""
    own = [[part.bounds(block.basis) for part in _parts(instant, c)] for c, block in instant.orbitals.items()]
    every = np.array([bounds for of_a_rank in instant.frame.space.ranks.world.gather(own) for bounds in of_a_rank])
    bounds, tilt, boost = np.column_stack([every[..., 0].min(axis=0), every[..., 1].max(axis=0)]), 0.0, 0.0
    for drive in drives:
        field, frequency = drive.pulse[:2] if drive.pulse else (0.0, 1.0)
        if drive.is_finite:
            tilt = max(tilt, 0.6 * field * np.abs(instant.frame.system.model.structure.cell @ drive.direction).sum())
        else:
            boost = max(boost, drive.kick + 1.1 * field / frequency)
    faster = boost * (np.sqrt(2 * bounds[1, 1]) + boost / 2)
    return bounds + np.array([[-tilt, tilt + faster], [0, faster], [-tilt, tilt]])


def absorbing_potential(box: Box, depths: tuple[float, ...]) -> Array:
    """W of -iW at this rank's points. It rises smoothly, so that it reflects little."""
    total = np.zeros(1)
    for distances, depth in zip(box.depths(), depths, strict=True):
        total = total + min(_ABSORPTION / depth, _STRONGEST) * np.cos(np.pi / 2 * np.minimum(distances / depth, 1)) ** 2
    return total


class Evolution:
    """The electrons `now`, with any nuclei that move. All methods are collective."""

    def __init__(self, frame: Frame, ground: Blocks, drive: Drive, scheme: Scheme, nuclei: Nuclei | None) -> None:
        """`frame` is that of the `ground` state's orbitals."""
        self._ground = {channel: (block, frame.overlaps[channel].times(block)) for channel, block in ground.items()}
        self.drive, self.scheme, self.nuclei, self._frame = drive, scheme, nuclei, frame
        self.box = Box(frame.space.grid)
        self._position = self.box.position(drive.direction) if drive.is_finite else None
        self._mask = None
        if scheme.absorber:
            losses = self.box.as_field(np.expm1(-absorbing_potential(self.box, scheme.absorber) * scheme.time_step))
            self._mask = frame.space.multiplier(self._for_each_spin(frame.space.symmetric(losses)), DOUBLE)

    def _for_each_spin(self, field: Field) -> Field:
        return field + Field.zero(field.grid, self._frame.space.spin.channels)

    def kicked(self) -> Blocks:
        """exp(ik·r) ψ of the ground state, with r as it acts on augmented orbitals. A boost leaves them alone."""
        frame, blocks = self._frame, {channel: block for channel, (block, _) in self._ground.items()}
        if self._position is None or not self.drive.kick:
            return blocks
        position = self._for_each_spin(self._position)
        local = frame.space.multiplier(position, DOUBLE)
        operators = [operator for term in frame.problem.terms if (operator := term.changed(Potential(position)))]

        def times_position(spin: int, block: Orbitals) -> Orbitals:
            result = local.times(spin, block)
            for operator in operators:
                operator(block.basis, spin)(block, result)
            return result

        bounds = np.abs(self.box.structure.cell @ self.drive.direction).sum() * np.array([-0.7, 0.7])
        for channel, block in blocks.items():
            generator = Generator(partial(times_position, channel.spin), frame.overlaps[channel])
            (blocks[channel],) = generator.evolved(generator.slope(block), bounds, [-self.drive.kick])
        return blocks

    def _move_to(self, time: float) -> None:
        structure = self._frame.system.model.structure
        moved = replace(structure, positions=self.nuclei.positions.copy()) if self.nuclei else None
        self._frame = self._frame.changed(moved, self.drive.boost(time) * self.drive.direction)

    def _instant(self, orbitals: Blocks, time: float) -> Instant:
        field = self.drive.field(time)
        added = Field(self._frame.space.grid, field * self._position.coefficients) if self._position and field else None
        return Instant(self._frame, orbitals, added)

    def start(self, orbitals: Blocks, step: int) -> None:
        self.step = step
        self._move_to(self.time)
        self.now = self._instant(orbitals, self.time)
        self._accelerations = self._accelerate()

    @property
    def time(self) -> float:
        return self.step * self.scheme.time_step

    def _accelerate(self) -> Array:
        if not self.nuclei:
            return np.zeros(0)
        pull = np.outer(self._frame.system.model.ionic_charges, self.drive.field(self.time) * self.drive.direction)
        return self.nuclei.freedom.project(self.now.forces() + pull) / self.nuclei.masses[:, None]

    def _drift(self, time: float) -> None:
        if self.nuclei:
            self.nuclei.positions = self.nuclei.positions + time * self.nuclei.velocities

    def advance(self) -> None:
        """One step, within one of the velocity Verlet method for the nuclei."""
        half = self.scheme.time_step / 2
        if self.nuclei:
            self.nuclei.velocities = self.nuclei.velocities + half * self._accelerations
        orbitals = self._split_step() if self.scheme.propagator == SPLIT else self._symmetric_step()
        self._absorb(orbitals)
        self.step += 1
        self.now = self._instant(orbitals, self.time)
        if self.nuclei:
            self._accelerations = self._accelerate()
            self.nuclei.velocities = self.nuclei.velocities + half * self._accelerations

    def _absorb(self, orbitals: Blocks) -> None:
        """Only what has left the ground state, whose ripples at the cutoff fill the whole box."""
        if self._mask is None:
            return
        for channel, block in orbitals.items():
            (ground, duals), excited = self._ground[channel], block.copy()
            project_out(ground, duals, excited)
            project_out(duals, ground, losses := self._mask.times(channel.spin, excited))
            block.add(losses)

    def _symmetric_step(self) -> Blocks:
        """exp(-iH(t + Δt) Δt/2) exp(-iH(t) Δt/2), with H(t + Δt) from the orbitals that H(t) alone would give."""
        step, bounds, halfway, predicted = self.scheme.time_step, self.scheme.bounds[0], {}, {}
        for channel, slope in self.now.slopes.items():
            halfway[channel], predicted[channel] = self.now.generators[channel].evolved(slope, bounds, [step / 2, step])
        self._drift(step)
        self._move_to(self.time + step)
        later = self._instant(predicted, self.time + step).generators
        blocks = self._frame.own(halfway)
        return {c: later[c].evolved(later[c].slope(block), bounds, [step / 2])[0] for c, block in blocks.items()}

    def _drifted(self, blocks: Blocks, time: float) -> Blocks:
        """exp(-iT time) ψ, which in plane waves is a phase."""
        results = {}
        for channel, block in self._frame.own(blocks).items():
            if isinstance(block.basis, Basis):
                results[channel] = block.times(np.exp(-1j * time * block.basis.kinetic))
            else:
                generator = Generator(_kinetic, self._frame.overlaps[channel])
                (results[channel],) = generator.evolved(generator.slope(block), self.scheme.bounds[1], [time])
        return results

    def _pushed(self, source: Blocks, blocks: Blocks, time: float) -> Blocks:
        """exp(-iV time) ψ, in the potential of other orbitals at the middle of the step."""
        midway, results = self._instant(source, self.time + self.scheme.time_step / 2), {}
        for channel, block in self._frame.own(blocks).items():
            generator = _parts(midway, channel)[2]
            (results[channel],) = generator.evolved(generator.slope(block), self.scheme.bounds[2], [time])
        return results

    def _split_step(self) -> Blocks:
        """exp(-iT Δt/2) exp(-iV Δt) exp(-iT Δt/2). The projectors in V move the density, so V is built halfway."""
        step = self.scheme.time_step
        blocks = self._drifted(self.now.orbitals, step / 2)
        self._drift(step / 2)
        self._move_to(self.time + step / 2)
        blocks = self._pushed(self._pushed(blocks, blocks, step / 2), blocks, step)
        self._drift(step / 2)
        self._move_to(self.time + step)
        return self._drifted(blocks, step / 2)
