"""The command line."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from pardft import __version__
from pardft.errors import InputError

if TYPE_CHECKING:
    from pardft.input.values import Kind

COMMANDS = ("run", "atom", "gas", "pseudo", "plot", "info", "jobscript")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")


def command_of(words: list[str]) -> str:
    """The word `run` may be left out."""
    return words[0] if words and words[0] in (*COMMANDS, "-h", "--help", "--version") else "run"


def converted(option: str, kind: "Kind", text: object) -> Any:
    """The value of an option that is written as a key's would be."""
    try:
        return kind.convert(text)
    except ValueError as error:
        raise InputError(f"{option}: {error}") from None


def _count(text: str) -> int:
    if not (text.isdecimal() and 0 < int(text) <= 10**6):
        raise argparse.ArgumentTypeError(f"'{text}' is not an integer from 1 to 1000000")
    return int(text)


def _add_input(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", type=Path, metavar="INPUT", help="a TOML file, a pw.x input, a structure file or a checkpoint")
    add("--output", type=Path, metavar="DIR", help="the folder for all files (default: INPUT's name with .pardft)")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="override an input key; repeatable")
    add("--pseudo-dir", type=Path, metavar="DIR", help="where the pseudopotential files are")


def _number(low: float, high: float) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not low <= float(text) <= high:
            raise argparse.ArgumentTypeError(f"'{text}' is not between {low:g} and {high:g}")
        return float(text)

    return number


def _add_atom(parser: argparse.ArgumentParser, relativities: list[str]) -> None:
    add = parser.add_argument
    add("element", metavar="ELEMENT", help="a symbol from H to No")
    add("--xc", default="pbe", help="the functional (default: pbe)")
    add("--alpha", type=_number(0.1, 2), default=0.7, help="of xalpha (default: 0.7)")
    add("--relativity", choices=relativities, default=relativities[0], help=f"default: {relativities[0]}")


def _add_atom_commands(commands: Any) -> None:
    atom = commands.add_parser("atom", help="solve the all-electron atom; --xc may be hf, kli, oep, sic or tf too")
    _add_atom(atom, ["none", "scalar", "dirac"])
    add = atom.add_argument
    add("--spin", action="store_true", help="polarise it by Hund's rule, or as the configuration says: 2p3,1")
    add("--config", metavar="SHELLS", help="such as '[Ne] 3s2 3p5' (default: the ground state)")
    add("--charge", type=_number(-3, 102), default=0.0, help="take this many electrons away")
    add("--ionization", action="store_true", help="solve the next ion too, for the ionisation potential")
    add("--affinity", action="store_true", help="solve the anion too, as far as it is bound, for the electron affinity")
    add("--evaluate", nargs="+", default=[], metavar="XC", help="functionals to evaluate once, on this atom's orbitals")
    add("--nucleus", choices=["point", "finite"], help="default: point")
    add("--interaction", choices=["nonrelativistic", "coulomb", "transverse"], help="in the exchange of dirac")
    add(
        "--weizsacker",
        type=_number(0.05, 1),
        metavar="λ",
        help="the weight of the gradient in tfw and tfdw (default: 1/9)",
    )
    add("--plot", type=Path, metavar="FILE", help="draw orbitals, density and potentials")
    add("--json", action="store_true", help="print one JSON object, in hartree")

    pseudo = commands.add_parser("pseudo", help="make a pseudopotential, test it, and write it as UPF")
    _add_atom(pseudo, ["scalar", "none"])
    add = pseudo.add_argument
    add(
        "--scheme",
        choices=["oncv", "tm", "hamann", "paw", "ashcroft", "heine-abarenkov", "evanescent"],
        default="oncv",
        help="default: oncv",
    )
    add("--output", type=Path, metavar="FILE", help="default: ELEMENT.upf; the plots go beside it")
    add("--valence", metavar="SHELLS", help="with any semicore shells, such as '3s2 3p6 3d6 4s2'")
    add("--radii", type=_number(0.1, 5), nargs="+", default=[], metavar="BOHR", help="for s, p, d, f; the last repeats")
    add(
        "--local",
        choices=["s", "p", "d", "f", "smooth"],
        help="the local potential: a channel, or the atom's, smoothed",
    )
    add("--core-radius", type=_number(0, 5), metavar="BOHR", help="of the partial core correction; 0 for none")
    add("--cutoff", metavar="ENERGY", help="for oncv and paw: the cutoff to optimise for, such as 30Ha")
    add("--decay", type=_number(1.1, 20), help="the α of the evanescent core (default: 3.5)")
    add("--test", action="append", default=[], metavar="SHELLS", help="a valence configuration to test; repeatable")


def parse_arguments(words: list[str]) -> argparse.Namespace:
    parser = _Parser(prog="pardft", description="Kohn-Sham density-functional theory in plane waves.")
    parser.add_argument("--version", action="version", version=f"pardft {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    run = commands.add_parser("run", help="run a calculation (the word `run` may be left out)")
    _add_input(run)
    add = run.add_argument
    add("--layout", metavar="k=2,band=1,g=1", help="ranks along these axes and outer (default: by the model)")
    add("--restart", action="store_true", help="continue from the checkpoint in the output folder, if there is one")
    add("--start-from", type=Path, metavar="CHECKPOINT", help="start from another calculation of the same atoms")
    add("--max-time", metavar="TIME", help="checkpoint and stop before this much wall time: 90s, 20min, 1:30:00")
    add("--dry-run", action="store_true", help="check the input and print sizes, layout and memory")
    add("--ranks", type=_count, metavar="N", help="with --dry-run: plan for a job of N ranks")

    _add_atom_commands(commands)
    gas = commands.add_parser("gas", help="the energy of the uniform electron gas or of slabs, in the RPA and in GW")
    gas.add_argument("rs", type=_number(0.5, 10), metavar="RS", help="the Wigner-Seitz radius, in bohr")
    gas.add_argument("--slab", type=_number(2, 60), metavar="BOHR", help="a slab of jellium so thick, instead")
    gas.add_argument("--gap", type=_number(0, 40), metavar="BOHR", help="two such slabs, so far apart")
    gas.add_argument("--json", action="store_true", help="print one JSON object, in hartree")

    plot = commands.add_parser("plot", help="redraw the plots of a run")
    plot.add_argument("folder", type=Path, metavar="DIR", help="its output folder")
    plot.add_argument("--dos", type=Path, metavar="DIR", help="a run whose density of states goes beside these bands")
    plot.add_argument("--format", nargs="+", choices=["png", "pdf", "svg"], default=["png"], help="of the files")
    plot.add_argument(
        "--window", nargs=2, type=float, metavar=("LOW", "HIGH"), help="of the electrons' energies, in eV"
    )

    info = commands.add_parser("info", help="summarise a checkpoint, or with no file this installation")
    info.add_argument("checkpoint", nargs="?", type=Path, metavar="CHECKPOINT", help="the file or its folder")
    info.add_argument("--json", action="store_true", help="print one JSON object")

    script = commands.add_parser("jobscript", help="print a self-requeueing SLURM script for an input")
    _add_input(script)
    add = script.add_argument
    add("--ranks", type=_count, metavar="N", help="default: as many as the model says are used well")
    add("--ranks-per-node", type=_count, default=32, metavar="N", help="the cores of a node (default: 32)")
    add("--time", default="1:00:00", metavar="TIME", help="the limit of each allocation (default: 1:00:00)")

    return parser.parse_args([command_of(words), *words] if words and command_of(words) != words[0] else words)
