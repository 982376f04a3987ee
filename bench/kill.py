"""Kill runs with SIGKILL at random moments, resume each on another number of ranks, and compare the energies.

With --tasks, each of those is killed instead, at the tiny settings of combinations.py.
"""

import argparse
import json
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

from common import ENVIRONMENT, ROOT, as_options, command, run_pardft, timed_run

INPUT = [
    ROOT / "tests" / "data" / "silicon.toml",
    "--set=basis.cutoff=5Ha",
    "--set=kpoints.grid=[2,2,2]",
    "--set=structure.fractional_positions=[[0,0,0],[0.27,0.25,0.24]]",
    "--set=occupations.smearing=none",
    "--set=checkpoint.every=0s",
]
# Each rank leaves its process number, so that exactly these processes are killed.
PROGRAM = (
    "-c",
    "import os; open(f'pid-{os.getpid()}', 'w'); from pardft.cli.main import main; raise SystemExit(main())",
)


def kill(job, folder):
    for file in folder.glob("pid-*"):
        with suppress(ProcessLookupError):
            if job.poll() is None:
                os.kill(int(file.name[4:]), signal.SIGKILL)
        file.unlink()
    job.communicate()


def kill_once(folder, ranks, rng, iterations):
    """Return whether a checkpoint was being written at that moment."""
    words, partial = command(ranks, *INPUT, "--output", folder, program=PROGRAM), folder / "checkpoint.h5.partial"
    with subprocess.Popen(
        words, env=ENVIRONMENT, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
    ) as job:
        mark = rng.choice(["Machine", *map(str, range(1, iterations + 1))])
        next((line for line in job.stdout if line.split()[:1] == [mark]), None)
        aim_at_write = rng.random() < 0.6
        while aim_at_write and not partial.exists() and job.poll() is None:
            time.sleep(0.0005)
        time.sleep(rng.uniform(0, 0.01 if aim_at_write else 0.1))
        kill(job, folder)
    return partial.exists()


def kill_a_task(task, rng):
    """Return how far the answer is off after two kills, and whether they came before its end."""
    from combinations import EMPTY, difference, results_of, settings_of

    words, kills = [EMPTY, *as_options(settings_of(task, "Plain")), "--set=checkpoint.every=0s", "--restart"], 0
    with tempfile.TemporaryDirectory() as name:
        *killed, last = rng.sample([1, 2, 3], 3)
        for ranks in killed:
            with subprocess.Popen(
                command(ranks, *words, "--output", name, program=PROGRAM), env=ENVIRONMENT, cwd=name,
                stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True,
            ) as job:  # fmt: skip
                next((line for line in job.stdout if line.startswith("Machine")), None)
                time.sleep(rng.uniform(0.2, 0.9) * results_of(task, "Plain")["seconds"])
                kills += job.poll() is None
                kill(job, Path(name))
        timed_run(command(last, *words, "--output", name))
        resumed = json.loads(Path(name, "results.json").read_text())
        return difference(task, resumed, results_of(task, "Plain")), kills


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--tasks", nargs="+", default=[])
    arguments = parser.parse_args()
    ENVIRONMENT["OMPI_MCA_odls_base_sigkill_timeout"] = "0"
    rng, errors, during_writes = random.Random(arguments.seed), [], 0
    for task in arguments.tasks:
        error, kills = kill_a_task(task, rng)
        print(f"{task}: off by {error:.1e} after {kills} kills", flush=True)
        errors.append(error)
    if errors:
        return bool(max(errors) > 2e-3)
    reference = run_pardft(2, *INPUT)[0]
    for _ in range(arguments.kills):
        before, after = rng.sample([1, 2, 3, 4], 2)
        with tempfile.TemporaryDirectory() as name:
            during_writes += kill_once(Path(name), before, rng, reference["scf_iterations"])
            timed_run(command(after, *INPUT, "--output", name, "--restart"))
            energy = json.loads(Path(name, "results.json").read_text())["free_energy"]
        errors.append(abs(energy - reference["free_energy"]) / 27.211386)
    good = sum(error < 1e-8 for error in errors)
    print(f"{good} of {len(errors)} within 1e-8 Ha (at most {max(errors):.1e}); {during_writes} killed during a write")
    return good < len(errors)


if __name__ == "__main__":
    sys.exit(main())
