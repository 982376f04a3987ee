"""The search that made the library's PAW recipes. It uses the PBE atom alone.

Every fault is priced as the energy, in hartree, by which it might bend an equation of state: wrong scattering, the
kinetic energy beyond the cutoff, and spheres that overlap their neighbours'. So is the time that projectors cost.

    python bench/recipes_paw.py [ELEMENT ...] > recipes.toml
"""

import sys
from dataclasses import replace
from itertools import product
from multiprocessing import Pool

from pardft.cli.process import prepare_process

prepare_process()
import numpy as np
from ase.data import covalent_radii
from recipes import cutoff_for_stress, entry, reference_valence
from scipy.special import spherical_jn, spherical_yn

from pardft.crystal.elements import SYMBOLS
from pardft.pseudo.generator import checks, paw
from pardft.pseudo.generator.construct import reference_atom
from pardft.pseudo.generator.schemes import TAIL, Unworkable, optimized, softest
from pardft.pseudo.recipe import Channel, Recipe
from pardft.units import ANGSTROM
from pardft.xc.catalogue import functional

PBE = functional("pbe")
# By the last element of a run: the shells that are valence if they are occupied, and the cutoff in hartree.
RUNS = {
    "He": ("1s", 22), "Be": ("1s 2s", 22), "Ne": ("2s 2p", 22), "Mg": ("2s 2p 3s", 22), "S": ("3s 3p", 16),
    "Ar": ("3s 3p", 20), "Cu": ("3s 3p 3d 4s", 22), "Se": ("3d 4s 4p", 22), "Kr": ("4s 4p", 20),
    "Cd": ("4s 4p 4d 5s", 22), "Xe": ("4d 5s 5p", 22), "Ba": ("5s 5p 6s", 20), "Lu": ("4f 5s 5p 5d 6s", 28),
    "W": ("4f 5s 5p 5d 6s", 22), "Hg": ("5s 5p 5d 6s", 22), "Rn": ("5d 6s 6p", 22), "Ra": ("5d 6s 6p 7s", 22),
    "Pu": ("5f 6s 6p 6d 7s", 28),
}  # fmt: skip
HEADING = """\
# Made by bench/recipes_paw.py. Lengths are in bohr and energies in hartree. For each l, `channels` has the radius, the
# energies of unbound states, the wave number above which kinetic energy is least, the terms, and if norms are kept.
"""
KINETIC = np.linspace(0.05, 2.5, 25)  # hartree, of the waves that the atom scatters
FILLING = 0.02 + 1 / (1 + (KINETIC / 0.9) ** 4)  # how likely such a wave is to be occupied in a solid
TAILS = np.linspace(-0.9, -0.1, 5)  # and of the tails of an anion's states, which reach into its neighbours
BONDING = 0.6  # hartree, the kinetic energy of a typical one
ELECTRONS = (1.0, 1.5, 1.0, 0.2)  # by l, that such waves put around an atom
RADII = [round(0.05 * step, 2) for step in (*range(16, 30), *range(30, 50, 2))]  # bohr
OVERLAP = 1e-4  # the price of a channel that reaches four fifths of the covalent radius; it rises as the sixth power
PROJECTOR, HIGH_L = 2.5e-5, 4e-4  # the prices of each function, and of an l that the valence shells seldom have
FRAGILE = 1e-4 / 25**4  # the price of projections that cancel, times the fourth power of how far they do
MOST_OPTIONS = 90  # that are tried for a channel
SHARPEST = 6.6  # the least radius of a local potential, times the wave number, that the density's grid holds
EDGE = 2.8  # bohr, the least radius of an atom's share of a solid


def wave_number_for(cutoff):
    """An optimised wave has least weight just above its wave number. With the cutoff there, the stress is right."""
    return round(float(np.sqrt(2 * 0.955 * cutoff)), 2)


def run_of(element):
    return next(run for last, run in RUNS.items() if SYMBOLS.index(element) <= SYMBOLS.index(last))


