"""What is computed from the final orbitals, always in double precision."""

from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from pardft.arrays import Array
from pardft.planewave.ensemble import asymmetry
from pardft.planewave.field import Field
from pardft.planewave.orbitals import DOUBLE
from pardft.scf.occupations import band_gap
from pardft.scf.problem import KohnSham, occupied
from pardft.scf.state import State
from pardft.terms.term import Electrons
from pardft.timing import timed

_LARGEST_ASYMMETRY = 0.01  # an unconverged eigensolver causes far less


@dataclass(frozen=True, eq=False)
class Observables:
    """Hartree atomic units."""

    energies: dict[str, float]  # by term, with -TS as `smearing`
    free_energy: float
    energy: float  # extrapolated to zero smearing
    forces: Array
    drift: Array  # the mean force, which comes from the grid alone and has been taken off
    stress: Array
    band_gap: float | None
    moments: tuple[float, float] | None  # total and absolute
    density: Field  # of the orbitals
    electrostatic: Field  # the local potential without exchange and correlation
    dipole: Array | None  # if a direction is open

    @property
    def pressure(self) -> float:
        return float(-np.trace(self.stress) / 3)


def magnetic_moments(density: Field) -> tuple[float, float] | None:
    """∫ m and ∫ |m|, with spin."""
    if len(density.coefficients) == 1:
        return None
    magnetization = density.grid.to_real(density.coefficients[1])
    return density.grid.integrate(magnetization), density.grid.integrate(np.abs(magnetization))


def pulay_stress(problem: KohnSham, state: State) -> float:
    """A rough estimate of the tension that comes from the finite cutoff. Collective.

    It is -(2 E_cut / 3Ω) dE/dE_cut (Francis and Payne, J. Phys.: Condens. Matter 2, 4395 (1990)), and the last plane
    waves have lowered the energy by about their own kinetic energy.
    """
    assert state.filling is not None
    share, gain = 0.04, 0.0
    for channel, orbitals in state.orbitals.items():
        kinetic = orbitals.basis.kinetic
        outer = kinetic * (kinetic > (1 - share) * problem.discretization.cutoff)
        gain += orbitals.momentum_distribution(state.filling.weights[channel]) @ outer
    return float(2 * problem.ranks.world.sum(gain) / (3 * share * problem.model.structure.volume))


@timed("symmetry")
def breaks_symmetry(problem: KohnSham, state: State) -> bool:
    """Whether degenerate states are filled unequally, so that the symmetrised result is a mixture's. Collective."""
    assert state.filling is not None
    symmetry, fractions = problem.discretization.symmetry, state.filling.fractions
    if len(symmetry) == 1 or (problem.model.free_occupations and not problem.exchange):  # then the levels decide
        return False
    found = [asymmetry(block, fractions[channel], symmetry) for channel, block in state.orbitals.items() if len(block)]
    return bool(problem.ranks.world.max(max(found, default=0.0)) > _LARGEST_ASYMMETRY)


@timed("forces and stress")
def observe(problem: KohnSham, state: State) -> Observables:
    """Evaluate the Kohn-Sham functional for the state's orbitals, which are made orthonormal to double precision."""
    model, symmetry, filling = problem.model, problem.discretization.symmetry, state.filling
    assert filling is not None and state.levels is not None and state.potential is not None
    for channel, orbitals in state.orbitals.items():
        state.orbitals[channel] = orbitals.astype(DOUBLE).orthonormalized()
    (density,) = problem.densities(state.orbitals, filling.weights[None])
    electrons = Electrons(density, occupied(state.orbitals, filling.weights), filling.fractions)
    parts = {term.name: term.contribution(electrons) for term in problem.terms}

    # What is left of self-consistency acts on the density as it follows the atoms: Chan, Bohnen and Ho,
    # Phys. Rev. B 47, 4771 (1993).
    change = Field(problem.grid, -state.potential.coefficients)
    forces = problem.atoms.forces(sum((part.potential for part in parts.values() if part.potential), change))
    for part in parts.values():
        forces += part.forces
    forces = symmetry.average_forces(model.structure, forces)
    stress = symmetry.average_tensor(model.structure, np.sum([part.stress for part in parts.values()], axis=0))

    energies = {name: float(part.energy) for name, part in parts.items()}
    if model.smearing:
        energies["smearing"] = filling.smearing_energy
    free_energy = sum(energies.values())
    # F = E₀ + c width^order, and -TS = width dF/dwidth.
    energy = free_energy - filling.smearing_energy / (model.smearing.order if model.smearing else 1)
    return Observables(
        energies,
        free_energy,
        energy,
        forces - forces.mean(axis=0),
        forces.mean(axis=0),
        stress,
        band_gap(state.levels, filling, problem.kpoints.weights),
        magnetic_moments(density),
        density,
        reduce(add, (part.potential for name, part in parts.items() if part.potential and name != "xc")),
        problem.boundaries.dipole(density) if problem.boundaries else None,
    )
