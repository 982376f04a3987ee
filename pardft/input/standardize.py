"""`structure.standardize`: the input again, for a standard cell."""

import numpy as np

from pardft.crystal.standard import standardized
from pardft.crystal.structure import Structure
from pardft.crystal.symmetry import numbered
from pardft.errors import InputError
from pardft.input import values as v
from pardft.input.geometry import build_structure
from pardft.input.schema import kind_of
from pardft.input.source import Source
from pardft.units import ANGSTROM

# Keys that name atoms or directions of the cell as it was given; and those that count what a cell holds.
_OF_ITS_AXES = """structure.fixed structure.fixed_axes structure.fixed_directions structure.other_constraints
    kpoints.points basis.fft_grid basis.mesh occupations.diagonal field.strength field.axis field.peak spin.axis
    output.planar_average md.velocities md.deformations relax.deformations bands.points bands.labels phonons.qpoints
    phonons.polarizations polarization.axes neb.final neb.final_positions neb.through neb.through_positions
    anisotropy.directions propagate.directions propagate.velocities wannier.centres"""
_OF_ITS_SIZE = """charge spin.total_moment occupations.bands occupations.values output.orbitals gw.states
    wannier.count"""


_WAVE_VECTORS = ("kpoints.points", "bands.points", "phonons.qpoints")


def _refuse(source: Source, keys: str) -> None:
    for key in keys.split():
        section, _, name = key.rpartition(".")
        value = (source.table.get(section, {}) if section else source.table).get(name)
        if value and not (key in _WAVE_VECTORS and not np.any(value)):  # Gamma is the same in any cell
            raise InputError(
                f"{source.where('structure.standardize')}: it is not supported with {key}, which is meant for the cell "
                "as given; leave one of them out"
            )


def _given_grids(source: Source) -> list[str]:
    sections = {name: keys for name, keys in source.table.items() if isinstance(keys, dict)}
    given = [f"{section}.{name}" for section, keys in sections.items() for name in keys]
    return [key for key in given if kind_of(key) is v.GRID]


def _is_turned(old: Structure, new: Structure) -> bool:
    return len(old.species) != len(new.species) or old.strain_to(new) > 0.02


def standardize(source: Source) -> None:
    settings = source.settings()
    keys, where = settings.structure, source.where("structure.standardize")
    if keys.standardize == "none":
        return
    old, given = build_structure(source.changed({}), settings), source.table["structure"]
    if sum(old.periodic) < 2:
        raise InputError(f"{where}: a molecule or a wire has no standard cell; leave it out")
    vectors = [np.ndim(moment) for moment in [*given.get("moments", ()), *(settings.spin.polarization or {}).values()]]
    if any(vectors):
        raise InputError(f"{where}: it is not supported with moments that are vectors; leave it out")
    _refuse(source, _OF_ITS_AXES)
    carried = {name: given[name] for name in ("moments", "masses") if name in given}
    kinds = numbered(list(zip(old.species, *carried.values(), strict=True)))
    found = standardized(old, kinds, keys.standardize == "primitive", keys.standardize_within)
    if found is None:
        raise InputError(f"{where}: no standard cell was found; try another structure.standardize_within")
    new = found.structure
    if len(new.species) != len(old.species):
        _refuse(source, _OF_ITS_SIZE)
    if _is_turned(old, new):
        source.warnings += [f"{key} now refers to the standard cell" for key in _given_grids(source)]
    source.table["structure"] = {
        "cell": (new.cell / ANGSTROM).tolist(),
        "species": list(new.species),
        "positions": (new.positions / ANGSTROM).tolist(),
        "periodic": list(new.periodic),
    } | {name: [values[atom] for atom in found.atoms] for name, values in carried.items()}
    source.is_standardized = True
    source.notes.append(
        f"the structure is now the {keys.standardize} cell of {found.space_group}, with {len(new.species)} atoms for "
        f"the {len(old.species)} given; it was made symmetric within {keys.standardize_within / ANGSTROM:g} Å"
    )
