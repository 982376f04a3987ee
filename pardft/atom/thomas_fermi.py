"""Atoms without orbitals: Thomas and Fermi's, with Dirac's exchange and von Weizsäcker's gradient term.

Lieb, Rev. Mod. Phys. 53, 603 (1981).
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.sparse.linalg import spsolve

from pardft.arrays import Array
from pardft.atom.mesh import Mesh
from pardft.errors import InputError, NotConverged

MODELS = ("tf", "tfd", "tfw", "tfdw")
KINETIC, EXCHANGE = 0.3 * (3 * np.pi**2) ** (2 / 3), -0.75 * (3 / np.pi) ** (1 / 3)
_NEARLY_NEUTRAL = 1e-9  # the share of the electrons that Thomas and Fermi's atom lacks, so that it has an edge
_STEP, _MOST_STEPS = 0.01, 300


class Statistical(NamedTuple):
    energies: dict[str, float]
    chemical_potential: float
    r: Array
    charge: Array  # 4π r² n


def _from_the_edge(edge: float, ion: float, has_exchange: bool) -> Any:
    """Poisson's equation for y = r (μ - V) in √r, with the integrals of the kinetic, exchange and nuclear energy."""
    shift = has_exchange / np.pi

    def slopes(x: float, values: Array) -> list[float]:
        r = x * x
        n = (shift + np.sqrt(max(shift**2 + 2 * values[0] / r, 0))) ** 3 / (3 * np.pi**2)
        shell = -8 * np.pi * x * r * r * n
        return [
            2 * x * values[1],
            -shell / r,
            shell * KINETIC * n ** (2 / 3),
            shell * has_exchange * EXCHANGE * np.cbrt(n),
            shell / r,
        ]

    def overflows(x: float, values: Array) -> float:
        return float(values[0] - 1e4)

    overflows.terminal = True  # type: ignore[attr-defined]
    at_the_edge = -15 / 32 * shift**2  # where the pressure vanishes
    start = [edge * at_the_edge, at_the_edge - ion / edge, 0, 0, 0]
    return solve_ivp(
        slopes, (np.sqrt(edge), 1e-10), start, "DOP853", events=overflows, dense_output=True, rtol=1e-11, atol=1e-22
    )


def _without_gradients(number: int, electrons: float, has_exchange: bool) -> Statistical:
    if electrons > number:
        raise InputError("this model binds no anion")
    ion = max(number - electrons, 0 if has_exchange else _NEARLY_NEUTRAL * number)
    edge = np.exp(brentq(lambda x: _from_the_edge(np.exp(x), ion, has_exchange).y[0, -1] - number, -9, 11, xtol=1e-13))
    solution = _from_the_edge(edge, ion, has_exchange)
    kinetic, exchange, attraction = solution.y[2:, -1]
    potential, nuclear = -15 / 32 * has_exchange / np.pi**2 - ion / edge, -number * attraction
    # The condition of the minimum, integrated over the density, gives the Hartree energy.
    hartree = (potential * electrons - 5 / 3 * kinetic - 4 / 3 * exchange - nuclear) / 2
    r, shift = Mesh.logarithmic(1e-6 / number, edge, _STEP).r, has_exchange / np.pi
    waves = shift + np.sqrt(np.maximum(shift**2 + 2 * solution.sol(np.sqrt(r))[0] / r, 0))
    energies = {"kinetic": kinetic, "nuclear": nuclear, "hartree": hartree, "xc": exchange}
    return Statistical(energies, potential, r, 4 * r**2 * waves**3 / (3 * np.pi))


def _with_gradients(number: int, electrons: float, has_exchange: bool, weight: float) -> Statistical:
    """By Newton's method for f = √(4π r n), u = √r V_Hartree and μ, in x = ln r."""
    mesh = Mesh.logarithmic(1e-9 / number, 60.0, _STEP)
    first = _without_gradients(number, min(electrons, number), False)
    r, size = mesh.r, len(mesh.r)
    stencil = np.array([1 / 90, -3 / 20, 3 / 2, -49 / 18, 3 / 2, -3 / 20, 1 / 90]) / _STEP**2
    laplacian = sparse.diags_array(stencil, offsets=range(-3, 4), shape=(size, size)) - sparse.eye_array(size) / 4
    f = np.sqrt(
        np.interp(r + weight / number, first.r, first.charge / first.r**2, right=0) * r * np.exp(-r / 4)
        + 1e-6 * r * np.exp(-r)
    )
    f, potential = f * np.sqrt(electrons / mesh.integrate(r * f**2)), -0.05
    for _ in range(_MOST_STEPS):
        n, hartree = f**2 / (4 * np.pi * r), mesh.coulomb(r * f**2)
        fermi, exchange = 5 / 3 * KINETIC * n ** (2 / 3), 4 / 3 * has_exchange * EXCHANGE * np.cbrt(n)
        level = r**2 * (hartree - number / r + fermi + exchange - potential)
        residual = level * f - weight / 2 * laplacian @ f
        stiffness = sparse.diags_array(level + r**2 * (4 * fermi + 2 * exchange) / 3) - weight / 2 * laplacian
        blocks = [
            [stiffness, sparse.diags_array(r**1.5 * f), -(r**2 * f)[:, None]],
            [sparse.diags_array(2 * r**1.5 * f), laplacian, None],
            [(2 * r * f * mesh.dr)[None], None, None],
        ]
        right = np.concatenate([-residual, 0 * r, [electrons - mesh.integrate(r * f**2)]])
        step = spsolve(sparse.block_array(blocks, format="csc"), right)
        change = np.sqrt(mesh.integrate(r * step[:size] ** 2) / electrons)
        share = min(1, 0.05 / max(change, abs(step[-1])))
        f, potential = np.abs(f + share * step[:size]), min(potential + share * step[-1], -1e-3)
        if change < 1e-10:
            charge = r * f**2
            energies = {
                "kinetic": mesh.integrate(0.6 * fermi * charge - weight / 2 * f * (laplacian @ f) / r),
                "nuclear": -number * mesh.integrate(charge / r),
                "hartree": mesh.integrate(charge * hartree) / 2,
                "xc": mesh.integrate(0.75 * exchange * charge),
            }
            return Statistical(energies, float(potential), r, charge)
    raise NotConverged("the model's atom did not converge; if it is an anion, the model may not bind it")


def solve_statistical(number: int, electrons: float, model: str, weight: float) -> Statistical:
    """`weight` is that of von Weizsäcker's term, if the model has it."""
    if "w" in model:
        return _with_gradients(number, electrons, "d" in model, weight)
    return _without_gradients(number, electrons, "d" in model)
