"""The examples and the code in the manual run, at settings that are quick and far from converged."""

import re
import shlex
from contextlib import suppress

import pytest
from support import ROOT, results_in

import pardft
from pardft.cli.arguments import parse_arguments
from pardft.io.inputs import read_input
from pardft.parallel.comm import Comm
from pardft.tasks.plan import make_plan

QUICK = {
    "basis.cutoff": "9 Ha", "scf.tolerance": 1e-3, "md.steps": 2, "relax.force": 100, "bands.spacing": 0.5,
    "phonons.tolerance": 1e-4, "dos.grid": [4, 4, 4], "optics.grid": [4, 4, 4], "eos.volumes": [0.94, 0.98, 1.02, 1.06],
}  # fmt: skip


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.*")), ids=lambda path: path.name)
def test_an_example(path, tmp_path):
    plan = make_plan(read_input(path, [], None), Comm())
    assert not plan.source.warnings
    grids = {"kpoints.grid": [1 + periodic for periodic in plan.model.structure.periodic], "phonons.grid": [2, 1, 1]}
    with suppress(pardft.NotConverged):  # a scan at this cutoff has no minimum
        pardft.run(path, QUICK | grids, output=tmp_path, quiet=True)
    results, task = results_in(tmp_path), plan.settings.task
    assert results["converged"] or task == "eos"
    assert task == "scf" or (task in results and (tmp_path / f"{task}.png").stat().st_size > 10_000)


def test_the_python_page(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for code in re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "python.md").read_text(), re.DOTALL):
        for full, quick in [
            ("30 Ha", "5 Ha"),
            ("0.02", "100"),
            ("examples/", f"{ROOT}/examples/"),
            ('{"task"', '{"basis.cutoff": 100, "kpoints.grid": [2, 2, 2], "task"'),
        ]:
            code = code.replace(full, quick)
        exec(code, {})
    assert 0 < float(capsys.readouterr().out.split()[-1]) < 2


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", ROOT / "docs" / "tutorial.md", ROOT / "docs" / "tasks.md"], ids=lambda p: p.name
)
def test_the_commands_of_a_page_are_understood(page):
    commands = re.findall(r"^(?:mpirun -n \d+ (?:python -m )?)?pardft (.*)", page.read_text(), re.MULTILINE)
    for arguments in (parse_arguments(shlex.split(text, comments=True)) for text in commands):
        if arguments.command == "run":
            given = (
                ROOT / arguments.input if "examples" in arguments.input.parts else ROOT / "examples" / "silicon.toml"
            )
            assert read_input(given, arguments.set, None).settings()
    assert commands
