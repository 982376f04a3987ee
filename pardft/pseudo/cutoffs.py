"""The cutoff that a pseudopotential needs, judged by its atomic orbitals."""

import numpy as np

from pardft.arrays import Array
from pardft.maths.radial import reduced_bessel
from pardft.pseudo.data import Pseudopotential

# The kinetic energy that the cutoff of each precision leaves out, for each valence electron.
CUTOFF_ERRORS = {"fast": 1e-3, "normal": 1e-4, "precise": 1e-5}


def kinetic_residual(pseudo: Pseudopotential) -> tuple[Array, Array]:
    """Cutoffs, and the kinetic energy of the atom above each, for each valence electron."""
    from scipy.interpolate import CubicSpline

    # A file's own mesh may be too coarse for these waves.
    q, r, spectrum = np.arange(1.05, 30, 0.1), np.arange(0, min(8, pseudo.r[-1]), 0.01), np.zeros(290)
    weights = 0.01 * np.exp(-((1.45 * r / r[-1]) ** 8))  # the window hides the end of the mesh
    for l in {orbital.l for orbital in pseudo.orbitals}:
        x = np.outer(q, r)
        transform = x ** (l + 1) * reduced_bessel(l, x) * weights
        for orbital in (orbital for orbital in pseudo.orbitals if orbital.l == l):
            values = CubicSpline(pseudo.r[: len(orbital.values)], orbital.values)(r)
            spectrum += orbital.occupation * (q * (transform @ values)) ** 2 / np.pi
    return (q - 0.05) ** 2 / 2, 0.1 * np.cumsum(spectrum[::-1])[::-1] / pseudo.charge


def needed_cutoffs(pseudo: Pseudopotential) -> dict[str, int]:
    """In hartree, for each precision."""
    cutoffs, residual = kinetic_residual(pseudo)
    logarithms = -np.log(residual + 1e-300)
    needed = {name: np.interp(-np.log(error), logarithms, cutoffs) for name, error in CUTOFF_ERRORS.items()}
    # Optimised potentials level off beyond their design cutoff, with a rest that cancels in every difference.
    needed["precise"] = min(needed["precise"], 1.5 * needed["normal"])
    return {name: int(np.ceil(cutoff)) for name, cutoff in needed.items()}
