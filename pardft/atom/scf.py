"""The self-consistent atom."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pardft.arrays import Array
from pardft.atom.configuration import Configuration, Subshell
from pardft.atom.exchange import exact_exchange, self_interaction
from pardft.atom.local import kli, optimized
from pardft.atom.mesh import Mesh
from pardft.atom.orbitals import Orbital
from pardft.atom.potentials import PotentialMixer, radial_xc
from pardft.atom.radial import RadialEquation, Wave
from pardft.errors import InputError, NotConverged
from pardft.units import ANGSTROM, LIGHT_SPEED
from pardft.xc.catalogue import functional, parent_of
from pardft.xc.functional import Functional, with_relativistic_exchange

_MAX_ITERATIONS = 200
INTERACTIONS = ("nonrelativistic", "coulomb", "transverse")


class Level(NamedTuple):
    shell: Subshell
    electrons: float
    spin: int = 0
    kappa: int = 0  # with Dirac's equation


@dataclass(frozen=True, eq=False)
class Atom:
    number: int
    mesh: Mesh
    relativity: str
    waves: dict[Level, Wave]
    charges: Array  # (spins, mesh) 4π r² n
    hartree: Array
    xc: Array  # (spins, mesh)
    potential: Array  # (spins, mesh) in which the waves were found
    energies: dict[str, float]
    nucleus: Array  # its potential

    @property
    def energy(self) -> float:
        return sum(self.energies.values())

    def orbital(self, level: Level) -> Orbital:
        return _orbital(level, self.waves[level], self.relativity, len(self.charges))

    @property
    def groups(self) -> list[list[Orbital]]:
        """The occupied orbitals of each spin."""
        return [
            [self.orbital(l) for l in self.waves if l.electrons and l.spin == spin] for spin in range(len(self.charges))
        ]

    def equation(self, l: int) -> RadialEquation:
        """For the first spin, without spin-orbit coupling."""
        return RadialEquation(
            self.mesh, self.potential[0], l, self.relativity != "none", zora=self.relativity == "zora"
        )


def fine_mesh(number: int) -> Mesh:
    """Good to 1e-7 hartree up to uranium."""
    return Mesh.logarithmic(1e-9 / number, 80.0, 0.005)


def _levels(configuration: Configuration, relativity: str, spin: bool) -> list[Level]:
    if relativity == "dirac":  # the two values of j share the electrons by their degeneracy
        pairs = [(shell, kappa) for shell in configuration for kappa in (shell.l, -shell.l - 1) if kappa]
        return [Level(shell, shell.electrons * abs(kappa) / (2 * shell.l + 1), 0, kappa) for shell, kappa in pairs]
    if not spin:
        return [Level(shell, shell.electrons) for shell in configuration]
    # The empty half of a shell is left out: a fully polarised GGA gives it a potential without meaning.
    pairs = [(shell, s) for shell in configuration for s in (0, 1) if shell.by_spin[s] or not (s or shell.electrons)]
    return [Level(shell, shell.by_spin[s], s) for shell, s in pairs]


def _first_screening(mesh: Mesh, number: int, electrons: float) -> Array:
    """Thomas and Fermi's, in Tietz's approximation, with the tail that one electron sees of the others."""
    return max(electrons - 1, 0) * (1 - (1 + 0.6057 * number ** (1 / 3) * mesh.r) ** -2) / mesh.r


def _orbital(level: Level, wave: Wave, relativity: str, spins: int) -> Orbital:
    values = np.vstack([wave.large, wave.small])[: {"none": 1, "dirac": 2}.get(relativity, 3)]
    return Orbital(level.shell.l, level.kappa, level.electrons * (1 if level.kappa else spins / 2), wave.energy, values)


def exchange_correlation(
    mesh: Mesh, xc: Functional, groups: list[list[Orbital]], charges: Array, potential: Array, transverse: bool = False
) -> tuple[float, Array]:
    """The energy and the local potential (spins, mesh). The orbitals are in `groups` by spin."""
    energy, result = radial_xc(mesh, xc, charges / (4 * np.pi * mesh.r**2))
    for spin, orbitals in enumerate(groups if xc.local else []):
        if not orbitals:
            continue
        parts = [exact_exchange(mesh, orbitals, transverse)] if xc.exact else []
        parts += [self_interaction(mesh, orbitals, xc)] if xc.is_corrected else []
        actions = np.sum([action for _, action in parts], axis=0)
        result[spin] += (
            kli(mesh, orbitals, actions) if xc.local == "kli" else optimized(mesh, orbitals, actions, potential[spin])
        )
        energy += sum(part for part, _ in parts) * (1 if orbitals[0].kappa else 2 / len(groups))
    return energy, result


def _nucleus(mesh: Mesh, number: int, mass: float | None) -> Array:
    """A point, or a uniform sphere of the radius that Engel's tables give this mass number."""
    radius = (1.0793 * np.cbrt(mass) + 0.73587) * 1e-5 * ANGSTROM if mass else 0.0
    return -number * np.where(mesh.r < radius, (3 - (mesh.r / (radius or 1)) ** 2) / (2 * (radius or 1)), 1 / mesh.r)


