"""`task = "xrd"`: the powder pattern of the structure, from the densities of its free, spherical atoms."""

from dataclasses import replace

import numpy as np

from pardft.arrays import Array
from pardft.atom.configuration import atomic_number, ground_state
from pardft.atom.scf import solve_atom
from pardft.crystal.elements import element_of
from pardft.crystal.structure import Structure
from pardft.crystal.symmetry import conventional_axes
from pardft.errors import InputError
from pardft.io.log import Log
from pardft.io.output import OutputFolder
from pardft.io.plots import plot_results
from pardft.io.results import describe_structure, write_results
from pardft.io.schema import Table
from pardft.io.source import Source
from pardft.io.tables import format_table, write_table
from pardft.parallel.comm import Comm
from pardft.planewave.sphere import Sphere
from pardft.pseudo.radial import RadialTable
from pardft.tasks.build import build_pseudopotentials, build_structure
from pardft.units import ANGSTROM
from pardft.xc.catalogue import functional

_MOST_REFLECTIONS = 5e6
_FAINTEST = 1e-3  # per cent of the strongest peak


def form_factor(element: str, q: Array) -> Array:
    """The transform of the atom's density, in electrons."""
    number = atomic_number(element)
    atom = solve_atom(number, ground_state(number), functional("pbe"), "scalar", tolerance=1e-4)
    return RadialTable(atom.mesh.r, atom.charges * atom.mesh.dr / (4 * np.pi), 0, q.max())(q)[0]


def powder_pattern(structure: Structure, wavelength: float, largest_angle: float) -> Table:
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
    peaks = [
        peak[strengths[peak] > 1e-9 * strengths[peak].max()]
        for peak, h in zip(peaks, heights, strict=True)
        if h > _FAINTEST
    ]
    first, miller = [peak[0] for peak in peaks], np.rint(miller @ conventional_axes(structure).T).astype(int)
    return {
        "wavelength": wavelength / ANGSTROM,
        "angles": np.degrees(2 * theta[first]),
        "spacings": 2 * np.pi / q[first] / ANGSTROM,
        "intensities": heights[heights > _FAINTEST],
        "multiplicities": [len(peak) for peak in peaks],
        "miller": [max(miller[peak].tolist(), key=lambda hkl: (min(hkl) >= 0, hkl)) for peak in peaks],
    }


def run_without_electrons(source: Source, output: OutputFolder | None, log: Log) -> None:
    """On one rank. Without a folder, only check the input."""
    settings = source.settings()
    structure, keys = build_structure(source, settings), settings.xrd
    if not all(structure.periodic):
        raise InputError(f"{source.name}: the task xrd is not supported for a structure that is not periodic")
    if keys.largest_angle >= 180:
        raise InputError(f"{source.where('xrd.largest_angle')}: it must be below 180 degrees")
    elements = {label: element_of(label) or label for label in structure.atoms_of}
    if elements.keys() <= source.pseudo_files.keys():
        elements = {label: pseudo.element for label, pseudo in build_pseudopotentials(source, structure).items()}
    of_elements = replace(structure, species=tuple(elements[label] for label in structure.species))
    pattern = powder_pattern(of_elements, keys.wavelength, keys.largest_angle)
    if output is None:
        return
    output.make(Comm())
    output.move_aside()
    log.save_to(output.log)
    headings = ["2θ (degrees)", "d (Å)", "intensity", "multiplicity", "h", "k", "l"]
    columns = list(pattern.values())[1:]
    log.heading(
        f"Powder pattern of {structure.formula} at {keys.wavelength / ANGSTROM:g} Å; h, k, l are of the "
        "conventional cell"
    )
    log(format_table(headings, columns, 5))
    for note in source.notes:
        log.note(note)
    for warning in source.warnings:
        log.warn(warning)
    results = {"converged": True, **describe_structure(structure, source), "xrd": pattern, "warnings": log.warnings}
    write_table(output.path / "xrd.dat", headings, columns)
    write_results(output.results, results)
    plot_results(results, output.path)
