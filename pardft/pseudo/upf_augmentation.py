"""The ultrasoft and PAW parts of a UPF file."""

import re
from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement

import numpy as np

from pardft.arrays import Array
from pardft.pseudo.data import MAX_L, PartialWaves, Shell, multipole_orders
from pardft.pseudo.upf_markup import Blocks, is_true, lines_of
from pardft.text import fortran_float, fortran_floats


def tabulated(projectors: Sequence[Shell], end: int, charge: Callable[[int, int, int], Array]) -> Array:
    """The augmentation up to the point `end`, from r² Q as a function of two projectors i ≤ j and of L."""
    if not all(0 <= shell.l <= MAX_L for shell in projectors):
        raise ValueError(f"a projector's angular momentum is not from 0 to {MAX_L}")
    count = len(projectors)
    table = np.zeros((2 * max((shell.l for shell in projectors), default=0) + 1, count, count, end))
    for i, j in combinations_with_replacement(range(count), 2):
        for order in multipole_orders(projectors[i], projectors[j]):
            values = charge(i, j, order)
            if len(values) < end:
                raise ValueError(f"the augmentation charge of the projectors {i + 1} and {j + 1} ends early")
            table[order, i, j] = table[order, j, i] = values[:end]
    return table


def pseudized(r: Array, charge: Array, order: int, radii: Array, coefficients: Array) -> Array:
    """Vanderbilt's data has one charge for all L. Within a radius, each L has an even polynomial (L, terms) instead."""
    if not coefficients.size:
        return charge
    r = r[: len(charge)]
    inside = r ** (order + 2) * np.polynomial.polynomial.polyval(r * r, coefficients[order])
    return np.where(r < radii[order], inside, charge)


def _reach(projectors: Sequence[Shell]) -> int:
    """As in pw.x, the charges end with the longest projector."""
    return max((len(shell.values) for shell in projectors), default=0)


def augmentation_of_version_1(blocks: Blocks, r: Array, projectors: Sequence[Shell]) -> Array:
    content = blocks.one("PP_QIJ")[1]
    terms = int(content.split()[0])
    radii = np.array([fortran_float(line.split()[1]) for line in lines_of(blocks.one("PP_RINNER")[1])] if terms else [])
    polynomials = iter(blocks.all.get("PP_QFCOEF", []))
    lines = iter(lines_of(re.sub(r"<(PP_\w+)>.*?</\1>", "", content, flags=re.DOTALL | re.IGNORECASE))[1:])
    found = {}
    try:
        for pair in combinations_with_replacement(range(len(projectors)), 2):
            if [int(word) - 1 for word in next(lines).split()[:2]] != list(pair):
                raise ValueError("the charges in <PP_QIJ> are out of order")
            next(lines)  # the integral
            words: list[str] = []
            while len(words) < len(r):
                words += next(lines).split()
            coefficients = fortran_floats(next(polynomials)[1]).reshape(-1, terms) if terms else np.zeros(0)
            found[pair] = fortran_floats(" ".join(words)), coefficients
    except StopIteration:
        raise ValueError("<PP_QIJ> ends early") from None
    return tabulated(
        projectors, _reach(projectors), lambda i, j, L: pseudized(r, found[i, j][0], L, radii, found[i, j][1])
    )


def _sphere(blocks: Blocks, projectors: Sequence[Shell]) -> int:
    attributes = blocks.one("PP_AUGMENTATION")[0]
    return int(attributes.get("cutoff_r_index", attributes.get("iraug", 0))) or _reach(projectors)


def augmentation_of_version_2(blocks: Blocks, r: Array, projectors: Sequence[Shell]) -> Array:
    attributes, count = blocks.one("PP_AUGMENTATION")[0], len(projectors)
    terms, end = int(attributes.get("nqf", 0)), min(max(_reach(projectors), _sphere(blocks, projectors)), len(r))
    radii = blocks.numbers("PP_RINNER") if terms else np.zeros(0)
    polynomials = blocks.numbers("PP_QFCOEF").reshape(count, count, -1, terms) if terms else np.zeros((count, count, 0))

    def stored(name: str, i: int, j: int, suffix: str = "") -> Array:
        name = f"{name}.{i + 1}.{j + 1}{suffix}"
        return np.zeros(end) if is_true(blocks.one(name)[0].get("is_null", "")) else blocks.radial(name)

    if is_true(attributes.get("q_with_l", "")):
        return tabulated(projectors, end, lambda i, j, L: stored("PP_QIJL", i, j, f".{L}"))
    return tabulated(projectors, end, lambda i, j, L: pseudized(r, stored("PP_QIJ", i, j), L, radii, polynomials[j, i]))


def partial_waves_of(blocks: Blocks, projectors: Sequence[Shell]) -> PartialWaves:
    numbers = range(1, len(projectors) + 1)
    waves = [blocks.numbers(f"{name}.{number}") for name in ("PP_AEWFC", "PP_PSWFC") for number in numbers]
    small = [blocks.numbers(f"PP_AEWFC_REL.{n}") for n in numbers] if any(shell.j for shell in projectors) else []
    if len(set(map(len, waves + small))) > 1:
        raise ValueError("a partial wave ends early")
    return PartialWaves(
        all_electron=np.array(waves[: len(projectors)]),
        smooth=np.array(waves[len(projectors) :]),
        sphere=_sphere(blocks, projectors),
        core_density=blocks.numbers("PP_AE_NLCC"),
        occupations=blocks.numbers("PP_OCCUPATIONS"),
        small=np.array(small) if small else None,
    )
