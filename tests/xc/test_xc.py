import numpy as np
import pytest
from support import assert_one_message, need, pardft

from pardft.errors import InputError
from pardft.xc import libxc
from pardft.xc.catalogue import BUILT_IN, functional
from pardft.xc.gradients import gradient_products

IN_LIBXC = {
    "lda": "lda_x+lda_c_pw", "lda-pz": "lda_x+lda_c_pz", "lda-vwn": "lda_x+lda_c_vwn", "lda-x": "lda_x",
    "pbe": "gga_x_pbe+gga_c_pbe", "pbesol": "gga_x_pbe_sol+gga_c_pbe_sol", "blyp": "gga_x_b88+gga_c_lyp",
    "pbe0": "hyb_gga_xc_pbeh", "b3lyp": "hyb_gga_xc_b3lyp", "b3lyp5": "hyb_gga_xc_b3lyp5",
}  # fmt: skip


def sample(spins, gradient, count=4000):
    rng = np.random.default_rng(2)
    densities = 10 ** rng.uniform(-5, 2, count) * rng.uniform(0.02, 1, (spins, count))
    slopes = rng.normal(size=(spins, 3, count)) * densities[:, None] ** (4 / 3) * 10 ** rng.uniform(-1, 1.2, count)
    sigmas = [(slopes[a] * slopes[b]).sum(axis=0) for a in range(spins) for b in range(a, spins)]
    return np.array([*densities, *(sigmas if gradient else [])])


@pytest.mark.parametrize("spins", [1, 2])
@pytest.mark.parametrize("name", IN_LIBXC)
def test_built_in_functionals_and_their_derivatives_agree_with_libxc(name, spins):
    need(libxc.library(), "libxc")
    ours, theirs = functional(name), functional(IN_LIBXC[name])
    variables = sample(spins, ours.uses_gradient)
    parts = [np.vstack(functional(part).evaluate(variables)) for part in IN_LIBXC[name].split("+")]
    scale = np.abs(parts).sum(axis=0) + np.abs(np.vstack(functional("blyp").evaluate(variables)) if ours.exact else 0)
    assert np.abs((np.vstack(ours.evaluate(variables)) - np.vstack(theirs.evaluate(variables))) / scale).max() < 1e-8
    change = variables * np.random.default_rng(3).normal(size=variables.shape)
    error = np.abs(ours.response(variables, change) - theirs.response(variables, change)) / scale[1:]
    assert np.quantile(error, 0.99) < 1e-6 and np.allclose(ours.exact, theirs.exact)


def test_without_libxc_the_message_says_how_to_get_it():
    done = pardft("atom", "He", "--xc", "gga_x_rpbe+gga_c_pbe", env={"PARDFT_LIBXC": "/nonexistent"})
    assert_one_message(done, 2, "needs libxc", "pip install")


def test_xalpha_scales_exchange():
    variables = sample(2, False)
    assert np.allclose(
        functional("xalpha", 0.7).evaluate(variables)[1], 1.05 * functional("lda-x").evaluate(variables)[1]
    )


@pytest.mark.parametrize("spins", [1, 2])
@pytest.mark.parametrize("name", BUILT_IN)
def test_second_derivatives_against_differences(name, spins):
    xc = functional(name)
    variables = sample(spins, xc.uses_gradient, 200)
    change = variables * np.random.default_rng(3).normal(size=variables.shape)
    plus, minus = (xc.evaluate(variables + step * change)[1] for step in (1e-5, -1e-5))
    assert (np.abs(xc.response(variables, change) - (plus - minus) / 2e-5) <= 1e-5 * np.abs(plus)).all()


@pytest.mark.parametrize("name", BUILT_IN)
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


@pytest.mark.parametrize(
    ("name", "exchange"),
    {
        "vdw-df": "pbe_r", "vdw-df-cx": "lv_rpw86", "vdw-df-c09": "c09x", "vdw-df-obk8": "optb88_vdw",
        "vdw-df-ob86": "optb86b_vdw", "vdw-df2": "rpw86", "vdw-df2-b86r": "b86_r",
    }.items(),
)  # fmt: skip
def test_the_semilocal_parts_of_vdw_df_agree_with_libxc(name, exchange):
    need(libxc.library(), "libxc")
    variables = sample(2, True, 300)
    ours, theirs = (functional(each).evaluate(variables)[0] for each in (name, f"gga_x_{exchange}+lda_c_pw"))
    assert ours == pytest.approx(theirs, rel=2e-4)


@pytest.mark.parametrize("spins", [1, 2])
@pytest.mark.parametrize("name", ["blyp", "vdw-df3-opt1"])
def test_ripples_in_a_vacuum_make_no_deep_wells(name, spins):
    xc, random = functional(name), np.random.default_rng(4)
    densities = random.choice([-1, 1], 500) * 10 ** random.uniform(-9, -5, (spins, 500))
    ripples = np.vstack([densities, gradient_products(1e-5 * random.normal(size=(spins, 3, 500)))])
    assert (
        np.abs(xc.evaluate_signed(ripples.copy())[1][:spins]).max()
        < 0.15
        < 1
        < np.abs(xc.evaluate(ripples)[1][0]).max()
    )
    assert xc.evaluate_signed(100 * sample(spins, True))[0] == pytest.approx(xc.evaluate(100 * sample(spins, True))[0])
