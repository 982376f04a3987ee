"""From settings to a model, choosing whatever the input leaves open."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pardft.arrays import Array
from pardft.atom.configuration import atomic_number
from pardft.crystal.elements import SYMBOLS, element_of
from pardft.crystal.structure import Structure
from pardft.crystal.tetrahedra import CORRECTED, METHODS
from pardft.errors import InputError, first_obstacle
from pardft.input.geometry import build_structure
from pardft.input.schema import ORBITALS, PLANE_WAVES, Settings
from pardft.input.source import Source
from pardft.methods.grid.problem import obstacle_to_spinors
from pardft.model.model import Model
from pardft.model.smearing import SMEARINGS
from pardft.pseudo.data import Nucleus, Pseudopotential
from pardft.pseudo.read import parse_pseudopotential
from pardft.runs.electric_field import build_field
from pardft.runs.functionals import build_dispersion, build_functional, build_hubbard
from pardft.runs.precision import PRECISIONS
from pardft.runs.spin import choose_spin
from pardft.runs.task import Needs
from pardft.units import EV

_MOLECULE_WIDTH = 0.02 * EV
_SPINORS = "spin-orbit coupling or non-collinear spin"


def _check_label(source: Source, species: str, name: str, element: str) -> None:
    """The element is the pseudopotential's, but a label that is another element's symbol points to a wrong file."""
    suggested = element_of(species)
    if suggested in (None, element):
        return
    letters = re.match("[A-Za-z]*", species)[0]  # type: ignore[index]
    may_be_suffix = letters.isupper() and letters.startswith(element)  # as in CA, a protein's carbon
    if letters.capitalize() == suggested and not may_be_suffix:
        raise InputError(
            f"{name} is for {element}, but the species {species} is {suggested}; use that element's file, or correct "
            "the label"
        )
    source.warnings.append(f"the label {species} suggests {suggested}, but the species is {element}, as in {name}")


def _nucleus(source: Source, species: str) -> Nucleus:
    try:
        return Nucleus.of(SYMBOLS[atomic_number(element_of(species) or species)])
    except InputError as error:
        raise InputError(f"{source.name}: {error}") from None


def valence_charges(source: Source, model: Model) -> Array:
    """Of each atom, by the input's pseudopotentials, even if the model has all electrons."""
    pseudos = build_pseudopotentials(source, model.structure)
    return np.array([pseudos[species].charge for species in model.structure.species])


def refuse_with_all_electrons(source: Source, obstacles: Mapping[str, object]) -> None:
    if obstacle := first_obstacle(obstacles):
        raise InputError(f"{source.name}: {obstacle} is not supported with basis.kind = orbitals; use plane waves")


def build_pseudopotentials(source: Source, structure: Structure) -> dict[str, Pseudopotential]:
    """A species without a file has its bare nucleus."""
    by_text: dict[str, Pseudopotential] = {}
    pseudos: dict[str, Pseudopotential] = {}
    for species in structure.atoms_of:
        if species not in source.pseudo_files:
            pseudos[species] = _nucleus(source, species)
            continue
        name, text = source.pseudo_files[species]
        if text not in by_text:
            by_text[text] = parse_pseudopotential(text, name)
        pseudos[species] = by_text[text]
        _check_label(source, species, name, pseudos[species].element)
    return pseudos


def _warn_of_idle_keys(source: Source, settings: Settings, smearing: str, xc: str) -> None:
    """Keys of the ground state that are given, but that the others leave nothing to do."""
    if smearing not in SMEARINGS:
        source.warn_of_idle(["occupations.width"], "without a smearing")
    if settings.kinetic == "orbitals":
        source.warn_of_idle(["weizsacker"], "without kinetic = thomas-fermi")
    if xc != "xalpha":
        source.warn_of_idle(["alpha"], "without xc = xalpha")
    if not source.has("dispersion.method"):
        source.warn_of_idle(["dispersion.three_body"], "without dispersion.method")
    if settings.dispersion.method != "d2":
        source.warn_of_idle(["dispersion.scale", "dispersion.c6", "dispersion.radii"], "without dispersion.method = d2")
    if all(settings.structure.periodic):
        source.warn_of_idle(["basis.walls"], "without a non-periodic direction")
    if not source.has("kpoints.points"):
        source.warn_of_idle(["kpoints.weights"], "without kpoints.points")


