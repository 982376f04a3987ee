"""Spin-orbit coupling for a scalar-relativistic potential: a D for each j, with which it scatters as Dirac's atom does.

The projectors stay the same, so the coupling costs no more of them, and a scalar ground state is a start for it. This
is not first-order perturbation theory, which would miss how much a heavy atom's p states differ with j.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import block_diag, eigh, norm
from scipy.optimize import brentq

from pardft.arrays import Array
from pardft.atom.radial import RadialEquation
from pardft.errors import InputError
from pardft.pseudo.generator.checks import Sphere, matching_point
from pardft.pseudo.generator.construct import Construction, SeparableForm

# Energies in hartree at which the scattering is fitted, with their weights, and the weight of a bound level.
_SAMPLES, _BOUND = {-0.4: 1.0, -0.1: 1.0, 0.2: 1.0, 0.5: 0.5, 1.0: 0.1}, 20.0
_RESTRAINT = 3e-4  # the weight of the size of what is added to D, which settles what those leave open
_MOST_LEFT, _NEGLIGIBLE = 0.25, 1e-3  # of the largest weighted miss without any coupling, and in hartree


def _least_squares(misfit: Callable[[Array], tuple[Array, Array]], unknowns: int) -> Array:
    """Gauss and Newton's method. A step that would overshoot, and dig a ghost, is halved until it is a gain."""
    entries = np.zeros(unknowns)
    misses, slopes = misfit(entries)
    for _ in range(30):
        step = -np.linalg.lstsq(slopes, misses)[0]
        while np.abs(step).max() > 1e-6 and norm((trial := misfit(entries + step))[0]) > norm(misses):
            step /= 2
        if np.abs(step).max() <= 1e-6:
            break
        entries, (misses, slopes) = entries + step, trial
    return entries


def _fitted(made: Construction, l: int, kappa: int, form: SeparableForm) -> Array:
    """What is added to the D of one l, for one j.

    Each sample's logarithmic derivative is a boundary condition, under which its energy is a level of the sphere.
    That level is to move as it does in the true atom, from the scalar-relativistic equation to Dirac's.
    """
    atom, index = made.atom, matching_point(made)
    scalar, dirac = atom.equation(l), RadialEquation(atom.mesh, atom.potential[0], l, kappa=kappa)
    valence = [wave for level, wave in atom.waves.items() if level.shell.l == l and level.shell in made.recipe.valence]
    samples = _SAMPLES | {wave.energy: _BOUND for wave in valence}
    sphere = Sphere(atom.mesh, l, index)
    (hamiltonian, overlap), beta = sphere.matrices(made.screened, form), sphere.in_its_basis(form.projectors)
    problems = []
    for energy in samples:
        phase = scalar.phase(energy, index)
        moved = brentq(lambda e, phase=phase: dirac.phase(e, index) - phase, energy - 3, energy + 3, xtol=1e-10)
        bounded = hamiltonian + sphere.boundary(phase)
        levels = eigh(bounded, overlap, eigvals_only=True)
        place = np.abs(levels - energy).argmin()
        problems.append((bounded, place, levels[place] + moved - energy))

    # The unknowns are taken between orthonormal projectors, where their size is an energy.
    span, triangle = np.linalg.qr(beta.T)
    upper = np.triu_indices(len(beta))

    def symmetric(entries: Array) -> Array:
        matrix = np.zeros((len(beta), len(beta)))
        matrix[upper] = matrix.T[upper] = entries
        return matrix

    weights = np.array(list(samples.values()))

    def misfit(entries: Array) -> tuple[Array, Array]:
        """What is to vanish, and its slopes, which first-order perturbation theory gives for the levels."""
        added, misses, slopes = span @ symmetric(entries) @ span.T, [], []
        for matrix, place, aim in problems:
            levels, vectors = eigh(matrix + added, overlap)
            projections = vectors[:, place] @ span
            misses.append(levels[place] - aim)
            slopes.append((np.outer(projections, projections) * (2 - np.eye(len(beta))))[upper])
        restraint = _RESTRAINT * np.eye(len(entries))
        jacobian = np.vstack([weights[:, None] * slopes, restraint])
        return np.concatenate([weights * misses, restraint @ entries]), jacobian

    entries = _least_squares(misfit, len(upper[0]))
    start, left = (np.abs(misfit(x)[0]).max() for x in (0 * entries, entries))
    if left > _MOST_LEFT * start + _NEGLIGIBLE:
        raise InputError(
            f"the projectors of {made.recipe.element} with l = {l} cannot carry its spin-orbit coupling in this"
            " functional; choose the other pseudopotentials.kind, or give a fully relativistic file"
        )
    inverse = np.linalg.inv(triangle)
    return inverse @ symmetric(entries) @ inverse.T


def spin_orbit_coupling(made: Construction) -> Array:
    """(2, projectors, projectors), for j = l - ½ and l + ½."""
    forms = [(l, form) for l, form in enumerate(made.separable) if form]
    return np.array(
        [
            block_diag(*(_fitted(made, l, kappa(l), form) if l else 0 * form.coupling for l, form in forms))
            for kappa in (lambda l: l, lambda l: -l - 1)
        ]
    )
