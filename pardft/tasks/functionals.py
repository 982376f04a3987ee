"""From settings to the functional, the sampling of its exact exchange, and its Hubbard shells."""

from collections.abc import Mapping

import numpy as np

from pardft.crystal.kpoints import KPoints
from pardft.errors import InputError
from pardft.io.schema import Settings
from pardft.io.source import Source
from pardft.pseudo.atom import labelled_orbitals
from pardft.pseudo.data import Pseudopotential
from pardft.scf.model import Model
from pardft.terms.hubbard import HubbardShells
from pardft.terms.interaction import ExchangeSampling
from pardft.xc.catalogue import functional, is_known, parent_of
from pardft.xc.functional import Functional

_CLOSED_D = ("Cu", "Ag", "Au", "Zn", "Cd", "Hg", "Pd", "Ga", "In")  # on whose full d shell U is put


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
        if xc not in (name, parent_of(name)):
            source.warnings.append(f"{file} was made for the functional {xc}, but this run uses {name}")
    if parent_of(name) != name and parent_of(name) in made_for.values():
        source.notes.append(f"{name} runs with pseudopotentials that were made for its parent, {parent_of(name)}")
    return functional(name, settings.alpha, settings.exchange.fraction, settings.exchange.screening)


def build_exchange(
    source: Source, settings: Settings, model: Model, kpoints: KPoints, cutoff: float
) -> ExchangeSampling | None:
    keys, solid = settings.exchange, all(model.structure.periodic)
    if not model.functional.exact:
        return None
    grid = keys.grid or kpoints.grid or (1, 1, 1)
    if kpoints.grid and np.mod(kpoints.grid, grid).any():
        raise InputError(f"{source.where('exchange.grid')}: it must divide the k-grid {list(kpoints.grid)}")
    if not (keys.grid or kpoints.grid) and len(kpoints) > 1:
        source.warnings.append("with a list of k-points, each has exchange with itself alone; give a grid")
    if keys.cutoff and keys.cutoff < cutoff:
        raise InputError(f"{source.where('exchange.cutoff')}: it must be at least the cutoff of the orbitals")
    limit = keys.cutoff if keys.cutoff and keys.cutoff < 4 * cutoff else None
    return ExchangeSampling(grid, keys.treatment or ("auxiliary" if solid else "truncated"), limit)


def _usual_shell(pseudo: Pseudopotential) -> str:
    """An open d or f shell, or the full d shell of a metal after the transition series; else the outermost."""
    shells = [shell for shell in labelled_orbitals(pseudo) if shell.occupation > 0]
    inner = [
        s
        for s in labelled_orbitals(pseudo)
        if s.l > 1 and (0 < s.occupation < 4 * s.l + 2 or (s.occupation and pseudo.element in _CLOSED_D))
    ]
    return max(inner, key=lambda s: s.l).label if inner else max(shells, key=lambda s: (s.label[0], s.l)).label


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
            if shell and shell.lower() not in known:
                raise InputError(
                    f"{where}: the pseudopotential of {label} has no orbital {shell}; choose from {', '.join(known)}"
                )
            if strength < 0:
                raise InputError(f"{where}: a negative U is not supported")
            strengths[label, shell.lower() or _usual_shell(pseudos[label])] = strength
    return HubbardShells(strengths, settings.hubbard.projectors == "ortho-atomic") if strengths else None
