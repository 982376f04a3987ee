"""The search that made the partial cores of boron to fluorine. It uses the PBE atom alone.

The 1s core is too small for the density's grid, so one broad Gaussian stands in for it. Its height is that at which the
exchange-correlation energy falls as far as the true atom's when the valence electrons obey Hund's rules, with the
orbitals frozen. The idea is that of Willand et al., J. Chem. Phys. 138, 104109 (2013).

    python bench/cores.py > recipes.toml
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from pardft.pseudo.generator.construct import construct, reference_atom
from pardft.pseudo.library import library_recipe
from pardft.xc.catalogue import functional

PBE = functional("pbe")
COSINES, WEIGHTS = np.polynomial.legendre.leggauss(12)


def energy(mesh, spherical, p_shell, electrons):
    """`electrons` are those of each spin in p_z and in the other two; radial densities are n(r)."""
    densities, gradients = [], []
    for along, across in electrons:
        shape = 3 * along * COSINES**2 + 1.5 * across * (1 - COSINES**2)
        densities.append(spherical[:, None] / 2 + np.outer(p_shell, shape))
        radial = mesh.derivative(spherical)[:, None] / 2 + np.outer(mesh.derivative(p_shell), shape)
        gradients.append(
            np.array([radial, np.outer(p_shell / mesh.r, (6 * along - 3 * across) * COSINES * np.sqrt(1 - COSINES**2))])
        )
    sigmas = [(gradients[a] * gradients[b]).sum(axis=0) for a, b in ((0, 0), (0, 1), (1, 1))]
    values = PBE.evaluate(np.reshape([*densities, *sigmas], (5, -1)), 1e-16)[0]
    return mesh.integrate(2 * np.pi * mesh.r**2 * (values.reshape(len(mesh.r), -1) @ WEIGHTS))


def hund_energy(mesh, spherical, p_shell, shell):
    whole, even = [(count % 2, count - count % 2) for count in shell.by_spin], shell.electrons / 6
    return energy(mesh, spherical, p_shell, whole) - energy(mesh, spherical, p_shell, [(even, 2 * even)] * 2)


def core_height(element):
    recipe = replace(library_recipe(element, 1), core_height=1.0)
    atom = reference_atom(recipe, PBE)
    made, mesh, area = construct(recipe, PBE, atom), atom.mesh, 4 * np.pi * atom.mesh.r**2
    true = {level.shell.label: wave.product(wave) / area for level, wave in atom.waves.items()}
    s, p = (first.values**2 / mesh.integrate(first.values**2) / area for first, *_ in made.smooth[:2])
    gaussian = np.exp(np.polyfit(made.pseudo.r[1:50] ** 2, np.log(made.pseudo.core_density[1:50]), 1)[0] * mesh.r**2)
    goal = hund_energy(mesh, 2 * (true["1s"] + true["2s"]), true["2p"], recipe.valence[1])
    return brentq(lambda height: hund_energy(mesh, 2 * s + height * gaussian, p, recipe.valence[1]) - goal, 1, 20)


print("# Made by bench/cores.py. The density of the partial core at the nucleus, in 1/bohr³.")
for element in "BCNOF":
    print(f"\n[{element}]\ncore_height = {core_height(element):.2f}")
