"""ASE's argument `kpts`, as keys."""

from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import kpts2sizeandoffsets

from pardft.arrays import Table
from pardft.errors import InputError


def is_band_path(kpts: Any) -> bool:
    return hasattr(kpts, "special_points") or (isinstance(kpts, Mapping) and "path" in kpts)


def _grid(atoms: Atoms, **options: Any) -> Table:
    """Monkhorst and Pack's own: with an even count it misses Gamma."""
    sizes, offsets = (np.array(part) for part in kpts2sizeandoffsets(atoms=atoms, **options))
    shift = (offsets * sizes + (sizes + 1) / 2).round(6) % 1
    return {"kpoints.grid": sizes.tolist(), "kpoints.shift": shift.tolist()}


def kpts_as_keys(kpts: Any, atoms: Atoms) -> Table:
    try:
        if isinstance(kpts, Mapping):
            return kpts_as_keys(kpts["kpts"], atoms) if set(kpts) == {"kpts"} else _grid(atoms, **kpts)
        if isinstance(kpts, Real):
            return _grid(atoms, density=kpts)
        if len(kpts) == 3 and all(isinstance(count, Integral) for count in kpts):
            return _grid(atoms, size=kpts)
        if len(kpts) == 4 and isinstance(kpts[3], str) and kpts[3] == "gamma":
            return _grid(atoms, size=kpts[:3], gamma=True)
        return {"kpoints.points": np.array(kpts, float).reshape(len(kpts), 3).tolist()}
    except (TypeError, ValueError, LookupError, ZeroDivisionError):
        raise InputError(
            f"Pardft, kpts: {kpts!r} is none of ASE's forms; give three counts, a density, a list of points, a band "
            "path, or a dictionary with size, density, gamma or even"
        ) from None
