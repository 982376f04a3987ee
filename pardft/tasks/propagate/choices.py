"""The keys of the task, and what is chosen or refused before any work."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pardft.analysis.signals import line_width
from pardft.arrays import Array, Table
from pardft.crystal.structure import Structure
from pardft.dynamics.drive import Drive, Pulse
from pardft.dynamics.evolution import SPLIT, SYMMETRIC
from pardft.errors import InputError, refuse
from pardft.input import values as v
from pardft.input.geometry import build_structure
from pardft.input.schema import PLANE_WAVES, Settings, TaskKeys, key
from pardft.input.source import Source
from pardft.methods.grid.box import finite_axes, is_finite_along
from pardft.methods.grid.problem import obstacle_to_a_kernel
from pardft.methods.sampling import Sampler
from pardft.runs.motion import refuse_other_constraints
from pardft.runs.plan import Plan
from pardft.runs.task import Needs
from pardft.tasks.excited import walls_unless_refused
from pardft.units import ANGSTROM, EV, FEMTOSECOND

_ATOMIC_INTENSITY = 3.50944758e16  # W/cm², of a wave with a unit amplitude
_NANOMETRES = 1239.841984 * EV  # over a wavelength, the photon's energy
_LINE_WIDTHS = {"fast": 1.0 * EV, "normal": 0.5 * EV, "precise": 0.25 * EV}
_USUAL_KICKS = {SYMMETRIC: 1e-3, SPLIT: 1e-2}  # far above what each makes of a stationary state
_STRONGEST_KICK, _STRONGEST_FIELD = 1.0, 10.0
_USUAL_ABSORBER, _CLEARANCE = 6 * ANGSTROM, 2.5 * ANGSTROM  # and the least room between it and the atoms
_OF_A_PULSE = ("wavelength", "frequency", "cycles", "envelope")
MOST_STEPS = 10**7


@dataclass(frozen=True)
class PropagateKeys(TaskKeys):
    section = "propagate"

    duration: float | None = key(
        v.ATOMIC_TIME, None, "Else a pulse's, or set by `precision`. Raise it and restart to go on."
    )
    time_step: float | None = key(v.ATOMIC_TIME, None, "Else one that suits the fastest waves of the basis.")
    propagator: str = key(
        v.choice([SYMMETRIC, SPLIT], etrs=SYMMETRIC, split=SPLIT), SYMMETRIC, "The second needs far shorter steps."
    )
    kick: float | None = key(
        v.INVERSE_LENGTH, None, "The electrons' momentum at the start; else a small one, if nothing else moves them."
    )
    directions: tuple[Array, ...] | None = key(
        v.list_of(v.DIRECTION), None, "Cartesian, one run each; else those of x, y and z that differ, or z for a pulse."
    )
    intensity: float | None = key(v.POSITIVE, None, "Of a laser pulse at its peak, in W/cm².")
    wavelength: float | None = key(v.POSITIVE, None, "Of the pulse, in nm; else 800.")
    frequency: float | None = key(v.ENERGY, None, "Its photons' energy, instead.")
    cycles: float = key(v.POSITIVE, 8, "From its start to its end.")
    envelope: str = key(v.choice(["sin2", "gaussian"]), "sin2", "Of its vector potential.")
    absorber: float | None = key(
        v.DEPTH, None, "The depth of the absorbing layer at the faces; else up to 6 Å with a pulse, and none without."
    )
    ehrenfest: bool = key(v.FLAG, False, "The nuclei move too.")
    velocities: Array | None = key(v.POINTS, None, "Theirs at the start, in Å/fs; else they are at rest.")
    broadening: float | None = key(
        v.ENERGY, None, "The full width of a kick's lines; else the least that the run allows."
    )
    largest_energy: float = key(v.ENERGY, 30, "Of a kick's spectrum.")

    @property
    def pulse(self) -> Pulse | None:
        if not self.intensity:
            return None
        frequency = self.frequency or _NANOMETRES / (self.wavelength or 800)
        amplitude = np.sqrt(self.intensity / _ATOMIC_INTENSITY)
        return Pulse(amplitude, frequency, 2 * np.pi * self.cycles / frequency, self.envelope)

    @property
    def momentum(self) -> float:
        """Of the kick."""
        if self.kick is not None:
            return self.kick
        return 0.0 if self.intensity or self.ehrenfest else _USUAL_KICKS[self.propagator]

    @property
    def gives_a_spectrum(self) -> bool:
        return bool(self.momentum and not self.intensity)

    @property
    def is_driven(self) -> bool:
        return bool(self.momentum or self.intensity)


class Choices(NamedTuple):
    drives: list[Drive]
    shares: Array  # of each in the mean over directions
    duration: float
    absorber: tuple[float, ...]  # its depth along each finite axis, if there is one


def _axes_like(plan: Plan, directions: Array) -> Array:
    """(directions, 3) whether symmetry gives each the same response as x, y and z."""
    structure = plan.model.structure
    symmetry = Sampler(plan.model, plan.kpoints, tolerance=plan.settings.symmetry.tolerance).symmetry()
    given, axes = (
        np.array([symmetry.average_tensor(structure, np.outer(e, e)) for e in rows]) for rows in (directions, np.eye(3))
    )
    is_symmetric = plan.settings.symmetry.enabled is not False
    return (np.abs(given[:, None] - axes).max(axis=(2, 3)) < 1e-4) if is_symmetric else np.abs(directions) > 1 - 1e-9


def _directions(plan: Plan) -> Array:
    keys = plan.settings.of(PropagateKeys)
    if keys.directions is not None:
        return np.array(keys.directions)
    return np.eye(3)[np.unique(_axes_like(plan, np.eye(3)).argmax(axis=0))] if keys.gives_a_spectrum else np.eye(3)[2:]


def _rooms(structure: Structure) -> list[float]:
    """Along each finite axis, the distance from the atoms to the faces of the box."""
    return [structure.vacuum(axis)[1] / 2 for axis in np.flatnonzero(finite_axes(structure)).tolist()]


def _absorber(plan: Plan) -> tuple[float, ...]:
    keys, rooms = plan.settings.of(PropagateKeys), _rooms(plan.model.structure)
    if keys.absorber and keys.absorber > (room := min(rooms, default=0.0)) - _CLEARANCE / 2:
        raise InputError(
            f"{plan.source.where('propagate.absorber')}: there are only {room / ANGSTROM:.2f} Å from the atoms to the "
            "middle of the vacuum; use a larger cell or a thinner layer"
        )
    if keys.absorber is None and keys.intensity and rooms:
        if min(rooms) < 1.4 * _CLEARANCE:
            raise InputError(
                f"{plan.source.name}: the box is too small for a pulse, whose absorbing layer needs "
                f"{2.8 * _CLEARANCE / ANGSTROM:g} Å of vacuum at least; use a larger cell, or propagate.absorber = 0"
            )
        return tuple(min(_USUAL_ABSORBER, room - _CLEARANCE, 0.4 * room) for room in rooms)
    return (keys.absorber,) * len(rooms) if keys.absorber else ()


def choose(plan: Plan) -> Choices:
    keys, structure, directions = plan.settings.of(PropagateKeys), plan.model.structure, _directions(plan)
    drives = [
        Drive(e, is_finite_along(structure, e) or not keys.is_driven, keys.momentum, keys.pulse) for e in directions
    ]
    alike = _axes_like(plan, directions)
    shares = (
        (alike / alike.sum(axis=0)).mean(axis=1) if alike.any(axis=0).all() else np.full(len(drives), 1 / len(drives))
    )
    usual = (
        keys.pulse.duration
        if keys.pulse
        else line_width(1) / (keys.broadening or _LINE_WIDTHS[plan.settings.precision])
    )
    return Choices(drives, shares, keys.duration or usual, _absorber(plan))


def usual_time_step(keys: PropagateKeys, span: float) -> float:
    """For a spectrum of H that is this wide. With longer steps, the potential's changes pump its fastest waves."""
    longest = min(0.05, 1.5 / span) if keys.propagator == SPLIT else min(0.4, 8 / span)
    return min(longest, 0.1 / keys.pulse.frequency) if keys.pulse else longest


