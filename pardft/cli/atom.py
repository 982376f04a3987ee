"""`pardft atom`."""

import json
from argparse import Namespace
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pardft.atom import evaluation
from pardft.atom.configuration import (
    Configuration,
    atomic_number,
    format_configuration,
    ground_state,
    ionized,
    parse_configuration,
)
from pardft.atom.scf import Atom, Level, solve_atom
from pardft.atom.thomas_fermi import MODELS, solve_statistical
from pardft.crystal.elements import SYMBOLS
from pardft.errors import InputError, NotConverged
from pardft.output.figures import draw, panels
from pardft.output.log import Log
from pardft.parallel.comm import Comm
from pardft.units import EV
from pardft.xc.catalogue import for_an_atom


def _label(level: Level, spin: bool) -> str:
    return level.shell.label + (f"{2 * abs(level.kappa) - 1}/2" if level.kappa else "↑↓"[level.spin] * spin)


def _plot(atom: Atom, path: Path) -> None:
    r, spin = atom.mesh.r, len(atom.charges) == 2
    axis: dict[str, Any] = {"xscale": "log", "xlim": (0.02 / atom.number, 15), "xlabel": "r (bohr)"}
    with panels(path, columns=3) as (orbitals, density, potentials):
        draw(orbitals, {_label(l, spin): (r, wave.large) for l, wave in atom.waves.items()}, ylabel="r R(r)", **axis)
        names = ["↑", "↓"] if spin else [""]
        draw(
            density,
            {f"n{s}": (r, q) for s, q in zip(names, atom.charges, strict=True)},
            ylabel="4π r² n (1/bohr)",
            **axis,
        )
        parts = {"Kohn-Sham": atom.potential[0], "Hartree": atom.hartree, "exchange-correlation": atom.xc[0]}
        draw(potentials, {name: (r, r * part) for name, part in parts.items()}, ylabel="r V (hartree bohr)", **axis)


def _shells(arguments: Namespace, number: int) -> Configuration:
    shells = ground_state(number) if arguments.config is None else parse_configuration(arguments.config)
    shells = ionized(shells, arguments.charge) if arguments.charge else shells
    if not shells:
        raise InputError("the charge leaves no electrons; lower it")
    if not arguments.spin and any(shell.up is not None for shell in shells):
        raise InputError("the configuration gives the spins apart; add --spin")
    return shells


def _report_energies(log: Log, energies: Mapping[str, float | None]) -> None:
    log.heading(f"{'Energy':<26}{'hartree':>18}{'eV':>18}")
    for label, energy in energies.items():
        if energy is not None:
            log.item(label, f"{energy:18.8f}{energy / EV:18.6f}")


def _without_orbitals(arguments: Namespace, number: int, name: str, log: Log) -> None:
    idle = ["config", "spin", "evaluate", "affinity", "ionization", "nucleus", "interaction"]
    for option in [*filter(vars(arguments).get, idle), *["relativity"] * (arguments.relativity != "none")]:
        raise InputError(f"--{option} is not supported with {name}")
    if arguments.charge >= number:
        raise InputError("the charge leaves no electrons; lower it")
    atom = solve_statistical(number, number - arguments.charge, name, arguments.weizsacker or 1 / 9)
    if arguments.plot:
        with panels(arguments.plot) as (panel,):
            draw(
                panel,
                {"_": (atom.r, atom.charge)},
                xscale="log",
                xlim=(0.002 / number, 15),
                xlabel="r (bohr)",
                ylabel="4π r² n (1/bohr)",
            )
    total = sum(atom.energies.values())
    if arguments.json:
        facts = {"energy": total, "energy_terms": atom.energies, "chemical_potential": atom.chemical_potential}
        log(json.dumps({"element": SYMBOLS[number]} | facts))
    else:
        log(f"{SYMBOLS[number]}: {name}")
        _report_energies(log, atom.energies | {"Total": total, "Chemical potential": atom.chemical_potential})


def _affinity(solve: Callable[[Configuration], Atom], shells: Configuration, atom: Atom) -> tuple[float, float]:
    """With as much of an electron as is bound, which is returned too. The rest is extrapolated by Janak's theorem."""
    shares, levels, energy = [], [], atom.energy
    for share in np.linspace(0.1, 1, 10).round(1).tolist():
        try:
            anion = solve(ionized(shells, -share))
        except NotConverged:
            break
        if (top := max(wave.energy for level, wave in anion.waves.items() if level.electrons)) > 0:
            break
        shares.append(share)
        levels.append(top)
        energy = anion.energy
    if len(shares) < 3:
        raise InputError("this atom binds too little of another electron for an affinity")
    rise = np.polynomial.Polynomial.fit(shares[-4:], levels[-4:], 2).integ()
    return atom.energy - energy - float(rise(1) - rise(shares[-1])), shares[-1]


