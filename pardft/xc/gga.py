"""Gradient-corrected functionals. Each returns an energy per volume, in hartree atomic units."""

import math
from collections.abc import Callable
from math import pi

from pardft.maths.autodiff import Value, arcsinh, exp, expm1, log1p, sqrt
from pardft.xc.gas import FERMI, Gas
from pardft.xc.lda import EXCHANGE, perdew_wang_per_electron

PBE_BETA = 0.06672455060314922


def pbe_exchange(gas: Gas, mu: float = PBE_BETA * pi**2 / 3, kappa: float = 0.804) -> Value:
    """Perdew, Burke and Ernzerhof, Phys. Rev. Lett. 77, 3865 (1996)."""

    def exchange(n43: Value, sigma: Value) -> Value:
        growth = sigma / n43**2 * (mu / kappa / (2 * FERMI) ** 2)  # μ s² / κ
        return n43 * (EXCHANGE * (1 + kappa) - EXCHANGE * kappa / (1 + growth))

    return gas.spin_scaled(exchange)


def pbe_correlation(gas: Gas, beta: float = PBE_BETA) -> Value:
    """The same paper."""
    gamma = (1 - math.log(2)) / pi**2
    uniform = perdew_wang_per_electron(gas, more_digits=True)
    phi = (gas.cbrt_shares[0] ** 2 + gas.cbrt_shares[1] ** 2) * 0.5
    scale = gamma * phi**3
    y = gas.sigma / ((phi * gas.n) ** 2 * gas.cbrt_n) * (beta / gamma * pi / (16 * FERMI))  # β t² / γ
    at2 = y / expm1(uniform / -scale)
    return gas.n * (uniform + scale * log1p(y / (at2 + 1 / (1 + at2))))


def becke88(gas: Gas) -> Value:
    """Phys. Rev. A 38, 3098 (1988)."""
    beta = 0.0042

    def exchange(n43: Value, sigma: Value) -> Value:
        x = 2 ** (1 / 3) * sqrt(sigma) / n43  # of one spin
        return n43 * (EXCHANGE - 2 ** (-1 / 3) * beta * x**2 / (1 + 6 * beta * x * arcsinh(x)))

    return gas.spin_scaled(exchange)


def lee_yang_parr(gas: Gas) -> Value:
    """Phys. Rev. B 37, 785 (1988), in the form of Miehlich et al., Chem. Phys. Lett. 157, 200 (1989)."""
    a, b, c, d = 0.04918, 0.132, 0.2533, 0.349
    up, down = gas.shares[0] * 0.5, gas.shares[1] * 0.5  # fractions of the density
    sigma_up, sigma_down = gas.sigmas[::2] if gas.polarized else (gas.sigma * 0.25,) * 2
    x = 1 / gas.cbrt_n
    damping = 1 / (1 + d * x)
    delta = c * x + d * x * damping
    thomas_fermi = 0.6 * FERMI**2 * (gas.cbrt_shares[0] ** 8 + gas.cbrt_shares[1] ** 8)
    mixed = (47 - 7 * delta) / 18 * gas.sigma - (2.5 - delta / 18) * (sigma_up + sigma_down)
    gradients = up * down * (mixed - (delta - 11) / 9 * (up * sigma_up + down * sigma_down))
    gradients += (2 / 3 - up**2) * sigma_down + (2 / 3 - down**2) * sigma_up - 2 / 3 * gas.sigma
    bracket = up * down * thomas_fermi + gradients * x**8
    return -a * gas.n * damping * (4 * up * down + b * exp(-c * x) * bracket)


# The exchange of the van der Waals functionals, each as its enhancement over the uniform gas's, a function of s².


def enhanced_exchange(gas: Gas, factor: Callable[[Value], Value]) -> Value:
    return gas.spin_scaled(lambda n43, sigma: EXCHANGE * n43 * factor(sigma / (2 * FERMI * n43) ** 2))


def refitted_pw86(s2: Value) -> Value:
    """Murray, Lee and Langreth, J. Chem. Theory Comput. 5, 2754 (2009)."""
    return exp(log1p(s2 * (1.851 + s2 * (17.33 + 0.163 * s2))) / 15)


def consistent_exchange(s2: Value) -> Value:
    """Berland and Hyldgaard, Phys. Rev. B 89, 035412 (2014)."""
    switch = 0.021789 * s2**3
    return (1 + 0.09434 * s2) / (1 + switch) + (1 - 1.15 / (1.15 + switch)) * refitted_pw86(s2)


def cooper09(s2: Value) -> Value:
    """Phys. Rev. B 81, 161104 (2010)."""
    return 1 + 0.0617 * s2 * exp(-0.0483 * s2) - 1.245 * expm1(-0.0483 / 2 * s2)


def like_becke86(s2: Value, mu: float, kappa: float) -> Value:
    """Klimeš, Bowler and Michaelides, Phys. Rev. B 83, 195131 (2011); Hamada, ibid. 89, 121103 (2014)."""
    return 1 + mu * s2 * exp(-0.8 * log1p(mu / kappa * s2))


def like_becke88(s2: Value, mu: float, kappa: float) -> Value:
    """Klimeš, Bowler and Michaelides, J. Phys.: Condens. Matter 22, 022201 (2010)."""
    s = sqrt(s2)
    return 1 + mu * s2 / (1 + mu / kappa * s * arcsinh(2 ** (4 / 3) * FERMI * s))
