"""Job scripts, run against stand-ins for srun and scontrol. `bench/slurm.sh` tries them on a real SLURM."""

import shutil
import subprocess
import sys

import pytest
from support import ENVIRONMENT, ROOT, SILICON, need, pardft, results_in, write_toml

from pardft.cli.jobscript import fill_template

HOSTILE = "a b'$(touch hit)`touch hit`\"; touch hit @TIME@\n#SBATCH --x"


@pytest.fixture
def submit(tmp_path):
    tools = tmp_path / "bin"
    tools.mkdir()
    bodies = {
        "srun": 'while [[ $1 == --* ]]; do shift; done; exec "$@" $EXTRA',
        "scontrol": 'echo "$@" >> requeued',
        "squeue": "echo 7 UNLIMITED",
        "pardft": f'exec "{sys.executable}" -m pardft "$@"',
    }
    for name, body in bodies.items():
        (tools / name).write_text(f"#!/bin/bash\n{body}\n")
        (tools / name).chmod(0o755)

    def submit(script, *arguments, **variables):
        env = ENVIRONMENT | {"PATH": f"{tools}:{ENVIRONMENT['PATH']}", "SLURM_JOB_ID": "7"} | variables
        return subprocess.run(["bash", script, *arguments], env=env, cwd=tmp_path, capture_output=True, text=True)

    return submit


def script_for(tmp_path, name="si"):
    path = write_toml(tmp_path / f"{name}.toml", SILICON | {"title": name})
    (tmp_path / "job").write_text(
        pardft("jobscript", path, "--output", tmp_path / name, "--set", f"title={name}").stdout
    )
    return tmp_path / "job"


def test_titles_and_paths_stay_text(submit, tmp_path):
    script = script_for(tmp_path, HOSTILE)
    assert submit(script).returncode == 0 and results_in(tmp_path / HOSTILE)["title"] == HOSTILE
    assert not (tmp_path / "hit").exists() and "--x\n" not in script.read_text().split("set -uo")[0]


def test_a_job_without_progress_does_not_requeue_for_ever(submit, tmp_path):
    script = script_for(tmp_path)
    assert [submit(script, EXTRA="--max-time=0s").returncode for _ in range(3)] == [0, 0, 1]
    assert (tmp_path / "requeued").read_text() == "requeue 7\n" * 2
    (tmp_path / "si" / "STOP").touch()
    assert submit(script).returncode == 75 and submit(script).returncode == 0
    assert (tmp_path / "requeued").read_text() == "requeue 7\n" * 2


def test_the_written_script_passes_shellcheck(tmp_path):
    need(shutil.which("shellcheck"), "shellcheck")
    assert subprocess.run(["shellcheck", script_for(tmp_path)]).returncode == 0


@pytest.mark.parametrize("name", ["single-node", "multi-node", "job-array", "requeue"])
def test_the_shipped_scripts_run(name, submit, tmp_path):
    write_toml(tmp_path / "si.toml", SILICON)
    done = submit(ROOT / "jobscripts" / f"{name}.sbatch", "si.toml", SLURM_ARRAY_TASK_ID="1")
    assert done.returncode == 0 and results_in(next(tmp_path.glob("*.pardft")))["converged"], done.stderr


def test_the_shipped_requeueing_script_is_the_template():
    expected = fill_template(
        name="pardft", nodes=1, ranks=16, memory=1000, time="4:00:00", warning=120, pardft="pardft", pmi="pmix",
        output='"${1:?usage: sbatch requeue.sbatch INPUT [options of pardft]}.pardft"', arguments='"$@"',
    )  # fmt: skip
    assert (ROOT / "jobscripts" / "requeue.sbatch").read_text() == expected
