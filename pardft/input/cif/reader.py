"""A CIF as atoms, checked against what the file declares of them."""

from collections import Counter
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, covalent_radii
from ase.geometry import cell_to_cellpar, cellpar_to_cell

from pardft.arrays import Array
from pardft.crystal.elements import ISOTOPES
from pardft.crystal.structure import Structure
from pardft.errors import InputError
from pardft.input.cif.block import Block, CifError, blocks_of
from pardft.input.cif.groups import Group, declared_groups, is_magnetic
from pardft.input.cif.sites import Orbit, Site, coincide, declared_formula, orbit_of, read_sites

_PARAMETERS = [f"_cell_length_{axis}" for axis in "abc"] + [f"_cell_angle_{n}" for n in ("alpha", "beta", "gamma")]
_MODULATED = ("_cell_wave_vector", "_space_group_symop_ssg", "_space_group_symop_magn_ssg", "_atom_site_fourier")
_SAME_METRIC = 2e-3  # relative; what rounding the lengths and angles may do


class _Crystal(NamedTuple):
    """One reading of the file. Lengths are in Å."""

    group: Group
    cell: Array
    orbits: list[Orbit]

    @property
    def symbols(self) -> list[str]:
        return [orbit.site.symbol for orbit in self.orbits for _ in orbit.places]

    @property
    def elements(self) -> list[str]:
        return ["H" if symbol in ISOTOPES else symbol for symbol in self.symbols]

    @property
    def places(self) -> Array:
        return np.vstack([orbit.places for orbit in self.orbits])

    def is_like(self, other: "_Crystal") -> bool:
        alike = np.equal.outer(self.symbols, other.symbols) & coincide(self.places, other.places, self.cell)
        return bool(alike.any(axis=0).all() and alike.any(axis=1).all())

    def closest_approach(self) -> float:
        """The least distance between two atoms over the sum of their covalent radii, or 2 if that is less."""
        radii = covalent_radii[[atomic_numbers[element] for element in self.elements]]
        structure = Structure(self.cell, tuple(self.elements), self.places @ self.cell)
        ratios = [
            (np.linalg.norm(vectors, axis=1) / (radii[atom] + radii[others])).min(initial=2)
            for atom, others, vectors in structure.neighbours(4 * radii.max(), range(len(radii)))
        ]
        return float(min(ratios))


def _cell(block: Block) -> Array | None:
    """With a along x, and b in the xy plane."""
    values = [block.number(tag) for tag in _PARAMETERS]
    if all(value is None for value in values):
        return None
    if None in values:
        raise CifError(f"{_PARAMETERS[values.index(None)]} is missing; add it")
    parameters = np.array(values, float)
    cosines = np.cos(np.radians(parameters[3:]))
    if not (
        0.1 < parameters[:3].min() <= parameters[:3].max() < 1e5 and 1 - cosines @ cosines + 2 * cosines.prod() > 1e-9
    ):
        raise CifError("its lengths and angles make no cell; correct them")
    return np.asarray(cellpar_to_cell(parameters))


def _symmetric_cell(cell: Array, group: Group) -> Array:
    """The cell with the lengths and angles that the group demands, if it has them but for rounding."""
    metric = cell @ cell.T
    turned = group.rotations.swapaxes(1, 2) @ metric @ group.rotations
    lengths = np.sqrt(np.diagonal(metric))
    error = np.abs((turned - metric) / np.outer(lengths, lengths)).max()
    if error > _SAME_METRIC:
        raise CifError(f"its cell does not have the symmetry of {group.name}; correct the lengths, angles or setting")
    return cell if error < 1e-12 else np.asarray(cellpar_to_cell(cell_to_cellpar(np.linalg.cholesky(turned.mean(0)))))


def _crystal(block: Block, sites: list[Site], group: Group, cell: Array) -> _Crystal:
    cell = _symmetric_cell(cell, group)
    orbits: list[Orbit] = []
    places, owners = np.zeros((0, 3)), list[Site]()
    for site in sites:
        orbit = orbit_of(site, group, cell)
        taken = np.flatnonzero(coincide(orbit.places[:1], places, cell))
        if not len(taken):
            orbits.append(orbit)
            places = np.vstack([places, orbit.places])
            owners += [site] * len(orbit.places)
        elif (owner := owners[taken[0]]).symbol != site.symbol:  # else the file lists the images of a site too
            raise CifError(f"under {group.name}, {owner.label} and {site.label} are on top of each other; remove one")
    crystal = _Crystal(group, cell, orbits)
    _check_counts(block, crystal)
    return crystal


