"""The symmetry operations that a CIF declares, in every setting that its words allow."""

import re
from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

import gemmi
import numpy as np

from pardft.arrays import Array
from pardft.input.cif.block import Block, CifError

_LISTED = ("_space_group_symop_operation_xyz", "_symmetry_equiv_pos_as_xyz")
_MAGNETIC = ("_space_group_symop_magn_operation_xyz", "_magnetic_space_group_symop_operation_xyz")
_MAGNETIC_CENTRINGS = ("_space_group_symop_magn_centering_xyz",)
_HALL = ("_space_group_name_hall", "_symmetry_space_group_name_hall")
_SYMBOL = ("_space_group_name_h-m_alt", "_symmetry_space_group_name_h-m", "_space_group_name_h-m_full")
_NUMBER = ("_space_group_it_number", "_symmetry_int_tables_number")
_SETTING = ("_space_group_it_coordinate_system_code", "_symmetry_space_group_setting")
_MOST_OPERATIONS = 10_000


class Group(NamedTuple):
    """x → R x + t on fractional coordinates."""

    name: str  # for messages
    rotations: Array  # (operations, 3, 3)
    translations: Array  # (operations, 3)
    spin_signs: Array  # (operations,), -1 where time is reversed


def _group(name: str, operations: Iterable[gemmi.Op], signs: Iterable[int] | None = None) -> Group:
    matrices = np.array([operation.float_seitz() for operation in operations])
    spin_signs = np.ones(len(matrices), int) if signs is None else np.array(list(signs))
    return Group(name, matrices[:, :3, :3], matrices[:, :3, 3] % 1, spin_signs)


def _operation(text: str | None) -> tuple[gemmi.Op, int]:
    """With the sign of time reversal, which magnetic files give as a fourth part."""
    parts = "".join((text or "").split()).split(",")
    try:
        operation = gemmi.Op(",".join(parts[:3]))
        sign = {"1": 1, "+1": 1, "-1": -1}[parts[3] if len(parts) == 4 else "1"]
        if len(parts) <= 4 and abs(operation.det_rot()) == gemmi.Op.DEN**3:
            return operation.wrap(), sign
    except (ValueError, RuntimeError, KeyError):
        pass
    raise CifError(f"'{(text or '?')[:40]}' is not a symmetry operation; correct it")


def _generated(name: str, listed: list[tuple[gemmi.Op, int]]) -> Group:
    """The listed operations in their order, followed by any products of them that the list leaves out."""
    found = {(operation.triplet(), sign): operation for operation, sign in listed}
    generators: list[tuple[gemmi.Op, int]] = []
    reached = {("x,y,z", 1): gemmi.Op()}
    for operation, sign in listed:
        if (operation.triplet(), sign) in reached:
            continue
        generators.append((operation, sign))
        queue = list(reached.items())
        for (_, own_sign), member in queue:
            for generator, generator_sign in generators:
                product = (member * generator).wrap()
                key = product.triplet(), own_sign * generator_sign
                if key not in reached:
                    reached[key] = product
                    queue.append((key, product))
            if len(reached) > _MOST_OPERATIONS:
                raise CifError("its symmetry operations make no space group; correct them")
    found |= reached
    return _group(name, found.values(), (sign for _, sign in found))


def _in_order_of_ase(group: Group, number: int) -> Group:
    """Atoms come in the order of the operations, and users number them as ASE lists them."""
    if len(group.rotations) == 1:
        return group
    from ase.spacegroup.spacegroup import Spacegroup, SpacegroupNotFoundError

    def key(rotation: Array, translation: Array) -> tuple[int, ...]:
        return (*np.rint(rotation).ravel().astype(int), *np.rint(24 * translation).astype(int) % 24)

    places = {key(*operation): place for place, operation in enumerate(zip(*group[1:3], strict=True))}
    for setting in (1, 2):
        try:
            keys = [key(*operation) for operation in Spacegroup(number, setting).get_symop()]
        except SpacegroupNotFoundError:
            break
        if set(keys) == set(places):
            order = [places[key] for key in dict.fromkeys(keys)]
            return group._replace(rotations=group.rotations[order], translations=group.translations[order])
    return group


def _compact(symbol: str) -> str:
    return re.sub(r"[\s_()]", "", symbol).lower()


@cache
def _full_symbols() -> dict[str, set[str]]:
    """The Hall symbols that each full symbol, such as P 21/n 21/m 21/a, may stand for."""
    import warnings

    import spglib

    symbols: dict[str, set[str]] = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        for kind in filter(None, map(spglib.get_spacegroup_type, range(1, 531))):
            symbols.setdefault(_compact(kind.international_full), set()).add(kind.hall_symbol)
    return symbols


