"""From settings to how the atoms may move: their constraints and masses."""

import numpy as np

from pardft.arrays import Array
from pardft.crystal.elements import SYMBOLS
from pardft.crystal.freedom import Freedom, allowed_strains
from pardft.crystal.structure import Structure
from pardft.errors import InputError
from pardft.input.schema import Settings
from pardft.input.source import Source
from pardft.model.model import Model
from pardft.runs.task import Needs
from pardft.units import DALTON


def build_freedom(source: Source, settings: Settings, needs: Needs, structure: Structure) -> Freedom:
    keys, count = settings.structure, len(structure.species)
    directions = [list(np.eye(3)[list(axes)]) for axes in keys.fixed_axes or [(False,) * 3] * count]
    if max(keys.fixed or [0]) > count:
        raise InputError(f"{source.where('structure.fixed')}: there are only {count} atoms; count them from 1")
    for number in keys.fixed or ():
        directions[number - 1] = list(np.eye(3))
    for number, *direction in () if keys.fixed_directions is None else keys.fixed_directions:
        if number % 1 or not 1 <= number <= count or not 1e-30 < np.abs(direction).max() < 1e30:
            raise InputError(
                f"{source.where('structure.fixed_directions')}: each row needs an atom from 1 to {count}, and a "
                "direction that is not zero"
            )
        directions[int(number) - 1].append(direction / np.linalg.norm(direction))
    if needs.frees_atoms:
        directions = [[]] * count
    strains = allowed_strains(structure, needs.strain, needs.deformations) if needs.strain else None
    return Freedom.without(directions, strains)


def refuse_other_constraints(source: Source, settings: Settings) -> None:
    """For a task that moves atoms."""
    if names := settings.structure.other_constraints:
        raise InputError(
            f"{source.name}: the constraint {', '.join(dict.fromkeys(names))} is not supported in the task "
            f"{settings.task}; use pardft as ASE's calculator, or drop it with structure.other_constraints = []"
        )


def masses_of(settings: Settings, model: Model) -> Array:
    from ase.data import atomic_masses

    natural = atomic_masses[[SYMBOLS.index(element) for element in model.elements]] * DALTON
    given = settings.structure.masses
    return natural if given is None else np.where(given > 0, given, natural)