def _refuse_the_unsupported(plan: Plan, choices: Choices) -> None:
    keys, model = plan.settings.of(PropagateKeys), plan.model
    is_boosted = not all(drive.is_finite for drive in choices.drives)
    xc = model.functional
    norms = "ultrasoft or PAW data and {}; name norm-conserving files, or none".format
    present = {
        "spin-orbit coupling or non-collinear spin": model.spinors,
        f"{xc.kind} in a crystal, or with k-points": xc.needs_orbitals and (is_boosted or not plan.kpoints.is_gamma),
        f"{xc.name}; of the local exchange potentials, kli can be propagated": xc.local == "oep" or xc.is_corrected,
        norms("a field along a periodic direction"): model.is_augmented and is_boosted,
        norms("moving nuclei"): model.is_augmented and keys.ehrenfest,
        norms("the split operator"): model.is_augmented and keys.propagator == SPLIT,
        f"{xc.kind} and the split operator": xc.needs_orbitals and keys.propagator == SPLIT,
        "ultrasoft or PAW data and basis.projectors = real": model.is_augmented
        and plan.discretization.real_space_projectors,
    }
    refuse(f"{plan.source.name}: the task propagate", present, obstacle_to_a_kernel(model))


def _refuse_slips(plan: Plan, choices: Choices) -> None:
    keys, count = plan.settings.of(PropagateKeys), len(plan.model.structure.species)
    fastest = keys.pulse.frequency if keys.pulse else keys.largest_energy * keys.gives_a_spectrum

    def fault(name: str, text: str) -> InputError:
        return InputError(f"{plan.source.where(f'propagate.{name}')}: {text}")

    if keys.frequency and keys.wavelength:
        raise fault("frequency", "propagate.wavelength says the same; keep one of them")
    if keys.pulse and keys.pulse.amplitude > _STRONGEST_FIELD:
        raise fault("intensity", "that is beyond the dipole approximation; it is in W/cm²")
    if keys.momentum > _STRONGEST_KICK:
        raise fault("kick", "that is too strong for the basis; 0.002 /Å is usual")
    if len(choices.drives) > 1 and not keys.gives_a_spectrum:
        raise fault("directions", "only a kick's spectrum can have several")
    if keys.velocities is not None and len(keys.velocities) != count:
        raise fault("velocities", f"give one for each of the {count} atoms")
    if (keys.time_step or 0) * max(fastest, 0.5) > np.pi / 2:
        raise fault("time_step", "that is too long to follow the electrons; it is in fs, and 0.01 is usual")
    if keys.largest_energy > 100 * EV and not keys.time_step:
        raise fault("largest_energy", "above 100 eV, give propagate.time_step too")
    if choices.duration / (keys.time_step or 0.1) > MOST_STEPS:
        raise fault("duration", f"that makes over {MOST_STEPS:.0e} steps; it is in fs")


