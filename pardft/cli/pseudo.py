"""`pardft pseudo`."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from pardft import __version__
from pardft.atom.configuration import LETTERS, atomic_number, format_configuration, parse_configuration
from pardft.cli.arguments import converted
from pardft.crystal.elements import SYMBOLS
from pardft.errors import InputError
from pardft.input.values import ENERGY
from pardft.output.figures import draw, panels
from pardft.output.log import Log
from pardft.parallel.comm import Comm
from pardft.pseudo.cutoffs import kinetic_residual, needed_cutoffs
from pardft.pseudo.generator import checks
from pardft.pseudo.generator.construct import Construction
from pardft.pseudo.generator.defaults import generate
from pardft.pseudo.generator.models import MODELS, USUAL_DECAY, model_potential
from pardft.pseudo.write import format_upf
from pardft.storage.atomic import write_text
from pardft.xc.catalogue import for_an_atom, for_its_potentials

_NOT_OF_MODELS = ("valence", "local", "core_radius", "cutoff", "test")


def _report_transferability(log: Log, made: Construction, tests: list[str]) -> None:
    log.heading(f"{'Transferability':<34}{'true (Ha)':>12}{'pseudo (Ha)':>14}{'error (mHa)':>14}")
    others = [parse_configuration(text) for text in tests] or checks.other_configurations(made.recipe.valence)
    for shells, (true, pseudo) in zip(others, checks.transferability(made, others), strict=True):
        log(f"  {format_configuration(shells):<32}{true:12.6f}{pseudo:14.6f}{1000 * (pseudo - true):14.3f}")


def _report(log: Log, made: Construction, channels: list[checks.Scattering], tests: list[str]) -> None:
    recipe = made.recipe
    log.item("Valence", f"{format_configuration(recipe.valence)} (charge {made.pseudo.charge:g})")
    smooth = f"the atom's, smoothed inside {recipe.local_radius:g} bohr"
    log.item(
        "Local potential", smooth if recipe.local_channel is None else f"the {LETTERS[recipe.local_channel]} channel"
    )
    core = (
        "one Gaussian, for the energy of Hund's rules"
        if recipe.hund_core
        else f"{'true' if recipe.scheme == 'paw' else 'fitted'} beyond {recipe.core_radius:g} bohr"
    )
    log.item("Core correction", "none" if made.pseudo.core_density is None else core)
    log.heading("Channel  radius (bohr)  reference energies (Ha)  phase error below 1 Ha  ghost below 3 Ha")
    for l, channel in enumerate(channels):
        radius = f"{recipe.channels[l].radius:.2f}" if l < len(recipe.channels) else "local"
        energies = " ".join(f"{wave.energy:.4f}" for wave in made.waves[l]) if l < len(made.waves) else ""
        error = np.sort(np.abs(channel.pseudo - channel.true)[channel.energies < 1])[-2]
        ghost = "none" if channel.ghost() is None else f"at {channel.ghost():.2f}"
        log(f"  {LETTERS[l]:<7}{radius:>13}{energies:>25}{error:>24.4f}{ghost:>18}")
    if not made.xc.exact:
        _report_transferability(log, made, tests)
    log.heading("Cutoff needed")
    for name, cutoff in needed_cutoffs(made.pseudo).items():
        left_out = 1000 * np.interp(cutoff, *kinetic_residual(made.pseudo))
        log.item(name, f"{cutoff} Ha, which leaves out {left_out:.3f} mHa an electron")


def _plot(made: Construction, channels: list[checks.Scattering], path: Path) -> None:
    r, pseudo = made.atom.mesh.r, made.pseudo
    reach = max(channel.radius for channel in made.recipe.channels)
    axis: dict[str, Any] = {"xlim": (0, 2.2 * reach), "xlabel": "r (bohr)"}
    with panels(path, 2, 2) as (functions, potentials, phases, convergence):
        pairs = [
            (f"{LETTERS[l]}, {wave.energy:.2f} Ha", smooth.values, wave.large)
            for l, waves in enumerate(made.waves)
            for wave, smooth in zip(waves, made.smooth[l], strict=True)
            if wave is waves[0] or wave.energy < 0
        ]
        curves, twins = {label: (r, smooth) for label, smooth, _ in pairs}, [(r, true) for *_, true in pairs]
        draw(functions, curves, twins, ylabel="r R(r)", title="Functions (dashed: true)", **axis)
        curves = {
            f"β{i} ({LETTERS[p.l]})": (pseudo.r[: len(p.values)], p.values) for i, p in enumerate(pseudo.projectors, 1)
        }
        curves["local / Z"] = pseudo.r, pseudo.local / pseudo.charge
        draw(potentials, curves, title="Projectors and local potential", **axis)
        curves = {LETTERS[l]: (channel.energies, channel.pseudo / np.pi) for l, channel in enumerate(channels)}
        twins = [(channel.energies, channel.true / np.pi) for channel in channels]
        draw(phases, curves, twins, xlabel="Energy (Ha)", ylabel="arctan(P / P') / π", title="Logarithmic derivatives")
        cutoffs, residual = kinetic_residual(pseudo)
        limits = {"xlim": (0, 1.3 * needed_cutoffs(pseudo)["precise"]), "ylim": (1e-6, 1), "yscale": "log"}
        labels = {"xlabel": "Cutoff (Ha)", "ylabel": "Energy left out (Ha an electron)", "title": "Convergence"}
        draw(convergence, {"_": (cutoffs, residual)}, (), **limits, **labels)


def _make(arguments: Namespace) -> None:
    element, xc, log = SYMBOLS[atomic_number(arguments.element)], for_an_atom(arguments.xc, arguments.alpha), Log(True)
    path, relativistic = arguments.output or Path(f"{element}.upf"), arguments.relativity == "scalar"
    if not path.parent.is_dir() or path.is_dir():
        raise InputError(f"--output {path}: give a file in a folder that exists")
    if for_its_potentials(xc.name) != xc.name:
        raise InputError(f"no potentials are made for {xc.name}; those of {for_its_potentials(xc.name)} serve it")
    if xc.exact and (arguments.scheme not in ("oncv", "tm", "hamann") or arguments.core_radius or arguments.test):
        raise InputError(f"{xc.name} takes the schemes oncv, tm and hamann, with no partial core and no --test")
    if arguments.decay and arguments.scheme != "evanescent":
        raise InputError("--decay is that of the scheme evanescent; leave it out")
    title = f"pardft {__version__}: {element}, {xc.name}, {arguments.scheme}"
    if arguments.scheme in MODELS:
        if any(map(vars(arguments).get, _NOT_OF_MODELS)) or len(arguments.radii) > 1:
            raise InputError(f"the model {arguments.scheme} takes only one radius and --decay")
        radius = arguments.radii[0] if arguments.radii else None
        pseudo, radius = model_potential(element, arguments.scheme, xc, radius, arguments.decay or USUAL_DECAY)
        description, relativistic = f"{title}, radius {radius} bohr", False
        log(description)
    else:
        cutoff = arguments.cutoff and converted("--cutoff", ENERGY, arguments.cutoff)
        valence = parse_configuration(arguments.valence) if arguments.valence else None
        made = generate(
            element, xc, arguments.scheme, valence, arguments.radii, arguments.local,
            0.0 if xc.exact else arguments.core_radius, relativistic, cutoff,
        )  # fmt: skip
        pseudo, description, channels = made.pseudo, f"{title}\n{made.recipe}", checks.scattering(made, 200)
        log(title)
        _report(log, made, channels, arguments.test)
        _plot(made, channels, path.with_name(path.stem + ".png"))
    # PAW data is made for a cutoff, which its compensation charges need too.
    suggested = (
        round(made.recipe.channels[0].wave_number ** 2 / 2)
        if pseudo.partial_waves
        else needed_cutoffs(pseudo)["normal"]
    )
    write_text(path, format_upf(pseudo, description, relativistic, suggested))
    log(f"\nWrote {path}" + ("" if arguments.scheme in MODELS else f" and {path.with_name(path.stem + '.png')}"))


def execute(arguments: Namespace, world: Comm, start: float) -> int:
    world.decide(lambda: _make(arguments))
    return 0
