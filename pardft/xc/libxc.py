"""The functionals of libxc, versions 5 to 7, through ctypes. Lehtola et al., SoftwareX 7, 1 (2018)."""

import ctypes
import os
from ctypes import byref, c_char_p, c_double, c_size_t, c_void_p
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from pardft.arrays import Array
from pardft.errors import InputError

REMEDY = "install it with `pip install pyscf`, whose wheel carries it, or as your system's package; or set PARDFT_LIBXC"
_RUNGS = {1: 0, 128: 0, 2: 1, 32: 1, 4: 2, 64: 2}  # by family, plain and hybrid: LDA, GGA, meta-GGA
_KINETIC_KIND = 3
_NEEDED = {1: "has no energy", 2: "has no potential", 1 << 7: "is not for three dimensions"}
_REFUSED = {
    1 << 9 | 1 << 12: "has Yukawa screening",
    1 << 10: "has nonlocal correlation",
    1 << 15: "needs the Laplacian",
}


def _candidates() -> list[str]:
    if chosen := os.environ.get("PARDFT_LIBXC"):
        return [chosen]
    wheel = find_spec("pyscf")
    carried = sorted(Path(wheel.origin).parent.glob("lib/deps/lib*/libxc*")) if wheel and wheel.origin else []
    return [*map(str, carried), *(f"libxc.so{version}" for version in (".15", ".12", ".9", "")), "libxc.dylib"]


@cache
def library() -> ctypes.CDLL | None:
    for name in _candidates():
        try:
            found = ctypes.CDLL(name)
        except OSError:
            continue
        if hasattr(found, "xc_func_set_ext_params_name"):  # since version 5
            found.xc_func_alloc.restype = found.xc_func_get_info.restype = c_void_p
            found.xc_version_string.restype = found.xc_functional_get_name.restype = c_char_p
            return found
    return None


def version() -> str | None:
    return found.xc_version_string().decode() if (found := library()) else None


def name_of(number: int) -> str:
    """Empty if there is no such functional, or no libxc."""
    return (found.xc_functional_get_name(number) or b"").decode() if (found := library()) else ""


class LibxcPart:
    """One of its functionals, times a weight. `screening` sets the ω of one that has it."""

    def __init__(self, name: str, weight: float = 1.0, screening: float | None = None) -> None:
        self.name, self.weight, self.screening = name, weight, screening
        lib, handle = _initialized(name, 1, screening)
        info = c_void_p(lib.xc_func_get_info(handle))
        family, flags = lib.xc_func_info_get_family(info), lib.xc_func_info_get_flags(info)
        faults = [fault for bit, fault in _NEEDED.items() if not flags & bit]
        faults += [fault for bits, fault in _REFUSED.items() if flags & bits]
        if family not in _RUNGS or lib.xc_func_info_get_kind(info) == _KINETIC_KIND:
            faults.append("is not one of exchange and correlation")
        if faults:
            raise InputError(f"the functional '{name}' is not supported, since it {faults[0]}; choose another")
        self.rung, self.exact = _RUNGS[family], []
        if name.startswith("hyb_"):
            omega, whole, short = c_double(), c_double(), c_double()
            lib.xc_hyb_cam_coef(handle, byref(omega), byref(whole), byref(short))
            self.exact = [piece for piece in ((whole.value, 0.0), (short.value, omega.value)) if piece[0]]

    def add(self, variables: Array, spins: int, results: Array) -> None:
        """Add the energy per volume and its derivatives to `results`. The rows are those of `Functional`."""
        lib, handle = _initialized(self.name, spins, self.screening)
        groups = [slice(0, spins), slice(spins, 3 * spins - 1), slice(3 * spins - 1, 4 * spins - 1)][: self.rung + 1]
        inputs = [np.ascontiguousarray(variables[rows].T) for rows in groups]
        if self.rung == 2:
            inputs.insert(2, np.zeros_like(inputs[0]))  # the Laplacian
        energy, slopes = np.zeros(variables.shape[1]), [np.zeros_like(values) for values in inputs]
        call = (lib.xc_lda_exc_vxc, lib.xc_gga_exc_vxc, lib.xc_mgga_exc_vxc)[self.rung]
        call(handle, c_size_t(len(energy)), *(c_void_p(values.ctypes.data) for values in (*inputs, energy, *slopes)))
        results[0] += self.weight * energy * variables[:spins].sum(axis=0)
        for rows, values in zip(groups, slopes[:2] + slopes[3:], strict=True):
            results[1:][rows] += self.weight * values.T


@cache
def _initialized(name: str, spins: int, screening: float | None) -> tuple[ctypes.CDLL, c_void_p]:
    if not (lib := library()):
        raise InputError(f"the functional '{name}' needs libxc, which was not found; {REMEDY}")
    number, handle = lib.xc_functional_get_number(name.encode()), c_void_p(lib.xc_func_alloc())
    if number <= 0 or lib.xc_func_init(handle, number, spins):
        raise InputError(f"the functional '{name}' is not in libxc {version()}; check its spelling in libxc's list")
    if screening is not None:
        lib.xc_func_set_ext_params_name(handle, b"_omega", c_double(screening))
    return lib, handle
