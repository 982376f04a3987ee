"""From the keys of `field` to the sawtooths that make it."""

import numpy as np

from pardft.arrays import Array
from pardft.crystal.structure import Structure
from pardft.errors import InputError
from pardft.input.schema import FieldKeys, Settings
from pardft.input.source import Source
from pardft.model.electric_field import Sawtooth
from pardft.units import ANGSTROM

_FALL = 1 * ANGSTROM  # over which the potential falls back
_LEAST_VACUUM = 5 * ANGSTROM


def _components(source: Source, keys: FieldKeys, structure: Structure) -> dict[int, float]:
    """The field as a sum over the normals of the cell's faces, by the vector that leaves each."""
    if isinstance(keys.strength, np.ndarray):
        parts: Array = structure.cell @ keys.strength / structure.heights
        found = {axis: float(parts[axis]) for axis in np.flatnonzero(abs(parts) > 1e-4 * abs(parts).max()).tolist()}
        if keys.axis and set(found) - {keys.axis - 1}:
            raise InputError(f"{source.where('field.strength')}: it is not normal to the planes of field.axis")
        if found:
            return found
    strength = keys.strength if isinstance(keys.strength, float) else 0.0
    if keys.axis:
        return {keys.axis - 1: strength}
    if not (strength or keys.dipole_correction):
        return {}
    empty = [axis for axis in range(3) if structure.is_open[axis] or structure.vacuum(axis)[1] > _LEAST_VACUUM]
    if len(empty) != 1:
        remedy = "give field.strength as a vector, or field.axis" if empty else "it is not supported in a bulk solid"
        raise InputError(f"{source.name}: a field lies across a vacuum, and {len(empty)} vectors have one; {remedy}")
    return {empty[0]: strength}


def _in_a_periodic_cell(
    source: Source, settings: Settings, structure: Structure, axis: int, strength: float
) -> Sawtooth:
    keys, (middle, vacuum) = settings.field, structure.vacuum(axis)
    if keys.peak is None and vacuum < _LEAST_VACUUM:
        raise InputError(
            f"{source.name}: a field along vector {axis + 1} is not supported, since that is periodic and has no "
            "vacuum; task = phonons gives the response of a solid to a weak one"
        )
    corrects = keys.dipole_correction is not False
    if corrects and (settings.charge or not all(structure.periodic)):
        what = "a charge" if settings.charge else "another direction that is not periodic"
        raise InputError(f"{source.name}: a dipole correction is not supported with {what}; see structure.periodic")
    fall = keys.fall or _FALL / structure.heights[axis]
    return Sawtooth(axis, strength, fall, (middle - fall / 2) % 1 if keys.peak is None else keys.peak, corrects)


def build_field(source: Source, settings: Settings, structure: Structure) -> tuple[Sawtooth, ...]:
    keys, parts = settings.field, []
    for axis, strength in _components(source, keys, structure).items():
        if structure.periodic[axis] and (strength or keys.dipole_correction is not False):
            parts.append(_in_a_periodic_cell(source, settings, structure, axis, strength))
        elif strength:
            parts.append(Sawtooth(axis, strength, _FALL / structure.heights[axis]))
    if any(part.peak is not None for part in parts):
        if len(parts) > 1:
            raise InputError(
                f"{source.where('field.strength')}: in a periodic cell it must be normal to the planes of two vectors; "
                "see structure.periodic"
            )
    elif idle := [name for name in ("dipole_correction", "peak", "fall") if getattr(keys, name)]:
        reason = (
            "a non-periodic direction has no copies to correct for"
            if not all(structure.periodic)
            else "there is no field"
        )
        source.warnings.append(f"there is no use for field.{', field.'.join(idle)}, since {reason}")
    return tuple(parts)