class Judge:
    """Prices the faults of recipes for one element."""

    def __init__(self, element, labels, cutoff):
        number = SYMBOLS.index(element)
        self.recipe = Recipe(element, reference_valence(number, labels), (), scheme="paw")
        self.atom, self.wave_number = reference_atom(self.recipe, PBE), wave_number_for(cutoff)
        self.mesh = mesh = self.atom.mesh
        self.free_radius = float(np.clip(0.8 * covalent_radii[number] * ANGSTROM, 0.85 + 0.15 * (number > 2), 2.0))
        if element in ("He", "Ne"):  # which keep their distance
            self.free_radius *= 1.5
        self.index = int(np.searchsorted(mesh.r, EDGE))
        self.floor = float(self.atom.potential[0][self.index])  # from which kinetic energies count
        self.spheres = [checks.Sphere(mesh, l, self.index) for l in range(4)]
        radius, self.true, self.waves = mesh.r[self.index], [], {}
        x = np.sqrt(2 * KINETIC) * radius
        self.free_waves = [
            [(radius * f(l, x), f(l, x) + x * f(l, x, True)) for f in (spherical_jn, spherical_yn)] for l in range(4)
        ]
        for l in range(4):
            energies, phases = checks.true_phases(self.recipe, self.atom, l, self.index, 30)
            inner = sum(level.shell.l == l for level in self.atom.waves if level.shell not in self.recipe.valence)
            more = [
                self.atom.equation(l).phase(self.floor + kinetic, self.index) - np.pi * inner
                for kinetic in (*TAILS, *KINETIC)
            ]
            self.true.append((np.r_[energies, self.floor + TAILS, self.floor + KINETIC], np.r_[phases, more]))

    def bound(self, l):
        return [
            (lv.electrons, w)
            for lv, w in self.atom.waves.items()
            if lv.shell in self.recipe.valence and lv.shell.l == l
        ]

    def shifts(self, l, angles):
        """The phase shifts of free waves, from arctan(P / P') at the edge."""
        return np.arctan2(*(np.cos(angles) * values - np.sin(angles) * slopes for values, slopes in self.free_waves[l]))

    def scattering(self, l, local, separable):
        """By Friedel's sum, with the price of a ghost and of an overlap operator that slows the eigensolver."""
        (energies, true), matrices, count = self.true[l], self.spheres[l].matrices(local, separable), len(KINETIC)
        pseudo = self.spheres[l].phases(matrices, energies)
        if not np.isfinite(pseudo).all():
            return 1.0
        tails = slice(-count - len(TAILS), -count)
        ghost = checks.Scattering(*(values[: tails.start] for values in (energies, true, pseudo))).ghost()
        errors = np.abs(np.sin(self.shifts(l, pseudo[-count:]) - self.shifts(l, true[-count:])))
        least, *_, most = np.linalg.eigvalsh(matrices[1])
        price = (0.4, 0.4, 0.3, 0.15)[l] * (4 * l + 2) / np.pi * (errors @ FILLING) * (KINETIC[1] - KINETIC[0])
        price += 0.5 * (2 * l + 1) * np.median(np.abs(np.sin(pseudo - true)[tails])) + 5e-6 * (most + 4 / least)
        return price + (0 if ghost is None else 0.1 * np.exp(-2.5 * max(ghost, 0)))

    def hardness(self, l, channel):
        """Of the bound states, of which the deep ones hardly change in a solid, and of a typical unbound one."""
        equation, bound = self.atom.equation(l), self.bound(l)
        free = equation.outward(self.floor + BONDING, 1.5 * channel.radius + TAIL)
        waves = [*(wave for _, wave in bound), free]
        *residuals, last = (
            f.residual for f in (optimized if channel.keeps_norm else softest)(equation, waves, channel)
        )
        shares = [electrons * (0.4 if wave.energy > -1 else 0.2) for electrons, wave in bound]
        return np.dot(shares, residuals) + 0.4 * ELECTRONS[l] * last / self.mesh.integrate(
            free.large**2 * (self.mesh.r < EDGE)
        )

    def unbound_energies(self, l):
        levels = [wave.energy for _, wave in self.bound(l)]
        low, middle, high = (round(self.floor + kinetic, 2) for kinetic in (0.3, 0.7, 1.5))
        if len(levels) == 2:
            return [(), (high,), (high + 1,)]
        if levels:
            return [(e,) for e in (middle, high, high + 1) if e > levels[0] + 0.3] + [
                (low if levels[0] < -0.8 else middle, high + 1)
            ]
        return [(low,), (middle,), (low - 0.8, middle), (low, high), (middle, high + 1)]

    def options(self, l):
        """Channels by rising price, as far as that does not depend on the local potential."""
        found, bound = [], len(self.bound(l))
        is_soft = self.free_radius > 1.5 and l < 2 and all(wave.energy > -0.8 for _, wave in self.bound(l))
        for radius, terms in product(RADII, (4, 6, 7)[: 2 + is_soft]):
            if 0.7 < radius / self.free_radius < 1.75:
                channel = Channel(radius, (), self.wave_number, terms, keeps_norm=terms == 7)
                try:
                    price = self.hardness(l, channel) + OVERLAP * (radius / self.free_radius) ** 6
                except Unworkable:
                    continue
                for energies in (e for e in self.unbound_energies(l) if terms < 7 or bound + len(e) <= 2):
                    functions = (2 * l + 1) * (bound + len(energies))
                    found.append(
                        (price + PROJECTOR * functions, replace(channel, energies=tuple(round(e, 2) for e in energies)))
                    )
        return sorted(found, key=lambda option: option[0])

    def partial_waves(self, l, channel):
        if (l, channel) not in self.waves:
            try:
                self.waves[l, channel] = paw.partial_waves(replace(self.recipe, channels=(channel,) * 4), self.atom, l)
            except Unworkable:
                self.waves[l, channel] = None
        return self.waves[l, channel]

    def best(self, l, local, options, limit):
        """The cheapest channel with its price, if there is one below the limit."""
        least = limit, None
        for price, channel in options[:MOST_OPTIONS]:
            if price < least[0] and (waves := self.partial_waves(l, channel)):
                separable = paw.dual_projectors(self.mesh, self.mesh.dr, *waves, local)
                price += self.scattering(l, local, separable)
                price += FRAGILE * checks.amplification(self.mesh, waves[1], separable) ** 4
                least = min(least, (price, channel), key=lambda pair: pair[0])
        return least


