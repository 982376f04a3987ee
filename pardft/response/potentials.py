"""The self-consistent change of the potential, kept whole on every rank, and its images at other wave vectors."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pardft.arrays import Array
from pardft.crystal.symmetry import Operation
from pardft.linalg.vectors import SINGLE
from pardft.methods.grid.density_matrices import DensityMatrices
from pardft.methods.grid.system import System
from pardft.model.spin import sum_and_difference
from pardft.response.loop import Response, Step
from pardft.response.patterns import atom_phases, representation
from pardft.storage.records import Progress


@dataclass
class KeptPotentials(Progress):
    """Of a batch of perturbations. Arrays are (spins, perturbations, ...)."""

    miller: Array  # (3, waves), of the orbitals' grid
    local: Array
    matrices: Array | None  # δD, with augmentation
    fermi_shifts: Array

    @staticmethod
    def of(response: Response, step: Step) -> "KeptPotentials":
        """Collective."""
        assert step.potentials is not None
        local, matrices = response.split(sum_and_difference(step.potentials.swapaxes(0, 1)))
        parts = response.space.ranks.world.gather(
            (response.smooth.miller, local[..., response.in_smooth].astype(SINGLE))
        )
        miller, whole = (np.concatenate(pieces, axis=-1) for pieces in zip(*parts, strict=True))
        shifts = np.zeros(local.shape[:2], complex) if step.fermi_shifts is None else step.fermi_shifts.T
        return KeptPotentials(miller.astype(np.int32), whole, matrices if matrices.size else None, shifts)


class Displacing(NamedTuple):
    """Of one spin, when one atom moves along one axis by exp(iq·R) in each cell R. Arrays are (3N, ...)."""

    q: Array
    box: Array  # the local potential's coefficients, by Miller index [z, y, x] on the orbitals' grid
    matrices: dict[str, Array]  # δD (3N, atoms, i, j) by species, between projectors that have their phases
    fermi_shifts: Array


def displacing(
    system: System,
    spin: int,
    q: Array,
    patterns: Array,
    batches: list[KeptPotentials],
    operation: Operation,
    target: Array,
) -> Displacing:
    """From the `batches` of the `patterns` at q, which the operation turns into the target. On one rank."""
    structure, shape = system.model.structure, system.plane_waves.smooth.shape

    def reversed_in_time(values: Array) -> Array:
        return values.conj() if operation.reverses_time else values

    images = reversed_in_time(patterns) @ representation(structure, operation, q, target).T
    phases = np.exp(2j * np.pi * structure.fractional @ target)
    mixing = (images[:, :-3] * np.repeat(phases, 3)).conj().T
    box = np.zeros((len(patterns), *shape[::-1]), SINGLE)
    first = 0
    for batch in batches:
        waves = operation.on_k(batch.miller.T + q)
        values = reversed_in_time(batch.local[spin]) * np.exp(-2j * np.pi * waves @ operation.translation)
        miller = np.rint(waves - target).astype(int)
        fits = (2 * np.abs(miller) < shape).all(axis=1)
        box[first : first + len(values), *miller[fits].T[::-1]] = values[:, fits]
        first += len(values)
    matrices = {}
    if system.model.is_augmented:
        layout = DensityMatrices(system)
        kept = reversed_in_time(np.vstack([batch.matrices[spin] for batch in batches if batch.matrices is not None]))
        turned = layout.image(
            kept * atom_phases(structure, operation, q, target)[layout.owners], layout.images([operation])[0]
        )
        matrices = layout.by_species(mixing @ turned * phases[layout.owners])
    shifts = mixing @ reversed_in_time(np.concatenate([batch.fermi_shifts[spin] for batch in batches]))
    return Displacing(target, np.tensordot(mixing.astype(SINGLE), box, 1), matrices, shifts)