def build_model(source: Source, settings: Settings, needs: Needs) -> Model:
    """What is chosen and what is doubtful is added to the source's notes and warnings."""
    structure = build_structure(source, settings)
    pseudos: Mapping[str, Pseudopotential] = build_pseudopotentials(source, structure)
    keys = settings.occupations
    is_orbital_free, is_corrected = settings.kinetic != "orbitals", (settings.xc or "").endswith("sic")
    usual_smearing = "gaussian" if keys.values is None and not is_corrected else "none"
    smearing = "none" if is_orbital_free else keys.smearing or usual_smearing
    if keys.values is not None and smearing != "none":
        raise InputError(f"{source.where('occupations.values')}: given occupations cannot be smeared; keep one")
    usual_width = PRECISIONS[settings.precision].width if any(settings.structure.periodic) else _MOLECULE_WIDTH
    if smearing in SMEARINGS and not keys.width:
        source.notes.append(
            f"chose {smearing} smearing of {usual_width / EV:g} eV; see occupations.smearing and .width"
        )
    if has_all_electrons := settings.basis.kind == ORBITALS:
        has_hubbard = any((settings.hubbard.u or {}).values())
        refuse_with_all_electrons(source, {_SPINORS: settings.spin.orbit, "DFT+U": has_hubbard})
    pseudos, moments, spinors, spin_orbit = choose_spin(source, settings, structure.species, pseudos)
    xc = build_functional(source, settings, pseudos)
    if has_all_electrons:  # any files have said what they can: the elements, the functional and the moments
        refuse_with_all_electrons(source, {_SPINORS: spinors})
        pseudos = {species: _nucleus(source, pseudo.element) for species, pseudo in pseudos.items()}
    if settings.charge and 0 < sum(structure.periodic) < 3:
        source.warnings.append("a charged sheet or wire has infinite energy; the finite part is a convention")
    if smearing == CORRECTED and needs.follows_forces:
        source.warnings.append("with Blöchl's correction the forces are not quite the slope of the energy")
    _warn_of_idle_keys(source, settings, smearing, xc.name)
    model = Model(
        structure,
        pseudos,
        xc,
        charge=settings.charge,
        moments=moments,
        total_moment=None if moments is None else settings.spin.total_moment,
        smearing=SMEARINGS.get(smearing),
        width=keys.width or usual_width if smearing in SMEARINGS else 0.0,
        occupations=keys.values,
        tetrahedra=smearing if smearing in METHODS else None,
        bisects_gaps=settings.occupations.in_a_gap == "bisection",
        dispersion=build_dispersion(source, settings, pseudos, xc),
        hubbard=build_hubbard(source, settings, pseudos),
        spinors=spinors,
        spin_orbit=spin_orbit,
        held_moments=settings.spin.hold_directions,
        field=build_field(source, settings, structure),
        walls=bool(settings.basis.walls) and settings.basis.kind == PLANE_WAVES and not all(structure.periodic),
    )
    if is_corrected and moments is not None and model.total_moment is None and not spinors:
        odd, given = round(model.electrons) % 2, settings.structure.moments
        moment = odd if given is None else 2 * round((given.sum() - odd) / 2) + odd
        source.notes.append(f"whole occupations need a total moment, and {moment} was taken; see spin.total_moment")
        model = replace(model, total_moment=moment)
    if is_orbital_free:
        weight = 1 / 9 if settings.weizsacker is None else settings.weizsacker
        model = replace(model, weizsacker=weight, occupations=np.full((model.spin.channels, 1), model.electrons))
    try:
        model.check()
        if spinors and (obstacle := obstacle_to_spinors(model)):
            raise InputError(f"spin-orbit coupling and non-collinear spin are not supported with {obstacle}")
    except InputError as error:
        raise InputError(f"{source.name}: {error}") from None
    return model
