"""Exact exchange as a local potential, for the orbitals of one spin.

Open shells are spherically averaged. The potential is that of Krieger, Li and Iafrate, Phys. Rev. A 45, 101 (1992),
or the full optimised one of Talman and Shadwick, Phys. Rev. A 14, 36 (1976).
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from math import factorial
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_banded

from pardft.arrays import Array
from pardft.atom.mesh import Mesh

METHODS = ("kli", "opm")


class Orbital(NamedTuple):
    l: int
    electrons: float
    energy: float
    values: Array  # P = r R


def _three_j_squared(a: int, b: int, c: int) -> float:
    """(a b c; 0 0 0)² for an even sum."""
    half = (a + b + c) // 2
    ratio = factorial(half) / (factorial(half - a) * factorial(half - b) * factorial(half - c))
    return factorial(a + b - c) * factorial(a - b + c) * factorial(b + c - a) / factorial(2 * half + 1) * ratio**2


def _fock_action(mesh: Mesh, orbitals: Sequence[Orbital]) -> Array:
    """The Fock operator applied to each orbital."""
    result = np.zeros((len(orbitals), len(mesh.r)))
    for (i, a), (j, b) in combinations_with_replacement(enumerate(orbitals), 2):
        orders = range(abs(a.l - b.l), a.l + b.l + 1, 2)
        field = sum(_three_j_squared(a.l, b.l, l) * mesh.coulomb(a.values * b.values, l) for l in orders)
        result[i] -= b.electrons * field * b.values
        if i != j:
            result[j] -= a.electrons * field * a.values
    return result


def exact_exchange(mesh: Mesh, orbitals: Sequence[Orbital], potential: Array, method: str) -> tuple[float, Array]:
    """The energy and the local potential, for occupied orbitals of the Kohn-Sham `potential`."""
    if not orbitals:
        return 0.0, np.zeros_like(mesh.r)
    orbitals = sorted(orbitals, key=lambda orbital: orbital.energy)
    values, electrons = np.array([o.values for o in orbitals]), np.array([o.electrons for o in orbitals])
    fock = _fock_action(mesh, orbitals)
    means, charge = (values * fock) @ mesh.dr, electrons @ values**2
    present = (charge > 1e-22) | (mesh.r < 1)
    charge = np.where(present, charge, np.inf)
    shares, slater = electrons[:, None] * values**2 / charge, electrons @ (values * fock) / charge
    # The constant of the highest orbital is zero, which makes the potential vanish far away.
    weights = values[:-1] ** 2 * mesh.dr
    constants = np.linalg.solve(np.eye(len(weights)) - weights @ shares[:-1].T, weights @ slater - means[:-1])
    tail = -electrons[-1] / (2 * orbitals[-1].l + 1) / mesh.r
    local = np.where(present, slater + constants @ shares[:-1], tail)
    if method == "opm":
        local += _optimized_correction(mesh, orbitals, potential, local * values - fock)
    return float(electrons @ means / 2), local


def _optimized_correction(mesh: Mesh, orbitals: Sequence[Orbital], potential: Array, mismatch: Array) -> Array:
    """What must be added so that exchanging the local potential for Fock's leaves the density as it is.

    It is expanded in Gaussians of ln r, over the range in which the density can respond.
    """
    r, step = mesh.r, mesh.dr[0] / mesh.r[0]
    first, last = -0.02 / (r[0] * potential[0]), r[np.flatnonzero(orbitals[-1].values ** 2 > 1e-3)[-1]]
    basis = np.exp(-(((np.log(r) - np.arange(np.log(first), np.log(last), 0.2)[:, None]) / 0.3) ** 2))
    response = np.zeros((len(basis), len(basis) + 1))
    for orbital, difference in zip(orbitals, mismatch, strict=True):
        sources = np.vstack([basis * orbital.values, difference])
        sources -= np.outer(sources @ (orbital.values * mesh.dr), orbital.values)
        # Sternheimer's equation (H - ε) δP = source, for δP / √r, which has no first derivative in ln r.
        band = np.full((3, len(r)), -0.5 / step**2)
        band[1] = 1 / step**2 + (orbital.l + 0.5) ** 2 / 2 + r**2 * (potential - orbital.energy)
        shifts = solve_banded((1, 1), band, (sources * r**1.5).T).T * np.sqrt(r)
        response += orbital.electrons * (sources[:-1] * mesh.dr) @ shifts.T
    # A constant would leave the density alone; it is fixed by keeping the mean over the highest orbital.
    mean = basis @ (orbitals[-1].values ** 2 * mesh.dr)
    matrix = response[:, :-1] + 10 * np.outer(mean, mean)
    return -np.linalg.solve(matrix + 1e-6 * np.diag(np.diagonal(matrix)), response[:, -1]) @ basis