def _check_counts(block: Block, crystal: _Crystal) -> None:
    group = crystal.group
    for site, places, *_ in crystal.orbits:
        # Older files give the order of the site's symmetry under the same tag.
        if site.multiplicity not in (None, len(places), len(group.rotations) // len(places)):
            raise CifError(
                f"under {group.name}, {site.label} makes {len(places)} atoms, but the file declares "
                f"{site.multiplicity}; correct the space group or the site"
            )
    formula, counts = declared_formula(block), Counter(crystal.elements)
    if not formula:
        return
    found = sum(counts.values()) / sum(formula.values())
    units = block.number("_cell_formula_units_z")
    in_proportion = all(abs(counts[name] - found * formula[name]) < 0.02 * found for name in {*formula, *counts})
    # Some programs give the content of the whole cell as the formula, beside the Z of the smallest one.
    if not in_proportion or (units and min(abs(found - units), abs(found - 1)) > 0.02 * found):
        content = " ".join(f"{name}{count}" for name, count in counts.items())
        raise CifError(
            f"under {group.name} its sites make {content}, but it declares '{block.text('_chemical_formula_sum')}'"
            + (f" with Z = {units:g}" if units else "")
            + "; add the missing atoms, or correct the space group or the formula"
        )


def _only_reading(block: Block, sites: list[Site], cell: Array, warnings: list[str]) -> _Crystal:
    """The one crystal that agrees with all that the file declares."""
    crystals: list[_Crystal] = []
    faults = []
    for group in declared_groups(block):
        try:
            crystal = _crystal(block, sites, group, cell)
        except CifError as fault:
            faults.append(fault)
            continue
        if not any(map(crystal.is_like, crystals)):
            crystals.append(crystal)
    if not crystals:
        raise min(faults, key=lambda fault: str(fault).startswith("its cell"))
    if len(crystals) == 1:
        return crystals[0]
    # In the wrong origin, sites miss their special positions: there are more atoms, and they are too close.
    first, *others = sorted(crystals, key=lambda crystal: len(crystal.symbols))
    options = " and ".join(f"{len(crystal.symbols)} atoms under {crystal.group.name}" for crystal in crystals)
    is_origin = all(":" in crystal.group.name for crystal in crystals)
    roomy = first.closest_approach()
    if is_origin and all(
        len(other.symbols) >= len(first.symbols) and other.closest_approach() < min(0.9, 0.9 * roomy)
        for other in others
    ):
        warnings.append(
            f"the origin is not stated; it is taken as {first.group.name}, as atoms are too close otherwise"
        )
        return first
    raise CifError(f"it makes {options}; name the setting as in 'F d -3 m :2', or list all symmetry operations")


def _atoms(crystal: _Crystal, periodic: bool) -> Atoms:
    atoms = Atoms(
        crystal.elements, crystal.places @ crystal.cell, cell=crystal.cell if periodic else None, pbc=periodic
    )
    if set(crystal.symbols) & set(ISOTOPES):
        atoms.set_masses([ISOTOPES.get(symbol) for symbol in crystal.symbols])
    moments = np.vstack([orbit.moments for orbit in crystal.orbits]) @ crystal.cell
    if moments.any():
        atoms.set_initial_magnetic_moments(moments)
    return atoms


def _read(text: str, notes: list[str], warnings: list[str]) -> Atoms:
    blocks = [block for block in blocks_of(text) if block.column("_atom_site_fract_x", "_atom_site_cartn_x")]
    if not blocks:
        raise CifError("there are no atoms in it; check the file")
    block = blocks[-1]
    if len(blocks) > 1:
        notes.append(f"the file has {len(blocks)} structures, of which the last, {block.name}, is taken")
    if any(tag.startswith(_MODULATED) for tag in block.items):
        raise CifError("modulated structures are not supported; make a commensurate supercell")
    cell = _cell(block)
    if cell is None:  # a molecule
        if "_atom_site_fract_x" in block.items:
            raise CifError("it has fractional coordinates but no cell; add _cell_length_a and the others")
        orbits = [Orbit(s, s.place[None], s.moment[None], 0.0) for s in read_sites(block, np.eye(3), warnings)]
        return _atoms(_Crystal(declared_groups(block)[0], np.eye(3), orbits), periodic=False)
    if not (sites := read_sites(block, cell, warnings)):
        raise CifError("there are no atoms in it; check the file")
    if any(site.moment.any() for site in sites) and not is_magnetic(block) and len(declared_groups(block)[0][1]) > 1:
        raise CifError("it has moments but no magnetic operations, so those of the other atoms are unknown; add them")
    crystal = _only_reading(block, sites, cell, warnings)
    if (shift := max(orbit.shift for orbit in crystal.orbits)) > 1e-6:
        notes.append(f"atoms were moved by up to {shift:.2g} Å, onto the special positions of {crystal.group.name}")
    if np.abs(crystal.cell - cell).max() > 1e-6:
        notes.append(f"the cell was given the exact symmetry of {crystal.group.name}")
    volume, declared = abs(np.linalg.det(cell)), block.number("_cell_volume")
    if declared and abs(declared - volume) > 0.01 * volume:
        warnings.append(f"the lengths and angles make a volume of {volume:.2f} Å³, but _cell_volume is {declared:g}")
    return _atoms(crystal, periodic=True)


def read_cif(text: str, name: str, notes: list[str], warnings: list[str]) -> Atoms:
    """Moments are Cartesian vectors. What was decided or is doubtful is added to `notes` and `warnings`."""
    try:
        return _read(text, notes, warnings)
    except CifError as fault:
        raise InputError(f"{name}: {fault}") from None
