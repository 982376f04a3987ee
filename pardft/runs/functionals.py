"""From settings to the functional, the sampling of its exact exchange, its Hubbard shells and its dispersion."""

from collections.abc import Mapping

import numpy as np

from pardft.atom.configuration import ground_state
from pardft.crystal.elements import D_BLOCK, F_BLOCK, SYMBOLS, period_of
from pardft.crystal.kpoints import KPoints
from pardft.errors import InputError
from pardft.fields.interaction import ExchangeSampling, is_lopsided
from pardft.input.schema import Settings
from pardft.input.source import Source
from pardft.model.dispersion import C6_UNIT, D2, D2_SCALES, HEAVIEST, Damped, d2_atom
from pardft.model.hubbard import HubbardShells
from pardft.model.model import Model
from pardft.pseudo.atom import labelled_orbitals
from pardft.pseudo.data import Pseudopotential
from pardft.xc.catalogue import for_its_potentials, functional, is_known, parent_of
from pardft.xc.functional import Functional


def build_functional(source: Source, settings: Settings, pseudos: Mapping[str, Pseudopotential]) -> Functional:
    made_for = {source.pseudo_files[s][0]: pseudo.functional for s, pseudo in pseudos.items() if pseudo.functional}
    listing = ", ".join(f"{name} is for {xc}" for name, xc in made_for.items())
    if settings.xc is None and made_for:
        if len(set(made_for.values())) > 1:
            raise InputError(f"the pseudopotentials disagree on the functional ({listing}); set xc (input_dft)")
        if not all(map(is_known, made_for.values())):
            raise InputError(f"{listing}, a functional that is not supported; use other files, or set xc (input_dft)")
    name = settings.xc or next(iter(made_for.values()), "pbe")
    for file, xc in made_for.items():
        if xc not in (name, for_its_potentials(name)):
            source.warnings.append(f"{file} was made for the functional {xc}, but this run uses {name}")
    if for_its_potentials(name) == parent_of(name) != name and parent_of(name) in made_for.values():
        source.notes.append(f"{name} runs with pseudopotentials that were made for its parent, {parent_of(name)}")
    return functional(name, settings.alpha, settings.exchange.fraction, settings.exchange.screening)


def build_exchange(
    source: Source, settings: Settings, model: Model, kpoints: KPoints, cutoff: float
) -> ExchangeSampling | None:
    keys, solid = settings.exchange, all(model.structure.periodic)
    if not model.functional.exact:
        return None
    if kpoints.grid and np.compress(model.structure.is_open, keys.grid or kpoints.grid).max(initial=1) > 1:
        raise InputError(
            f"{source.where('kpoints.grid')}: with exact exchange, give one point along a non-periodic direction"
        )
    grid = keys.grid or kpoints.grid or (1, 1, 1)
    if kpoints.grid and np.mod(kpoints.grid, grid).any():
        raise InputError(f"{source.where('exchange.grid')}: it must divide the k-grid {list(kpoints.grid)}")
    if not (keys.grid or kpoints.grid) and len(kpoints) > 1:
        source.warnings.append("with a list of k-points, each has exchange with itself alone; give a grid")
    if keys.cutoff and keys.cutoff < cutoff:
        raise InputError(f"{source.where('exchange.cutoff')}: it must be at least the cutoff of the orbitals")
    limit = keys.cutoff if keys.cutoff and keys.cutoff < 4 * cutoff else None
    sampling = ExchangeSampling(grid, keys.treatment or ("auxiliary" if solid else "truncated"), limit)
    if is_lopsided(model.functional.exact, sampling, model.structure):
        source.warnings.append(
            "the cell times exchange.grid is so much longer one way than another that exact exchange is far from "
            "converged, and the SCF may diverge; use more k-points along the short vectors, or the treatment truncated"
        )
    return sampling


