import ctypes
import ctypes.util

import numpy as np
import pytest
from support import need

from pardft.errors import InputError
from pardft.xc.functional import NAMES, functional

LIBXC_NUMBERS = {
    "lda": (1, 12), "lda-pz": (1, 9), "lda-vwn": (1, 7), "lda-x": (1,),
    "pbe": (101, 130), "pbesol": (116, 133), "blyp": (106, 131),
}  # fmt: skip


def sample(spins, gradient, count=4000):
    rng = np.random.default_rng(2)
    densities = 10 ** rng.uniform(-5, 2, count) * rng.uniform(0.02, 1, (spins, count))
    slopes = rng.normal(size=(spins, 3, count)) * densities[:, None] ** (4 / 3) * 10 ** rng.uniform(-1, 1.2, count)
    sigmas = [(slopes[a] * slopes[b]).sum(axis=0) for a in range(spins) for b in range(a, spins)]
    return np.array([*densities, *(sigmas if gradient else [])])


def libxc(number, variables, spins):
    path = ctypes.util.find_library("xc")
    need(path, "libxc")
    library, count = ctypes.CDLL(path), variables.shape[1]
    library.xc_func_alloc.restype = ctypes.c_void_p
    handle = ctypes.c_void_p(library.xc_func_alloc())
    assert library.xc_func_init(handle, number, spins) == 0
    inputs = [np.ascontiguousarray(part.T) for part in (variables[:spins], variables[spins:]) if len(part)]
    outputs = [np.zeros(count), *map(np.zeros_like, inputs)]
    call = library.xc_gga_exc_vxc if len(inputs) == 2 else library.xc_lda_exc_vxc
    call(handle, ctypes.c_size_t(count), *(ctypes.c_void_p(array.ctypes.data) for array in inputs + outputs))
    return np.vstack([outputs[0] * variables[:spins].sum(axis=0), *(array.T for array in outputs[1:])])


@pytest.mark.parametrize("spins", [1, 2])
@pytest.mark.parametrize("name", LIBXC_NUMBERS)
def test_energy_and_potential_agree_with_libxc(name, spins):
    xc = functional(name)
    variables = sample(spins, xc.uses_gradient)
    parts = np.array([libxc(number, variables, spins) for number in LIBXC_NUMBERS[name]])
    error = np.vstack(xc.evaluate(variables)) - parts.sum(axis=0)
    assert np.abs(error / np.abs(parts).sum(axis=0)).max() < 1e-8


def test_xalpha_scales_exchange():
    variables = sample(2, False)
    assert np.allclose(
        functional("xalpha", 0.7).evaluate(variables)[1], 1.05 * functional("lda-x").evaluate(variables)[1]
    )


@pytest.mark.parametrize("spins", [1, 2])
@pytest.mark.parametrize("name", NAMES)
def test_second_derivatives_against_differences(name, spins):
    xc = functional(name)
    variables = sample(spins, xc.uses_gradient, 200)
    change = variables * np.random.default_rng(3).normal(size=variables.shape)
    plus, minus = (xc.evaluate(variables + step * change)[1] for step in (1e-5, -1e-5))
    assert (np.abs(xc.response(variables, change) - (plus - minus) / 2e-5) <= 1e-5 * np.abs(plus)).all()


@pytest.mark.parametrize("name", NAMES)
def test_vacuum_noise_and_full_polarisation_stay_finite(name):
    xc = functional(name)
    points = np.array(
        [[0, 0, 0, 0, 0], [-1e-7, 1e-8, 1e-9, 0, 1e-9], [0.3, 0, 0.1, 0, 0], [1e-9, -1e-12, 1e-3, 0, 1e-6]]
    ).T
    energy, slopes = xc.evaluate(points if xc.uses_gradient else points[:2])
    assert np.isfinite(slopes).all() and (energy[:2] == 0).all() and energy[2] < 0


def test_an_unknown_functional_is_refused_by_name():
    with pytest.raises(InputError, match=r"'pbsol'.*'pbesol'"):
        functional("pbsol")
