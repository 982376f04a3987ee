"""The command line."""

import argparse
from pathlib import Path
from typing import NoReturn

from pardft import __version__
from pardft.errors import InputError

COMMANDS = ("run", "info", "jobscript")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")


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


def parse_arguments(words: list[str]) -> argparse.Namespace:
    parser = _Parser(prog="pardft", description="Kohn-Sham density-functional theory in plane waves.")
    parser.add_argument("--version", action="version", version=f"pardft {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    run = commands.add_parser("run", help="run a calculation (the word `run` may be left out)")
    _add_input(run)
    add = run.add_argument
    add("--layout", metavar="k=2,band=1,g=1", help="ranks along each axis (default: the fastest by the model)")
    add("--restart", action="store_true", help="continue from the checkpoint in the output folder, if there is one")
    add("--start-from", type=Path, metavar="CHECKPOINT", help="start from another calculation of the same atoms")
    add("--max-time", metavar="TIME", help="checkpoint and stop before this much wall time: 90s, 20min, 1:30:00")
    add("--dry-run", action="store_true", help="check the input and print sizes, layout and memory")
    add("--ranks", type=_count, metavar="N", help="with --dry-run: plan for a job of N ranks")

    info = commands.add_parser("info", help="summarise a checkpoint, or with no file this installation")
    info.add_argument("checkpoint", nargs="?", type=Path, metavar="CHECKPOINT", help="the file or its folder")
    info.add_argument("--json", action="store_true", help="print one JSON object")

    script = commands.add_parser("jobscript", help="print a self-requeueing SLURM script for an input")
    _add_input(script)
    add = script.add_argument
    add("--ranks", type=_count, metavar="N", help="default: as many as the model says are used well")
    add("--ranks-per-node", type=_count, default=32, metavar="N", help="the cores of a node (default: 32)")
    add("--time", default="1:00:00", metavar="TIME", help="the limit of each allocation (default: 1:00:00)")

    if words and words[0] not in (*COMMANDS, "-h", "--help", "--version"):
        words = ["run", *words]
    return parser.parse_args(words)