def _named(symbol: str) -> list[gemmi.SpaceGroup]:
    """The settings that a Hermann-Mauguin symbol without a suffix may mean."""
    table = list(gemmi.spacegroup_table())
    words = re.sub(r"[_()]", "", symbol)
    if found := gemmi.find_spacegroup_by_name(words):
        named = [group for group in table if group.hm == found.hm]
    else:
        halls = _full_symbols().get(_compact(symbol), ())
        known = [gemmi.find_spacegroup_by_ops(gemmi.symops_from_hall(hall)) for hall in sorted(halls)]
        named = [group for group in known if group]
    # A short monoclinic symbol does not say which axis is the unique one.
    lattice, axis = _compact(symbol)[:1], _compact(symbol)[1:]
    spellings = {f"{lattice}1{axis}1", f"{lattice}11{axis}", f"{lattice}{axis}11"}
    short = [group for group in table if 3 <= group.number <= 15 and _compact(group.hm) in spellings]
    return short or named


def _settings_of_symbol(symbol: str) -> list[gemmi.SpaceGroup]:
    """A suffix names the origin or the axes: `:2`, the S and Z of the ICSD, H and R, or `(origin choice 2)`."""
    parts = re.fullmatch(r"(.+?)\s*(?::\s*([12hr])|([szhr])|hr|\(?origin\D*([12])\)?)?", symbol.strip(), re.IGNORECASE)
    assert parts is not None
    suffix = next(filter(None, parts.groups()[1:]), "").upper()
    suffix = {"S": "1", "Z": "2"}.get(suffix, suffix or "H" * symbol.upper().startswith("H"))
    return [group for group in _named(parts[1]) if not suffix or group.ext in (suffix, "\0")]


def _declared_number(block: Block) -> int | None:
    text = block.text(*_NUMBER)
    if text is not None and not (text.isdecimal() and 1 <= int(text) <= 230):
        raise CifError(f"there is no space group with the number {text[:20]}; correct it")
    return int(text) if text else None


def _named_groups(block: Block) -> list[Group]:
    """From the Hall symbol, or else the Hermann-Mauguin symbol, or else the number."""
    hall, symbol, number = block.text(*_HALL), block.text(*_SYMBOL), _declared_number(block)
    if hall:
        try:
            operations = gemmi.symops_from_hall(hall)
        except (ValueError, RuntimeError):
            raise CifError(f"'{hall[:40]}' is not a Hall symbol; correct it, or list the operations") from None
        if not (known := gemmi.find_spacegroup_by_ops(operations)):
            return [_group(hall, operations)]
        settings = [known]
        if symbol and (named := _settings_of_symbol(symbol)) and named[0].number != known.number:
            raise CifError(f"the Hall symbol '{hall}' is not that of '{symbol}'; correct one of them")
    elif symbol:
        if not (settings := _settings_of_symbol(symbol)):
            raise CifError(f"the space group '{symbol[:40]}' is not known; correct it, or list the operations")
    elif number:
        standard = gemmi.find_spacegroup_by_number(number)
        settings = [group for group in gemmi.spacegroup_table() if group.hm == standard.hm]
    else:
        return []
    if number and settings[0].number != number:
        raise CifError(f"'{hall or symbol}' is space group {settings[0].number}, not {number}; correct one of them")
    if code := (block.text(*_SETTING) or "").upper():
        of_number = [group for group in gemmi.spacegroup_table() if group.number == settings[0].number]
        allowed = settings if hall or symbol else of_number
        codes = {group.xhm(): (group.ext, (group.ext.strip("\0") + group.qualifier).upper()) for group in allowed}
        in_standard_axes = [group for group in settings if code in codes[group.xhm()]]
        settings = in_standard_axes or [group for group in allowed if code in codes[group.xhm()]] or settings
    return [_in_order_of_ase(_group(group.xhm(), group.operations()), group.number) for group in settings]


def is_magnetic(block: Block) -> bool:
    return bool(block.column(*_MAGNETIC))


def declared_groups(block: Block) -> list[Group]:
    """One group, or several if the file leaves the setting open or its operations and its symbol disagree."""
    if is_magnetic(block):
        operations = list(map(_operation, block.column(*_MAGNETIC)))
        centrings = list(map(_operation, block.column(*_MAGNETIC_CENTRINGS) or ["x,y,z"]))
        products = [((shift * op).wrap(), flip * sign) for shift, flip in centrings for op, sign in operations]
        return [_generated("its magnetic operations", products)]
    if any(tag.startswith("_space_group_magn") for tag in block.items):
        raise CifError("it names a magnetic space group but does not list its operations; save it with them")
    if not (listed := block.column(*_LISTED)):
        return _named_groups(block) or [_group("P 1", [gemmi.Op()])]
    group = _generated("its listed operations", list(map(_operation, listed)))
    try:
        named = _named_groups(block)
    except CifError:  # the operations say it all, and many programs write symbols of their own
        return [group]
    return [group, *(other for other in named if len(other.rotations) > len(group.rotations))]
