"""From settings to a basis of atomic orbitals: what it refuses, what it chooses, and how large that is."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pardft.errors import InputError
from pardft.input.schema import GRID_KEYS, PLANE_WAVE_KEYS
from pardft.methods.lcao.discretization import OrbitalDiscretization, quadrature_for, unresolved_share
from pardft.methods.lcao.functions import Slater
from pardft.methods.lcao.quadrature import atomic_grid
from pardft.methods.lcao.sites import sites_near
from pardft.methods.lcao.species import Recipe, Species, make_species
from pardft.methods.sampling import default_bands
from pardft.runs.bases.base import Request
from pardft.runs.build import refuse_with_all_electrons, valence_charges

_ACCURACIES = {"fast": 3.5, "normal": 4.5, "precise": 6.0}
_CONDENSED = 500.0  # bohr³ an atom, below which orbitals need no long tails
_MOST_UNRESOLVED = 0.5
_ATOMS_TO_COUNT = 20  # whose neighbours stand for those of all


def refuse_the_unsupported(request: Request) -> None:
    source, settings, needs, model, *_ = request
    functional, output = model.functional, settings.output
    present = {
        f"the hybrid {functional.name}": functional.is_hybrid,
        f"the meta-GGA {functional.name}": functional.uses_kinetic,
        f"the nonlocal functional {functional.name}": functional.kernel,
        "Grimme's dispersion": model.dispersion,
        "an electric field or a dipole correction": model.field,
        "a charge in a periodic cell": model.charge and any(model.structure.periodic),
        "a cell that relaxes or follows a pressure": needs.strain,
        "output.fields": output.fields,
        "output.orbitals": output.orbitals,
        "output.planar_average": output.planar_average,
    }
    refuse_with_all_electrons(source, present)
    idle = list(filter(source.has, (*PLANE_WAVE_KEYS, *GRID_KEYS)))
    if source.pseudo_files:
        idle.append("the pseudopotentials")
    if idle:
        source.warnings.append(f"all electrons are computed in atomic orbitals, with no use for {', '.join(idle)}")


def _species(request: Request) -> dict[str, Species]:
    source, settings, _, model, *_ = request
    given, species = settings.basis.exponents or {}, {}
    for name in sorted(given.keys() - {*model.pseudos, *model.elements}):
        source.warnings.append(f"basis.exponents names {name}, which is not in the structure")
    is_condensed = all(model.structure.periodic) and model.structure.volume < _CONDENSED * len(model.elements)
    is_lone_magnet = len(model.elements) == 1 and model.spin.is_magnetic and not any(model.structure.periodic)
    relativity = settings.basis.relativity or "scalar"
    for label, nucleus in model.pseudos.items():
        name = label if label in given else nucleus.element
        slaters = tuple(Slater(*row) for row in given[name] or ()) if name in given else None
        with_spin = is_lone_magnet and slaters is None
        recipe = Recipe(nucleus.element, settings.precision, relativity, is_condensed, slaters, with_spin)
        species[label] = make_species(recipe, model.functional)
    return species


def _bands(request: Request, room: int) -> int:
    """A count that is given with pseudopotentials is one of valence bands."""
    source, settings, _, model, *_ = request
    if not (bands := settings.occupations.bands):
        return min(default_bands(model), room)
    if hidden := round((model.ionic_charges - valence_charges(source, model)).sum() / 2):
        source.notes.append(
            f"the {bands} bands that are asked for come on top of the {hidden} of the potentials' cores"
        )
    return bands + hidden


def discretized(request: Request) -> OrbitalDiscretization:
    """Its notes and warnings go with it, not to the source, since one rank chooses for all."""
    own, settings, sampler = request.source.changed({}), request.settings, request.sampler
    request = request._replace(source=own)
    species = _species(request)
    atoms = [species[label] for label in sampler.model.structure.species]
    room = sum(map(len, atoms))
    bands = _bands(request, room)
    sampler.notes += own.notes
    sampler.warnings += own.warnings
    sampling = sampler.sampled(sampler.symmetry(), bands)
    if sampling.bands > room:
        raise InputError(
            f"{own.name}: {sampling.bands} bands need more than the {room} atomic orbitals; ask for fewer, or for more "
            "functions"
        )
    accuracy = settings.basis.accuracy or _ACCURACIES[settings.precision]
    quadrature = quadrature_for(sampler.model.structure, species, accuracy)
    for label in (label for label, one in species.items() if unresolved_share(one, quadrature) > _MOST_UNRESOLVED):
        raise InputError(
            f"{own.name}: the functions of {label} are too sharp or too much alike for the integration; raise "
            f"basis.accuracy from {accuracy:g}, or take fewer"
        )
    most_bands = room if settings.occupations.add_bands else sampling.bands
    return OrbitalDiscretization(
        **vars(replace(sampling, room=room, most_bands=most_bands)),
        species=species,
        quadrature=quadrature,
        frozen_core=bool(settings.basis.frozen_core),
        core_functions=sum(int(one.for_each_function(one.is_core).sum()) for one in atoms),
    )


class OrbitalSizes(NamedTuple):
    points: int  # before symmetry
    history: int
    whole_bytes: float  # that every rank keeps
    shared_bytes: float  # that they keep between them
    passing_bytes: float  # that each needs for a while
    stored_bytes: float


def sizes_of(request: Request, found: OrbitalDiscretization) -> OrbitalSizes:
    model, structure = request.model, request.model.structure.in_one_piece()
    atoms, spins = [found.species[label] for label in structure.species], model.spin.channels
    sizes, radii = np.array([[len(species), species.radii[0]] for species in atoms]).T
    counted, elements, most_sites = range(0, len(atoms), -(-len(atoms) // _ATOMS_TO_COUNT)), 0.0, 0
    for atom in counted:
        sites = sites_near(structure, structure.positions[atom], radii[atom] + radii.max())
        distances = np.linalg.norm(sites.centres, axis=1) - radii[sites.atoms]
        elements += sizes[atom] * sizes[sites.atoms] @ (distances < radii[atom]) * len(atoms) / len(counted)
        most_sites = max(most_sites, int((distances < 2).sum()))
    points = sum(len(atomic_grid(found.quadrature, species.size).shells) for species in atoms)
    # Rotations that do not keep Lebedev's rules spare no points.
    irreducible = min(points, 3 * points / len(found.symmetry))
    density = 8 * irreducible * (1 + spins * (4 if model.functional.uses_gradient else 1))
    multipoles = 8 * len(atoms) * len(found.quadrature) * (found.quadrature.l_max + 1) ** 2
    states = 48 * spins * len(found.kpoints) * found.room * found.bands
    return OrbitalSizes(
        points=points,
        history=request.history,
        whole_bytes=8 * elements * (2 + 2 * spins) + 6e6 * len(found.species),
        shared_bytes=density * (10 + 1.5 * request.history) + irreducible * (100 + most_sites**2 / 20) + states,
        passing_bytes=8 * elements * 4 * spins + 100 * max(found.room**2, 1e6) + 8 * multipoles,
        stored_bytes=density * (3 + request.history) + spins * multipoles,
    )