def check(plan: Plan, choices: Choices) -> None:
    """Refuse what cannot be done, and warn of what has no effect or is doubtful."""
    _refuse_the_unsupported(plan, choices)
    _refuse_slips(plan, choices)
    keys, source = plan.settings.of(PropagateKeys), plan.source
    pulse = keys.pulse
    if keys.ehrenfest:
        refuse_other_constraints(source, plan.settings)
    else:
        source.warn_of_idle(["propagate.velocities"], "without propagate.ehrenfest")
    if not pulse:
        source.warn_of_idle([f"propagate.{name}" for name in _OF_A_PULSE], "without propagate.intensity")
    if not keys.is_driven:
        source.warn_of_idle(["propagate.directions"], "without a kick or a pulse")
    if not keys.gives_a_spectrum:
        source.warn_of_idle(["propagate.broadening", "propagate.largest_energy"], "without a kick alone")
    if keys.gives_a_spectrum and keys.broadening and keys.broadening < 0.8 * line_width(choices.duration):
        source.warnings.append(
            f"lines of {keys.broadening / EV:.3g} eV need {line_width(1) / keys.broadening / FEMTOSECOND:.3g} fs, so "
            "these will ring; raise propagate.duration or .broadening"
        )
    if pulse and choices.drives[0].is_finite:
        _warn_of_a_small_box(plan, choices, pulse)


def _warn_of_a_small_box(plan: Plan, choices: Choices, pulse: Pulse) -> None:
    """An electron that the field has freed swings out to twice its quiver radius, and those that return to 1.1."""
    structure, swing = plan.model.structure, 1.1 * pulse.amplitude / pulse.frequency**2
    axes = np.flatnonzero(finite_axes(structure)).tolist()
    for axis, room in zip(axes, np.subtract(_rooms(structure), choices.absorber or 0), strict=True):
        needed = swing * abs(structure.normal(axis) @ choices.drives[0].direction)
        if needed > room:
            plan.source.warnings.append(
                f"the box is too small for this pulse: freed electrons swing out by {needed / ANGSTROM:.1f} Å along "
                f"vector {axis + 1}, which has room for {room / ANGSTROM:.1f} Å, so the highest harmonics are lost"
            )


def needs(source: Source, settings: Settings) -> Needs:
    """A crystal keeps the symmetry that leaves its directions as they are. A molecule would gain nothing by that."""
    keys = settings.of(PropagateKeys)
    structure = build_structure(Source(source.name, source.table), settings)
    if keys.ehrenfest or keys.directions is None or finite_axes(structure).all():
        return Needs(symmetry=False, surveys=False, follows_forces=keys.ehrenfest)
    return Needs(moves=tuple(np.tile(e, (len(structure.species), 1)) for e in keys.directions), surveys=False)


def adjust(plan: Plan) -> Table:
    keys, choices = plan.settings.of(PropagateKeys), choose(plan)
    changes = {} if choices.absorber else walls_unless_refused(plan)
    if keys.directions is None and keys.is_driven:
        changes["propagate.directions"] = [drive.direction.tolist() for drive in choices.drives]
    if not plan.kpoints.is_gamma:  # a current tells k from -k
        changes["symmetry.time_reversal"] = False
    if plan.model.is_augmented and plan.settings.basis.kind == PLANE_WAVES and not plan.settings.basis.projectors:
        changes["basis.projectors"] = "reciprocal"
    return changes


def conserves_norms(settings: Settings) -> bool:
    keys = settings.of(PropagateKeys)
    return keys.ehrenfest or keys.propagator == SPLIT or any(settings.structure.periodic)
