"""The X-ray powder pattern of a structure, from the densities of its free, spherical atoms."""

from dataclasses import dataclass
from itertools import compress
from typing import Annotated

import numpy as np

from pardft.arrays import Array
from pardft.atom.configuration import atomic_number, ground_state
from pardft.atom.scf import solve_atom
from pardft.crystal.structure import Structure
from pardft.crystal.symmetry import conventional_axes
from pardft.errors import InputError
from pardft.fields.sphere import Sphere
from pardft.maths.radial import RadialTable
from pardft.storage.records import Result
from pardft.units import ANGSTROM
from pardft.xc.catalogue import functional

_MOST_REFLECTIONS = 5e6  # which take about a gigabyte
_FAINTEST = 1e-3  # per cent of the strongest peak


@dataclass
class PowderPattern(Result):
    wavelength: Annotated[float, ANGSTROM]
    angles: Array  # 2θ in degrees
    spacings: Annotated[Array, ANGSTROM]
    intensities: Array  # per cent of the strongest
    multiplicities: list[int]
    miller: list[list[int]]  # in the conventional cell


def form_factor(element: str, q: Array) -> Array:
    """The transform of the atom's density, in electrons."""
    number = atomic_number(element)
    atom = solve_atom(number, ground_state(number), functional("pbe"), "scalar", tolerance=1e-4)
    return RadialTable(atom.mesh.r, atom.charges * atom.mesh.dr / (4 * np.pi), 0, q.max())(q)[0]


def powder_pattern(structure: Structure, wavelength: float, largest_angle: float) -> PowderPattern:
    """|F|² with the Lorentz and polarisation factors; no thermal motion or anomalous scattering. Angles are 2θ."""
    radius = 4 * np.pi / wavelength * np.sin(np.radians(largest_angle) / 2)
    if structure.volume * radius**3 / (6 * np.pi**2) > _MOST_REFLECTIONS:
        raise InputError("there are too many reflections; check xrd.wavelength, or lower xrd.largest_angle")
    sphere = Sphere.within(structure.reciprocal, np.zeros(3), radius)
    miller = sphere.miller(slice(0, sphere.size)).T.astype(int)
    miller = miller[miller.any(axis=1)]
    if not len(miller):
        raise InputError("there is no reflection below that angle; raise xrd.largest_angle, or check xrd.wavelength")
    q, amplitudes = np.linalg.norm(miller @ structure.reciprocal, axis=1), np.zeros(len(miller), complex)
    for species, atoms in structure.atoms_of.items():
        phases = sum(np.exp(2j * np.pi * miller @ place) for place in structure.fractional[atoms])
        amplitudes += form_factor(species, q) * phases
    theta = np.arcsin(np.minimum(q * wavelength / (4 * np.pi), 1 - 1e-12))
    strengths = np.abs(amplitudes) ** 2 * (1 + np.cos(2 * theta) ** 2) / (np.sin(theta) ** 2 * np.cos(theta))

    order = np.argsort(q)
    peaks = np.split(order, np.flatnonzero(np.diff(q[order]) > 1e-5) + 1)
    heights = np.array([strengths[peak].sum() for peak in peaks])
    heights *= 100 / heights.max()
    seen = heights > _FAINTEST
    # Reflections that are systematically absent do not count towards a peak's multiplicity.
    peaks = [peak[strengths[peak] > 1e-9 * strengths[peak].max()] for peak in compress(peaks, seen)]
    first = [peak[0] for peak in peaks]
    miller = np.rint(miller @ conventional_axes(structure).T).astype(int)
    return PowderPattern(
        wavelength=wavelength,
        angles=np.degrees(2 * theta[first]),
        spacings=2 * np.pi / q[first],
        intensities=heights[seen],
        multiplicities=[len(peak) for peak in peaks],
        miller=[max(miller[peak].tolist(), key=lambda hkl: (min(hkl) >= 0, hkl)) for peak in peaks],
    )
