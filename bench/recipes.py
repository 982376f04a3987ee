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

from pardft.atom.configuration import Subshell, format_configuration, ground_state
from pardft.crystal.elements import SYMBOLS
from pardft.pseudo.cutoffs import kinetic_residual, needed_cutoffs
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
from pardft.units import GPA
from pardft.xc.catalogue import functional

PBE = functional("pbe")
# By the last element of a run: the shells that are valence if they are occupied, and the target cutoff in hartree.
RUNS = {
    "He": ("1s", 40), "Be": ("1s 2s", 50), "C": ("2s 2p", 42), "Ne": ("2s 2p", 48), "Mg": ("2s 2p 3s", 52),
    "Si": ("3s 3p", 24), "Ar": ("3s 3p", 32), "Ca": ("3s 3p 4s", 40), "Cr": ("3s 3p 3d 4s", 48),
    "Zn": ("3s 3p 3d 4s", 54), "Se": ("3d 4s 4p", 50), "Kr": ("4s 4p", 30), "Sr": ("4s 4p 5s", 32),
    "Cd": ("4s 4p 4d 5s", 44), "Xe": ("4d 5s 5p", 42), "Ba": ("5s 5p 6s", 30), "La": ("5s 5p 5d 6s", 50),
    "Lu": ("4f 5s 5p 5d 6s", 70), "Hg": ("5s 5p 5d 6s", 42), "Rn": ("5d 6s 6p", 38), "Ra": ("5d 6s 6p 7s", 42),
    "Pu": ("5f 6s 6p 6d 7s", 56),
}  # fmt: skip
RESIDUAL = 6e-5  # hartree for each electron of a channel's lowest state, at the target cutoff
HEADING = """\
# Made by bench/recipes.py. Lengths are in bohr and energies in hartree. For each l, `channels` has the radius,
# the energies of unbound states, the wave number above which kinetic energy is minimised, and the terms.
"""
SMALLEST = 1.0  # bohr
DENSE, TENSION = 80.0, 2 * GPA  # bohr³ an atom, as in copper, and the error of its stress that `fast` may have


def reference_valence(number, labels):
    """The core is frozen as it is in the reference atom, which matters where an open f shell lies among its shells.

    Such an atom gets the f electrons that it has in solids: those of the trivalent ion, and a share of one more that
    grows along the row. The rest of that electron is in the d shell.
    """
    shells = {shell[:2]: shell for shell in ground_state(number) if shell.label in labels.split()}
    if 57 < number < 71 or number > 93:
        n, count = (4, number - 57) if number < 71 else (5, number - 89)
        share = round(count / 15.5, 2)
        shells |= {(n, 3): Subshell(n, 3, count + share), (n + 1, 2): Subshell(n + 1, 2, round(1 - share, 2))}
    return tuple(shell for _, shell in sorted(shells.items()))


def cutoff_for_stress(pseudo, normal):
    """The least, down to 0.7 of the normal one, from which on the cutoff leaves a dense solid under little tension."""
    cutoffs, residual = kinetic_residual(pseudo)
    tension = -2 / 3 * cutoffs * np.gradient(residual * pseudo.charge, cutoffs) / DENSE
    too_low = [n for n in range(round(0.7 * normal), normal) if np.interp(n, cutoffs, tension) > TENSION]
    return max(too_low, default=round(0.7 * normal) - 1) + 1


def entry(recipe, cutoffs):
    """As a table of the library has it."""
    rows = ", ".join(
        f"[{c.radius}, {[float(e) for e in c.energies]}, {c.wave_number}, {c.terms}{', true' * c.keeps_norm}]"
        for c in recipe.channels
    )
    lines = [f"[{recipe.element}]", f'valence = "{format_configuration(recipe.valence)}"', f"channels = [{rows}]"]
    names = ("local_radius", "local_energy", "core_radius")
    lines += [f"{name} = {getattr(recipe, name)}" for name in names if getattr(recipe, name) is not None]
    hints = ", ".join(f"{precision} = {cutoff}" for precision, cutoff in cutoffs.items())
    return "\n".join([*lines, f"cutoffs = {{ {hints} }}\n"])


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


def misfit(phases, sphere, local, separable):
    """The phase error, weighted towards the energies of bonding; large with a ghost."""
    energies, true = phases
    pseudo = sphere.phases(sphere.matrices(local, separable), energies)
    ghost = checks.Scattering(energies, true, pseudo).ghost()
    errors = np.sort(np.abs(pseudo - true) / (1 + np.maximum(energies, 0) ** 2))[:-2]
    return errors.mean() + (0 if ghost is None else 4 - ghost)


def search(element, span=0.35):
    number = SYMBOLS.index(element)
    labels, target = next(run for last, run in RUNS.items() if number <= SYMBOLS.index(last))
    valence = reference_valence(number, labels)
    recipe = Recipe(element, valence, ())
    atom, wave_number = reference_atom(recipe, PBE), round(np.sqrt(2 * target), 2)
    mesh, l_max = atom.mesh, 1 if number < 5 else 2 if number < 49 else 3
    options = [workable_channels(recipe, atom, l, wave_number, span) for l in range(l_max + 1)]
    index = int(np.searchsorted(mesh.r, max(found[-1][0].radius for found in options) + 0.3))
    phases = [checks.true_phases(recipe, atom, l, index, 50) for l in range(l_max + 1)]
    spheres = [checks.Sphere(mesh, l, index) for l in range(l_max + 1)]

    trials, smallest = [], min(found[0][0].radius for found in options)
    for local_radius in (round(scale * smallest, 2) for scale in (0.9, 1.1, 1.35, 1.7)[: 3 + (span > 0.5)]):
        local, chosen = smoothed_potential(atom, local_radius), []
        for l, found in enumerate(options):
            scores = []
            for channel, functions in found:
                separable = separable_form(mesh, functions, local, max(channel.radius, local_radius))
                # Wider radii overlap more in dense matter, and strong projectors magnify every error.
                price = 0.004 * max(channel.radius, local_radius) + 2e-5 * np.abs(separable[1]).max()
                scores.append((misfit(phases[l], spheres[l], local, separable) + price, channel))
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
    # The local potential and the second functions were made for the target, so a cutoff is not far below it.
    normal = max(needed_cutoffs(made.pseudo)["normal"], target)
    cutoffs = {"fast": cutoff_for_stress(made.pseudo, normal), "normal": normal, "precise": round(1.25 * normal)}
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
    return entry(recipe, cutoffs)


if __name__ == "__main__":
    print(HEADING)
    with Pool() as pool:
        print("\n".join(pool.map(search, sys.argv[1:] or SYMBOLS[1:95], chunksize=1)), end="")