def _mass(number: int) -> float:
    from ase.data import atomic_masses

    return float(atomic_masses[number])


def _compute(arguments: Namespace) -> None:
    number, name, log = atomic_number(arguments.element), arguments.xc.lower(), Log(True)
    if arguments.weizsacker and not (name in MODELS and "w" in name):
        raise InputError("--weizsacker is the weight of a term that only tfw and tfdw have")
    if name in MODELS:
        return _without_orbitals(arguments, number, name, log)
    shells, xc = _shells(arguments, number), for_an_atom(name, arguments.alpha)
    is_closed = not arguments.spin and all(shell.electrons == 4 * shell.l + 2 for shell in shells)
    for other in map(str.lower, arguments.evaluate):
        evaluation.check(other, arguments.alpha, is_closed, arguments.relativity, xc.name in ("kli", "oep"))
    mass = _mass(number) if arguments.nucleus == "finite" else None
    solve = partial(
        solve_atom,
        number,
        xc=xc,
        relativity=arguments.relativity,
        spin=arguments.spin,
        mass=mass,
        interaction=arguments.interaction,
    )
    atom = solve(shells)
    levels = sorted(atom.waves.items(), key=lambda item: item[1].energy)
    occupied = [(level, wave) for level, wave in levels if level.electrons]
    facts: dict[str, Any] = {
        "element": SYMBOLS[number],
        "configuration": format_configuration(shells),
        "energy": atom.energy,
        "energy_terms": atom.energies,
        "eigenvalues": [wave.energy for _, wave in occupied],
        "labels": [_label(level, arguments.spin) for level, _ in occupied],
        "occupations": [level.electrons for level, _ in occupied],
        "warnings": [
            f"the {level.shell.label} level is not bound, so the results depend on a wall at {atom.mesh.r[-1]:g} bohr"
            for level, wave in occupied
            if wave.energy > 0
        ],
    }
    if arguments.ionization:
        if sum(shell.electrons for shell in shells) < 1:
            raise InputError("--ionization needs at least one electron")
        rest = ionized(shells, 1)
        ion = solve(rest).energy if rest else 0.0
        facts["ionization_potential"] = ion - atom.energy
    if arguments.affinity:
        facts["electron_affinity"], bound = _affinity(solve, shells, atom)
        if bound < 1:
            facts["warnings"] += [f"only {bound:g} of another electron is bound, so the affinity is extrapolated"]
    if arguments.evaluate:
        evaluate = evaluation.Evaluation(atom)
        facts["evaluated"] = {other: evaluate(other, arguments.alpha) for other in map(str.lower, arguments.evaluate)}
    if arguments.plot:
        _plot(atom, arguments.plot)
    if arguments.json:
        log(json.dumps(facts))
        return

    log(
        f"{facts['element']}: {facts['configuration']}; {name}, relativity {arguments.relativity}"
        + ", spin" * arguments.spin
    )
    further = {
        "Highest level, negated": -occupied[-1][1].energy,
        "Ionisation potential": facts.get("ionization_potential"),
        "Electron affinity": facts.get("electron_affinity"),
    } | {f"Evaluated: {other}": energy for other, energy in facts.get("evaluated", {}).items()}
    _report_energies(log, {**atom.energies, "Total": atom.energy, **further})
    log.heading(f"{'Level':<12}{'electrons':>14}{'hartree':>18}{'eV':>18}{'⟨r⟩ (bohr)':>14}")
    for level, wave in levels:
        radius = atom.mesh.integrate(atom.mesh.r * wave.product(wave))
        energies = f"{wave.energy:18.8f}{wave.energy / EV:18.6f}"
        log(f"  {_label(level, arguments.spin):<10}{level.electrons:14.4f}{energies}{radius:14.4f}")
    for warning in facts["warnings"]:
        log.warn(warning)


def execute(arguments: Namespace, world: Comm, start: float) -> int:
    world.decide(lambda: _compute(arguments))
    return 0
