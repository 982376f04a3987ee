"""`pardft atom`."""

import json
from argparse import Namespace
from pathlib import Path
from typing import Any

from pardft.atom.configuration import atomic_number, format_configuration, ground_state, ionized, parse_configuration
from pardft.atom.exchange import METHODS
from pardft.atom.scf import Atom, Level, solve_atom
from pardft.crystal.elements import SYMBOLS
from pardft.errors import InputError
from pardft.output.figures import draw, panels
from pardft.output.log import Log
from pardft.parallel.comm import Comm
from pardft.units import EV
from pardft.xc.catalogue import semilocal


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


def _compute(arguments: Namespace) -> None:
    number, name, log = atomic_number(arguments.element), arguments.xc.lower(), Log(True)
    shells = ground_state(number) if arguments.config is None else parse_configuration(arguments.config)
    shells = ionized(shells, arguments.charge) if arguments.charge else shells
    if not shells:
        raise InputError("the charge leaves no electrons; lower it")
    if not arguments.spin and any(shell.up is not None for shell in shells):
        raise InputError("the configuration gives the spins apart; add --spin")
    xc = name if name in METHODS else semilocal(name, arguments.alpha, also=METHODS)
    atom = solve_atom(number, shells, xc, arguments.relativity, arguments.spin)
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
        ion = solve_atom(number, rest, xc, arguments.relativity, arguments.spin).energy if rest else 0.0
        facts["ionization_potential"] = ion - atom.energy
    if arguments.plot:
        _plot(atom, arguments.plot)
    if arguments.json:
        log(json.dumps(facts))
        return

    log(
        f"{facts['element']}: {facts['configuration']}; {name}, relativity {arguments.relativity}"
        + ", spin" * arguments.spin
    )
    log.heading(f"{'Energy':<26}{'hartree':>18}{'eV':>18}")
    potentials = {
        "Highest level, negated": -occupied[-1][1].energy,
        "Ionisation potential": facts.get("ionization_potential"),
    }
    for label, energy in {**atom.energies, "Total": atom.energy, **potentials}.items():
        if isinstance(energy, float):
            log.item(label, f"{energy:18.8f}{energy / EV:18.6f}")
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
