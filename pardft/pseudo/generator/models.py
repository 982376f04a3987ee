"""Local model potentials for simple metals."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from pardft.arrays import Array
from pardft.atom.configuration import atomic_number, ground_state
from pardft.atom.scf import solve_atom
from pardft.errors import InputError
from pardft.pseudo.atom import PseudoAtom, valence_shells, with_atomic_orbitals
from pardft.pseudo.data import Pseudopotential
from pardft.xc.functional import Functional

SIMPLE_METALS = "Li Be Na Mg Al K Ca Zn Ga Rb Sr Cd In Sn Cs Ba Hg Tl Pb".split()  # noqa: SIM905


def empty_core(x: Array, decay: float) -> Array:
    """Ashcroft, Phys. Lett. 23, 48 (1966). At the step it has the mean of both sides."""
    return -np.heaviside(np.round(x - 1, 9), 0.5) / np.maximum(x, 0.5)


def evanescent_core(x: Array, decay: float) -> Array:
    """Fiolhais, Perdew, Armster, MacLaren and Brajczewska, Phys. Rev. B 51, 14001 (1995); `decay` is their α."""
    beta = (decay**3 - 2 * decay) / (4 * (decay**2 - 1))  # these two make it smooth at the origin
    amplitude = decay**2 / 2 - decay * beta
    x = np.maximum(x, 1e-9)
    return np.expm1(-decay * x) / x + beta * np.exp(-decay * x) + amplitude * np.exp(-x)


# The potential over Z / radius as a function of r / radius, and the range in which to look for the radius.
MODELS: dict[str, tuple[Callable[[Array, float], Array], tuple[float, float]]] = {
    "ashcroft": (empty_core, (0.4, 4.0)),
    "evanescent": (evanescent_core, (0.1, 1.3)),
}


def model_potential(
    element: str, model: str, xc: Functional, radius: float | None, decay: float
) -> tuple[Pseudopotential, float]:
    """The potential and its radius. If none is given, it is the one that gives the true atom's valence s level."""
    if element not in SIMPLE_METALS:
        raise InputError(f"the model '{model}' is for simple metals; choose from {', '.join(SIMPLE_METALS)}")
    if decay <= 1:
        raise InputError("--decay must be above 1")
    shells, (shape, limits) = ground_state(atomic_number(element)), MODELS[model]
    charge = sum(shell.electrons for shell in shells if shell.n == shells[-1].n)

    def potential(radius: float) -> Pseudopotential:
        step = radius / (2 * np.ceil(radius / 0.01))  # the step of the empty core falls between two Simpson panels
        r = step * np.arange(2 * round(7 / step) + 1)
        local = charge / radius * shape(r / radius, decay)
        return Pseudopotential(element, charge, xc.name, r, np.full_like(r, step), local, (), np.zeros((0, 0)))

    if radius is None:
        atom = solve_atom(atomic_number(element), shells, xc, "scalar", tolerance=1e-6)
        true = max(wave.energy for level, wave in atom.waves.items() if level.shell.l == 0)

        def level(radius: float) -> float:
            pseudo = potential(radius)
            return float(PseudoAtom(pseudo, xc, 16.0, 30.0).solve(valence_shells(pseudo), 1e-4).levels[0][0])

        try:
            radius = round(brentq(lambda radius: level(radius) - true, *limits, xtol=1e-3), 3)
        except ValueError:
            raise InputError(f"no radius gives the level of {element}; give one with --radii") from None
    return with_atomic_orbitals(potential(radius)), radius
