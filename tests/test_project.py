"""The shape of the project: which way imports point, and docs that are made from the code."""

import ast
import subprocess
import sys

from support import ROOT, SILICON, WATER, source_of

from pardft.parallel.comm import Comm
from pardft.parallel.layout import Layout
from pardft.scf.memory import INTERPRETER, peak_bytes
from pardft.scf.performance import best_layout
from pardft.tasks.plan import make_plan

LAYERS = [
    "cli", "calculator", "api", "tasks", "io", "response", "scf", "terms", "planewave", "pseudo", "atom", "crystal",
    "xc", "parallel", "kernels", "text", "timing", "errors", "arrays", "units",
]  # fmt: skip


def imported_by(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            start = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from ((start + alias.name).split(".") for alias in node.names)


def test_imports_point_down_and_only_one_layer_knows_mpi():
    for path in (ROOT / "pardft").rglob("*.py"):
        layer, modules = path.relative_to(ROOT / "pardft").parts[0].removesuffix(".py"), list(imported_by(path))
        if not layer.startswith("__"):
            assert not {parts[1] for parts in modules if parts[0] == "pardft"} & set(LAYERS[: LAYERS.index(layer)]), (
                path
            )
        assert layer == "parallel" or all(parts[0] != "mpi4py" for parts in modules), path


def test_the_reference_pages_are_current():
    assert subprocess.run([sys.executable, ROOT / "docs" / "generate.py", "--check"]).returncode == 0


def test_the_layout_follows_the_work():
    many = make_plan(source_of(SILICON, kpoints__grid=[8, 8, 8]), Comm()).workload
    one = make_plan(source_of(WATER, basis__cutoff="300 Ha"), Comm()).workload
    assert best_layout(many, 7, 1e12) == Layout(k=7) and best_layout(one, 8, 1e12).k == 1
    assert peak_bytes(one, Layout(g=8)) - INTERPRETER < (peak_bytes(one, Layout()) - INTERPRETER) / 6
