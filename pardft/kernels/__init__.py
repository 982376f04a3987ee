"""The hot loops. `kernels` is the best set that this machine runs, or the one that PARDFT_KERNELS names."""

import os

import numpy as np

from pardft.arrays import Array
from pardft.errors import InputError
from pardft.kernels.native import NativeKernels, usable_variants
from pardft.kernels.twins import NumpyKernels


def _choose() -> NumpyKernels:
    choices = [*usable_variants(), "numpy"]
    choice = os.environ.get("PARDFT_KERNELS") or choices[0]
    if choice not in choices:
        raise InputError(f"PARDFT_KERNELS={choice} is not available here; choose from {', '.join(choices)}")
    return NumpyKernels() if choice == "numpy" else NativeKernels(choice)


def empty_buffer(places: int, lanes: int, dtype: np.dtype) -> Array:
    """An array (places, lanes) aligned for the widest vectors."""
    size = places * lanes * dtype.itemsize
    memory = np.empty(size + 64, np.uint8)
    offset = -memory.ctypes.data % 64
    return memory[offset : offset + size].view(dtype).reshape(places, lanes)


def zero_buffer(like: Array) -> Array:
    buffer = empty_buffer(like.shape[0], like.shape[1], like.dtype)
    buffer[:] = 0
    return buffer


kernels = _choose()
