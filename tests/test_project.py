"""The shape of the project: which way imports point, and docs that are made from the code."""

import ast
import subprocess
import sys

import pytest
from support import ROOT, SILICON, WATER, source_of

from pardft.io.inputs import read_input
from pardft.parallel.comm import Comm
from pardft.parallel.layout import Layout
from pardft.scf.memory import INTERPRETER, peak_bytes
from pardft.scf.performance import best_layout
from pardft.tasks.plan import make_plan

LAYERS = [
    "cli",
    "tasks",
    "io",
    "response",
    "scf",
    "terms",
    "planewave",
    "pseudo",
    "atom",
    "crystal",
    "xc",
    "parallel",
    "kernels",
]


def test_imports_point_down_and_only_one_layer_knows_mpi():
    for layer in LAYERS:
        for path in (ROOT / "pardft" / layer).rglob("*.py"):
            modules = [
                node.module for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)
            ]
            used = {module.split(".")[1] for module in modules if module.startswith("pardft.")}
            assert not used & set(LAYERS[: LAYERS.index(layer)]), path
            assert layer == "parallel" or "mpi4py" not in modules, path


def test_the_reference_pages_are_current():
    assert subprocess.run([sys.executable, ROOT / "docs" / "generate.py", "--check"]).returncode == 0


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.*")), ids=lambda path: path.name)
def test_the_examples_are_valid(path):
    assert not make_plan(read_input(path, [], None), Comm()).source.warnings or path.suffix == ".xyz"


def test_the_layout_follows_the_work():
    many = make_plan(source_of(SILICON, kpoints__grid=[8, 8, 8]), Comm()).workload
    one = make_plan(source_of(WATER, basis__cutoff="300 Ha"), Comm()).workload
    assert best_layout(many, 7, 1e12) == Layout(k=7) and best_layout(one, 8, 1e12).k == 1
    assert peak_bytes(one, Layout(g=8)) - INTERPRETER < (peak_bytes(one, Layout()) - INTERPRETER) / 6
