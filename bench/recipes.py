"""The search that made the library's recipes. It uses the PBE atom alone: no solid and no other table.

Small radii transfer best, so each channel gets the smallest at which its functions converge by the element's target
cutoff. The other parameters are those that scatter most like the true atom, with no ghost up to 3 hartree.

    python bench/recipes.py [ELEMENT ...] > recipes.toml
"""

import sys
from dataclasses import replace
from itertools import product
from multiprocessing import Pool

from pardft.cli.process import prepare_process

prepare_process()
import numpy as np

from pardft.atom.configuration import format_configuration, ground_state
from pardft.crystal.elements import SYMBOLS
from pardft.pseudo.cutoffs import needed_cutoffs
from pardft.pseudo.generator import checks
from pardft.pseudo.generator.construct import (
    construct,
    reference_atom,
    reference_states,
    separable_form,
    smoothed_potential,
)
from pardft.pseudo.generator.schemes import Unworkable, optimized
from pardft.pseudo.recipe import Channel, Recipe
from pardft.xc.catalogue import functional

PBE = functional("pbe")
# By the last element of a run: the shells that are valence if they are occupied, and the target cutoff in hartree.
RUNS = {
    "He": ("1s", 40), "Be": ("1s 2s", 50), "C": ("2s 2p", 42), "Ne": ("2s 2p", 48), "Mg": ("2s 2p 3s", 52),
    "Si": ("3s 3p", 24), "Ar": ("3s 3p", 32), "Ca": ("3s 3p 4s", 40), "Cr": ("3s 3p 3d 4s", 48),
    "Zn": ("3s 3p 3d 4s", 54), "Se": ("3d 4s 4p", 50), "Kr": ("4s 4p", 30), "Sr": ("4s 4p 5s", 32),
    "Cd": ("4s 4p 4d 5s", 44), "Xe": ("4d 5s 5p", 42), "Ba": ("5s 5p 6s", 30), "Hg": ("5s 5p 5d 6s", 42),
    "Bi": ("5d 6s 6p", 38),
}  # fmt: skip
RESIDUAL = 6e-5  # hartree for each electron of a channel's lowest state, at the target cutoff
HEADING = """\
# Made by bench/recipes.py. Lengths are in bohr and energies in hartree. For each l, `channels` has the radius,
# the energies of unbound states, the wave number above which kinetic energy is minimised, and the terms.
"""
SMALLEST = 1.0  # bohr


def candidates(recipe, atom, l, radius, wave_number):
    """The channels at this radius that have a solution, with their functions."""
    bound = [w.energy for level, w in atom.waves.items() if level.shell in recipe.valence and level.shell.l == l]
    if len(bound) == 2:
        choices = [()]
    elif bound:
        choices = [(round(max(bound[0] + gap, 0.5 * gap - 0.4), 2),) for gap in (1.2, 2.2)]
    else:
        choices = [(0.0, 1.0), (0.1, 1.8)] + [(0.8, 2.5)] * (l == 3)
    for energies, terms in product(choices, (7, 9)):
        channel = Channel(radius, energies, wave_number, terms)
        try:
            waves = reference_states(recipe, atom, l, channel)
            yield channel, optimized(atom.equation(l), waves, channel), bool(bound)
        except Unworkable:
            continue


def converges(functions, is_bound, mesh):
    """Unbound states are judged as if one electron were within twice the radius."""
    norms = [mesh.integrate(f.values**2 * (mesh.r < 2 * f.reach)) for f in functions]
    first = functions[0].residual / (1 if is_bound else 2 * norms[0])
    return first < RESIDUAL and functions[1].residual / max(norms[1], 1e-9) < 30 * RESIDUAL


def workable_channels(recipe, atom, l, wave_number, span):
    """Those within `span` of the smallest radius that converges. Far inside a function's maximum, ghosts appear."""
    bound = [w for level, w in atom.waves.items() if level.shell in recipe.valence and level.shell.l == l]
    peak = atom.mesh.r[np.argmax(np.abs(bound[0].large))] if bound else 0
    found, radius = [], float(np.clip(round(0.85 * peak, 1), SMALLEST, 1.9))
    while radius < 3.6 and (not found or radius < found[0][0].radius + span):
        options = candidates(recipe, atom, l, round(radius, 2), wave_number)
        found += [
            (channel, functions)
            for channel, functions, is_bound in options
            if converges(functions, is_bound, atom.mesh)
        ]
        radius += 0.1
    return found


