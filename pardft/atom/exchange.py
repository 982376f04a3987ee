"""Energies of the orbitals of a spherical atom: exact exchange, and the self-interaction correction.

Each comes with its *actions* u, for which δE = 2 Σ electrons ⟨δφ|u⟩. Orbitals are of one spin, or all of Dirac's.
"""

from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement

import numpy as np
from scipy.special import spherical_jn, spherical_yn

from pardft.arrays import Array
from pardft.atom.angular import of_spinors, orders, three_j
from pardft.atom.mesh import Mesh
from pardft.atom.orbitals import Orbital
from pardft.atom.potentials import radial_xc
from pardft.units import LIGHT_SPEED
from pardft.xc.functional import Functional

_ABSENT = 1e-12  # of an angular factor


def _multipole(mesh: Mesh, l: int, wave_number: float) -> Callable[[Array], Array]:
    """The potential of a charge with the interaction cos(kr) / r."""
    if wave_number < 1e-4:
        return lambda charge: mesh.coulomb(charge, l)
    regular = spherical_jn(l, wave_number * mesh.r)
    irregular = -(2 * l + 1) * wave_number * spherical_yn(l, wave_number * mesh.r)
    return lambda charge: (
        irregular * mesh.running_integral(charge * regular)
        + regular * mesh.running_integral(charge * irregular, inward=True)
    )


def _fields(mesh: Mesh, a: Orbital, b: Orbital, transverse: bool) -> tuple[Array, Array]:
    """The potentials of a pair's charge and of its two currents; retarded, if the interaction is `transverse`."""
    charge, of_currents = a.times(b.values), np.zeros((2, len(mesh.r)))
    if not a.kappa:
        multipoles = [three_j(a.l, b.l, l) ** 2 * mesh.coulomb(charge, l) for l in orders(a.l, b.l)]
        return np.sum(multipoles, axis=0), of_currents
    of_the_charge, wave_number = 0 * charge, transverse * abs(a.energy - b.energy) / LIGHT_SPEED
    for l, (factor, factors) in enumerate(zip(*of_spinors(a.kappa, b.kappa), strict=True)):
        has_currents = transverse and np.abs(factors).max() > _ABSENT
        if abs(factor) > _ABSENT or has_currents:
            potential = _multipole(mesh, l, wave_number)
            of_the_charge += factor * potential(charge) if abs(factor) > _ABSENT else 0
            of_currents += factors @ list(map(potential, a.values * b.values[::-1])) if has_currents else 0
    return of_the_charge, of_currents


def _within_a_shell(mesh: Mesh, a: Orbital, of_the_charge: Array, of_currents: Array) -> tuple[Array, Array]:
    """The fields of an open shell with itself, as the average over determinants with whole electrons.

    Slater, Quantum Theory of Atomic Structure, ch. 14. Fractions in each orbital would leave a self-interaction.
    """
    places, whole = a.states, int(a.electrons)
    if places == 1 or not 0 < a.electrons < places:
        return of_the_charge, of_currents
    pairs = whole * (2 * a.electrons - whole - 1) / a.electrons**2
    monopole, share = mesh.coulomb(a.times(a.values)), pairs * places / (places - 1)
    return (1 - pairs) * monopole + share * (of_the_charge - monopole / places), share * of_currents


def exact_exchange(mesh: Mesh, orbitals: Sequence[Orbital], transverse: bool = False) -> tuple[float, Array]:
    """The transverse interaction is that of Engel et al., Phys. Rev. A 58, 964 (1998)."""
    actions = np.zeros((len(orbitals), *orbitals[0].values.shape))
    for (i, a), (j, b) in combinations_with_replacement(enumerate(orbitals), 2):
        of_the_charge, of_currents = _fields(mesh, a, b, transverse)
        if i == j:
            of_the_charge, of_currents = _within_a_shell(mesh, a, of_the_charge, of_currents)
        for own, other, order in [(i, b, 1), (j, a, -1)][: 1 + (i != j)]:
            actions[own] -= other.electrons * of_the_charge * other.values
            actions[own] += other.electrons * of_currents[::order] * other.values[::-1] if transverse else 0
    return sum(a.electrons * mesh.integrate(a.times(u)) for a, u in zip(orbitals, actions, strict=True)) / 2, actions


def self_interaction(mesh: Mesh, orbitals: Sequence[Orbital], xc: Functional) -> tuple[float, Array]:
    """Less that of each orbital's spherical density. Perdew and Zunger, Phys. Rev. B 23, 5048 (1981).

    Exact exchange has taken out the Hartree energy's already.
    """
    total, actions = 0.0, []
    for orbital in orbitals:
        charge = orbital.times(orbital.values)
        energy, (potential, _) = radial_xc(mesh, xc, np.array([charge / (4 * np.pi * mesh.r**2), 0 * charge]))
        hartree = mesh.coulomb(charge) * (not xc.exact)
        total -= orbital.electrons * (energy + mesh.integrate(charge * hartree) / 2)
        actions.append(-(potential + hartree) * orbital.values)
    return total, np.array(actions)
