"""Kill runs with SIGKILL at random moments, resume each on another number of ranks, and compare the energies."""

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

from common import ENVIRONMENT, ROOT, command, run_pardft, timed_run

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
        for file in folder.glob("pid-*") if job.poll() is None else ():
            with suppress(ProcessLookupError):
                os.kill(int(file.name[4:]), signal.SIGKILL)
        job.communicate()
    return partial.exists()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    ENVIRONMENT["OMPI_MCA_odls_base_sigkill_timeout"] = "0"
    rng, reference = random.Random(arguments.seed), run_pardft(2, *INPUT)[0]
    errors, during_writes = [], 0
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