def misfit(phases, mesh, l, local, separable, index):
    """The phase error, weighted towards the energies of bonding; large with a ghost."""
    energies, true = phases
    pseudo = checks.pseudo_phases(mesh, l, local, separable, index, energies)
    ghost = checks.Scattering(energies, true, pseudo).ghost()
    errors = np.sort(np.abs(pseudo - true) / (1 + np.maximum(energies, 0) ** 2))[:-2]
    return errors.mean() + (0 if ghost is None else 4 - ghost)


def search(element, span=0.35):
    number = SYMBOLS.index(element)
    labels, target = next(run for last, run in RUNS.items() if number <= SYMBOLS.index(last))
    valence = tuple(shell for shell in ground_state(number) if shell.label in labels.split())
    recipe = Recipe(element, valence, ())
    atom, wave_number = reference_atom(recipe, PBE), round(np.sqrt(2 * target), 2)
    mesh, l_max = atom.mesh, 1 if number < 5 else 2 if number < 49 else 3
    options = [workable_channels(recipe, atom, l, wave_number, span) for l in range(l_max + 1)]
    index = int(np.searchsorted(mesh.r, max(found[-1][0].radius for found in options) + 0.3))
    phases = [checks.true_phases(recipe, atom, l, index, 50) for l in range(l_max + 1)]

    trials, smallest = [], min(found[0][0].radius for found in options)
    for local_radius in (round(scale * smallest, 2) for scale in (0.9, 1.1, 1.35, 1.7)[: 3 + (span > 0.5)]):
        local, chosen = smoothed_potential(atom, local_radius), []
        for l, found in enumerate(options):
            scores = []
            for channel, functions in found:
                separable = separable_form(mesh, functions, local, max(channel.radius, local_radius))
                # Wider radii overlap more in dense matter, and strong projectors magnify every error.
                price = 0.004 * max(channel.radius, local_radius) + 2e-5 * np.abs(separable[1]).max()
                scores.append((misfit(phases[l], mesh, l, local, separable, index) + price, channel))
            chosen.append(min(scores, key=lambda pair: pair[0]))
        trials.append((sum(score for score, _ in chosen), local_radius, tuple(channel for _, channel in chosen)))
    score, local_radius, channels = min(trials, key=lambda trial: trial[0])
    if score > 1 and span < 0.5:  # every choice has a ghost
        return search(element, span=1.05)

    # The partial core is true wherever it is below twice the valence density, if the density's grid can hold that.
    charges = {
        inside: sum(l.electrons * w.product(w) for l, w in atom.waves.items() if (l.shell in valence) == inside)
        for inside in (True, False)
    }
    recipe = replace(recipe, channels=channels, local_radius=local_radius)
    if np.any(charges[False]):
        crossing = mesh.r[np.flatnonzero(charges[False] > 2 * charges[True] + 1e-9)[-1]]
        recipe = replace(recipe, core_radius=round(max(crossing, 6.5 / wave_number), 2))
    made = construct(recipe, PBE, atom)
    cutoffs = needed_cutoffs(made.pseudo)
    # The local potential and the second functions were made for the target, so a cutoff is not far below it.
    cutoffs = {"fast": max(cutoffs["fast"], round(0.7 * target)), "normal": max(cutoffs["normal"], target)}
    cutoffs["precise"] = round(1.25 * cutoffs["normal"])
    ghosts = [channel.ghost() for channel in checks.scattering(made)]
    radii = [channel.radius for channel in channels]
    print(
        element,
        radii,
        local_radius,
        recipe.core_radius,
        f"score {score:.3f}, ghosts {ghosts}",
        file=sys.stderr,
        flush=True,
    )
    rows = ", ".join(f"[{c.radius}, {[float(e) for e in c.energies]}, {c.wave_number}, {c.terms}]" for c in channels)
    hints = ", ".join(f"{precision} = {cutoff}" for precision, cutoff in cutoffs.items())
    return (
        f'[{element}]\nvalence = "{format_configuration(valence)}"\nchannels = [{rows}]\n'
        f"local_radius = {local_radius}\ncore_radius = {recipe.core_radius}\ncutoffs = {{ {hints} }}\n"
    )


if __name__ == "__main__":
    print(HEADING)
    with Pool() as pool:
        print("\n".join(pool.map(search, sys.argv[1:] or SYMBOLS[1:57] + SYMBOLS[72:84], chunksize=1)), end="")