def _usual_shell(pseudo: Pseudopotential) -> str:
    """As in pw.x: the f shell in the f block, the d shell in the d block and of Ga and In, and else the outermost."""
    outermost = max(ground_state(SYMBOLS.index(pseudo.element)))
    period = period_of(pseudo.element)
    if pseudo.element in F_BLOCK:
        return f"{period - 2}f"
    return f"{period - 1}d" if pseudo.element in (*D_BLOCK, "Ga", "In") else outermost.label


def build_hubbard(source: Source, settings: Settings, pseudos: Mapping[str, Pseudopotential]) -> HubbardShells | None:
    """A key names a species or an element, and may add a shell."""
    strengths, where = {}, source.where("hubbard.u")
    for key, strength in (settings.hubbard.u or {}).items():
        name, _, shell = (key, "", "") if key in pseudos or "-" not in key else key.rpartition("-")
        labels = [name] if name in pseudos else [label for label, pseudo in pseudos.items() if pseudo.element == name]
        if not labels:
            raise InputError(f"{where}: there is no species {name}; choose from {', '.join(pseudos)}")
        for label in labels if strength else ():
            known = [orbital.label for orbital in labelled_orbitals(pseudos[label])]
            chosen = shell.lower() or _usual_shell(pseudos[label])
            if chosen not in known:
                raise InputError(
                    f"{where}: the pseudopotential of {label} has no orbital {chosen}; use one that has it in the "
                    f"valence, or name one of {', '.join(known)}, as in {label}-{known[-1]}"
                )
            if strength < 0:
                raise InputError(f"{where}: a negative U is not supported")
            strengths[label, chosen] = strength
    return HubbardShells(strengths, settings.hubbard.projectors == "ortho-atomic") if strengths else None


def _by_species(
    source: Source, key: str, given: Mapping[str, float] | None, pseudos: Mapping[str, Pseudopotential]
) -> dict[str, float]:
    """From a table whose keys are species or elements."""
    given = given or {}
    for name in given.keys() - pseudos.keys() - {pseudo.element for pseudo in pseudos.values()}:
        raise InputError(f"{source.where(key)}: there is no species {name}; choose from {', '.join(pseudos)}")
    return {label: given[name] for label, p in pseudos.items() for name in (p.element, label) if name in given}


def build_dispersion(
    source: Source, settings: Settings, pseudos: Mapping[str, Pseudopotential], xc: Functional
) -> D2 | Damped | None:
    keys, where = settings.dispersion, source.where("dispersion.method")
    if keys.method == "none":
        return None
    heaviest = max((pseudo.element for pseudo in pseudos.values()), key=SYMBOLS.index)
    if SYMBOLS.index(heaviest) > SYMBOLS.index(HEAVIEST[keys.method]):
        raise InputError(f"{where}: {keys.method} dispersion is not supported for {heaviest}; leave it out")
    if xc.kernel:
        raise InputError(f"{where}: {xc.name} has dispersion of its own, which would count twice; keep one of them")
    if keys.method != "d2":
        correction = Damped(keys.method, xc.name, keys.method == "d4" if keys.three_body is None else keys.three_body)
        try:
            correction.parameters()
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
        return correction
    if keys.three_body:
        raise InputError(f"{source.where('dispersion.three_body')}: it is not supported with d2; use d3 or d4")
    if keys.scale is None and xc.name not in D2_SCALES:
        raise InputError(f"{where}: d2 has no parameters for the functional {xc.name}; give dispersion.scale")
    c6 = _by_species(source, "dispersion.c6", keys.c6, pseudos)
    radii = _by_species(source, "dispersion.radii", keys.radii, pseudos)
    usual = {label: d2_atom(pseudo.element) for label, pseudo in pseudos.items()}
    return D2(
        D2_SCALES[xc.name] if keys.scale is None else keys.scale,
        {label: c6[label] * C6_UNIT if label in c6 else own for label, (own, _) in usual.items()},
        {label: radii.get(label, own) for label, (_, own) in usual.items()},
    )