def search(element, labels=None, cutoff=None):
    number = SYMBOLS.index(element)
    usual = run_of(element)
    judge = Judge(element, labels or usual[0], cutoff or usual[1])
    fewest = max(shell.l for shell in judge.recipe.valence) + 1
    options = [judge.options(l) for l in range(2 if number < 3 else 3 if number < 11 else 4)]
    widest, (score, recipe, prices) = max(found[0][1].radius for found in options[:fewest]), (np.inf, None, ())
    for count, scale, is_matched in product(range(fewest, len(options) + 1), (1.1, 0.95, 0.8, 0.65), (True, False)):
        trial = replace(
            judge.recipe,
            channels=(None,) * count,
            local_radius=round(max(scale * widest, SHARPEST / judge.wave_number), 2),
            local_energy=round(judge.floor + BONDING, 2) if is_matched else None,
        )
        if is_matched and count == 4:
            continue
        try:
            local = paw.local_potential(trial, judge.atom)
        except Unworkable:
            continue
        own = [found[0][0] for found in options[:count]] + [judge.scattering(l, local, None) for l in range(count, 4)]
        own.append(
            OVERLAP * (trial.local_radius / judge.free_radius) ** 6 / 2
            + HIGH_L * (count == 4 or (count == 3 and number < 11))
        )
        channels = []
        for l in range(count):
            own[l], channel = judge.best(l, local, options[l], score - sum(own) + own[l])
            channels.append(channel)
        if None not in channels:
            score, recipe, prices = sum(own), replace(trial, channels=tuple(channels)), own
    recipe = replace(recipe, core_radius=round(0.75 * max(channel.radius for channel in recipe.channels), 2))
    print(
        element,
        f"{1e3 * score:.2f} mHa",
        np.round(1e3 * np.array(prices), 2),
        *[(c.radius, c.terms, *c.energies) for c in recipe.channels],
        recipe.local_radius,
        recipe.local_energy,
        file=sys.stderr,
        flush=True,
    )
    return recipe


def described(recipe):
    """The entry of the table."""
    made, normal = checks.without_ghosts(recipe, PBE), run_of(recipe.element)[1]
    # The orbitals' kinetic energy does not show what the projectors need, least of all in solids as dense as diamond.
    least = int(np.ceil(normal * (0.9 if recipe.element in SYMBOLS[4:10] else 0.8)))
    cutoffs = {
        "fast": max(cutoff_for_stress(made.pseudo, normal), least),
        "normal": normal,
        "precise": round(1.3 * normal),
    }
    return entry(made.recipe, cutoffs)


if __name__ == "__main__":
    print(HEADING)
    with Pool() as pool:
        print("\n".join(pool.map(described, pool.map(search, sys.argv[1:] or SYMBOLS[1:95], chunksize=1))), end="")