def _refuse_the_unsupported(xc: Functional, relativity: str, spin: bool, interaction: str | None) -> None:
    if relativity == "dirac" and spin:
        raise InputError("spin polarisation is not defined with Dirac's equation; use scalar relativity")
    if relativity not in ("none", "dirac") and (xc.is_hybrid or xc.local == "oep"):
        raise InputError(f"{xc.name} is not supported with scalar relativity; use none or dirac")
    if relativity == "dirac" and xc.is_corrected:
        raise InputError("the self-interaction correction is not supported with Dirac's equation")
    allowed = (
        ["coulomb", *["transverse"] * bool(xc.local)] if xc.exact else INTERACTIONS[: 1 if xc.uses_gradient else None]
    )
    if interaction and (relativity != "dirac" or interaction not in allowed):
        raise InputError(f"the interaction '{interaction}' is not supported with {xc.name} and relativity {relativity}")


def solve_atom(
    number: int,
    configuration: Configuration,
    xc: Functional,
    relativity: str = "none",
    spin: bool = False,
    mesh: Mesh | None = None,
    tolerance: float = 5e-9,
    mass: float | None = None,
    interaction: str | None = None,
) -> Atom:
    """`tolerance` is on the levels. With a `mass` number the nucleus is finite.

    With Dirac's equation, exchange has one of the `INTERACTIONS`: by default an LDA the last, and else Coulomb's.
    """
    _refuse_the_unsupported(xc, relativity, spin, interaction)
    if xc.is_hybrid:
        from pardft.atom.hartree_fock import with_fock_operator

        first = replace(xc, local="kli") if xc.name == "hf" else functional(parent_of(xc.name))
        return with_fock_operator(solve_atom(number, configuration, first, relativity, spin, mesh, 1e-6, mass), xc)
    if relativity == "dirac" and not (xc.uses_gradient or xc.exact or interaction == "nonrelativistic"):
        xc = with_relativistic_exchange(xc, LIGHT_SPEED, transverse=interaction != "coulomb")
    if mass and xc.uses_gradient:  # further in the density is flat, and its gradient is rounding
        mesh = mesh or Mesh.logarithmic(1e-6 / number, 80.0, 0.005)
    if xc.local:  # whose noise is higher, and whose pairs make a fine mesh dear
        mesh = mesh or Mesh.logarithmic(1e-8 / number, 80.0, 0.005 * (1 + (relativity == "dirac")))
        tolerance = max(tolerance, 2e-11 * number**2)
    mesh, levels, spins = mesh or fine_mesh(number), _levels(configuration, relativity, spin), 1 + spin
    nucleus, mixer = _nucleus(mesh, number, mass), PotentialMixer()
    screening = np.tile(_first_screening(mesh, number, sum(level.electrons for level in levels)), (spins, 1))
    guesses = {level: -0.3 * (number / level.shell.n**2) ** 2 for level in levels}

    def solve(level: Level) -> Wave:
        shell = level.shell
        equation = RadialEquation(
            mesh, potential[level.spin], shell.l, relativity != "none", level.kappa, relativity == "zora"
        )
        return equation.bound_state(shell.n - shell.l - 1, guesses[level])

    for iteration in range(_MAX_ITERATIONS):
        potential, charges = nucleus + screening, np.zeros_like(screening)
        waves = {level: solve(level) for level in levels if level.electrons}
        for level, wave in waves.items():
            charges[level.spin] += level.electrons * wave.product(wave)
        total = charges.sum(axis=0)
        hartree = mesh.coulomb(total)
        groups = [
            [_orbital(l, w, relativity, spins) for l, w in waves.items() if l.spin == s and xc.local]
            for s in range(spins)
        ]
        xc_energy, xc_potential = exchange_correlation(
            mesh, xc, groups, charges, potential, interaction == "transverse"
        )
        residual = hartree + xc_potential - screening
        if max((abs(mesh.integrate(w.product(w) * residual[l.spin])) for l, w in waves.items()), default=0) < tolerance:
            break
        if iteration < 4:  # too far from the solution to extrapolate
            mixer.forget()
        change = mixer.mix(screening, residual, charges * mesh.dr) - screening
        screening = screening + change
        guesses |= {l: w.energy + mesh.integrate(w.product(w) * change[l.spin]) for l, w in waves.items()}
    else:
        raise NotConverged("the atom did not converge; if it is an anion, this functional may not bind it")

    band_energy = sum(level.electrons * wave.energy for level, wave in waves.items())
    energies = {
        "kinetic": band_energy - mesh.integrate((charges * potential).sum(axis=0)),
        "nuclear": mesh.integrate(total * nucleus),
        "hartree": mesh.integrate(total * hartree) / 2,
        "xc": xc_energy,
    }
    waves = {level: waves.get(level) or solve(level) for level in levels}
    return Atom(number, mesh, relativity, waves, charges, hartree, xc_potential, potential, energies, nucleus)
