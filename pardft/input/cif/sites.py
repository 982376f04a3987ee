"""The atomic sites of a CIF, and the atoms that a space group makes of them."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from pardft.arrays import Array
from pardft.crystal.elements import ISOTOPES, SYMBOLS
from pardft.input.cif.block import Block, CifError
from pardft.input.cif.groups import Group

_SAME_PLACE = 0.1  # Å; images this close are one atom whose coordinates were rounded, since no two atoms can be
_SAME_MOMENT = 0.02  # Bohr magnetons
_KNOWN = {*SYMBOLS[1:], *ISOTOPES}


class Site(NamedTuple):
    label: str
    symbol: str  # of an element, or D or T
    place: Array  # fractional
    moment: Array  # in units of the lattice vectors
    multiplicity: int | None  # as declared


class Orbit(NamedTuple):
    site: Site
    places: Array  # (atoms, 3), fractional
    moments: Array  # (atoms, 3), in units of the lattice vectors
    shift: float  # Å by which the site was moved onto its special position


def declared_formula(block: Block) -> Counter[str]:
    """The elements of `_chemical_formula_sum` with their amounts; empty if it is absent or no formula."""
    text = block.text("_chemical_formula_sum") or ""
    if text.isupper():
        text = " ".join(word.capitalize() for word in text.split()) if " " in text else text
    formula = Counter[str]()
    if re.fullmatch(r"(\s*[A-Z][a-z]?\s*(\d+\.?\d*|\.\d+)?)+\s*", text):
        for symbol, amount in re.findall(r"([A-Z][a-z]?)\s*([\d.]*)", text):
            formula["H" if symbol in ISOTOPES else symbol] += float(amount or 1)  # type: ignore[assignment]
    return +formula if set(formula) <= _KNOWN else Counter()


def _symbol(text: str, is_label: bool, formula: Counter[str], mixed_case: bool, warnings: list[str]) -> str:
    """A type symbol starts with its element. So does a label, but CA1 may be calcium or a carbon."""
    letters = re.match(r"[A-Za-z]*", text)[0]  # type: ignore[index]
    if letters.lower().startswith("wat"):
        raise CifError(f"the site {text} is a water molecule without its hydrogen; add those atoms")
    readings = [start for start in dict.fromkeys([letters[:2].capitalize(), letters[:1].upper()]) if start in _KNOWN]
    if not readings or (not is_label and letters.capitalize() not in _KNOWN):
        raise CifError(f"'{text[:20]}' names no element; correct it, or give each site an _atom_site_type_symbol")
    if not is_label or len(readings) == 1:
        return readings[0]
    if in_formula := [symbol for symbol in readings if symbol in formula]:
        return in_formula[-1] if mixed_case and letters[1].isupper() else in_formula[0]
    if letters[1].islower():
        return readings[0]
    if mixed_case:
        return readings[1]
    warnings.append(
        f"the site {text} is taken as {readings[0]}, not {readings[1]}; an _atom_site_type_symbol would say"
    )
    return readings[0]


def _vectors(block: Block, prefix: str, unknown: float | None = None) -> Array | None:
    if f"{prefix}_x" not in block.items:
        return None
    columns = [block.numbers(f"{prefix}_{axis}", unknown) for axis in "xyz"]
    if len({len(column) for column in columns}) > 1:
        raise CifError(f"{prefix}_x, _y and _z do not have a value for each site; correct them")
    return np.transpose(columns)


def _moments(block: Block, labels: list[str], cell: Array) -> dict[str, Array]:
    """By label, in units of the lattice vectors."""
    owners = block.column("_atom_site_moment_label")
    if (along_axes := _vectors(block, "_atom_site_moment_crystalaxis", 0.0)) is not None:
        vectors = along_axes / np.linalg.norm(cell, axis=1)
    elif (cartesian := _vectors(block, "_atom_site_moment_cartn", 0.0)) is not None:
        vectors = cartesian @ np.linalg.inv(cell)
    elif any(tag.startswith("_atom_site_moment") for tag in block.items):
        raise CifError("its moments are in a form that is not supported; give _atom_site_moment.crystalaxis_x, y and z")
    else:
        return {}
    if len(owners) != len(vectors) or not set(owners) <= set(labels):
        raise CifError("each moment needs the label of a site in _atom_site_moment.label; correct them")
    return dict(zip(map(str, owners), vectors, strict=True))


def _of_each_site(block: Block, tag: str, count: int, unknown: float) -> Array:
    values = block.numbers(tag, unknown) if tag in block.items else np.full(count, unknown)
    if len(values) != count:
        raise CifError(f"{tag} does not have a value for each site; correct it")
    return values


def read_sites(block: Block, cell: Array, warnings: list[str]) -> list[Site]:
    places = _vectors(block, "_atom_site_fract")
    if places is None:
        cartesian = _vectors(block, "_atom_site_cartn")
        assert cartesian is not None
        places = cartesian @ np.linalg.inv(cell)
    count = len(places)
    types = block.column("_atom_site_type_symbol") or [None] * count
    names = block.column("_atom_site_label") or types
    if len(types) != count or len(names) != count:
        raise CifError("the labels or type symbols are not in the loop of the coordinates; correct that")
    labels = [name or kind or "?" for name, kind in zip(names, types, strict=True)]
    occupancies = _of_each_site(block, "_atom_site_occupancy", count, 1.0)
    hydrogens = _of_each_site(block, "_atom_site_attached_hydrogens", count, 0.0)
    tags = ("_atom_site_site_symmetry_multiplicity", "_atom_site_symmetry_multiplicity")
    multiplicities = _of_each_site(block, tags[tags[0] not in block.items], count, 0.0)
    if (multiplicities == 1).all():  # which many programs write whatever the group is
        multiplicities[:] = 0
    flags = block.column("_atom_site_calc_flag")
    formula, moments = declared_formula(block), _moments(block, labels, cell)
    mixed_case = any(re.match("[A-Z][a-z]", label) for label in labels)

    sites = []
    for index, label in enumerate(labels):
        if flags[index : index + 1] == ["dum"]:  # no atom, but a point such as the centre of a ring
            continue
        if abs(occupancies[index] - 1) > 1e-3:
            raise CifError(f"partly occupied sites, such as {label}, are not supported; make an ordered supercell")
        if hydrogens[index]:
            raise CifError(f"the site {label} has hydrogen attached whose place is not given; add those atoms")
        symbol = _symbol(types[index] or label, not types[index], formula, mixed_case, warnings)
        moment = moments.get(label, np.zeros(3))
        sites.append(Site(label, symbol, places[index], moment, int(multiplicities[index]) or None))
    return sites


def _offsets(points: Array, others: Array) -> Array:
    """The shortest fractional vectors (points, others, 3) from each of the others to each point."""
    differences = points[:, None] - others
    return differences - np.round(differences)


def coincide(points: Array, others: Array, cell: Array) -> Array:
    """(points, others)"""
    return np.linalg.norm(_offsets(points, others) @ cell, axis=2) < _SAME_PLACE


def orbit_of(site: Site, group: Group, cell: Array) -> Orbit:
    """The site goes to the mean of its coinciding images, which is the special position that it was rounded from."""
    place = site.place
    for _ in range(3):  # after a move, more images may coincide
        images = group.rotations @ place + group.translations
        staying = coincide(images, place[None], cell)[:, 0]
        step = _offsets(images[staying], place[None])[:, 0].mean(axis=0)
        place = place + step * (np.abs(step) > 1e-14)
    places = (group.rotations @ place + group.translations) % 1
    # A moment is an axial vector, which time reversal turns round.
    signs = group.spin_signs * np.linalg.det(group.rotations)
    moments = signs[:, None] * (group.rotations @ site.moment)
    same = coincide(places, places, cell)
    first = same.argmax(axis=1)
    if np.linalg.norm((moments - moments[first]) @ cell, axis=1).max() > _SAME_MOMENT:
        raise CifError(f"the moment of {site.label} does not have the symmetry of {group.name}; correct one of them")
    kept = first == np.arange(len(places))
    return Orbit(site, places[kept], moments[kept], float(np.linalg.norm((place - site.place) @ cell)))
