"""Starting pardft and pw.x from the benchmarks."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
ENVIRONMENT = os.environ | {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


def command(ranks, *arguments, program=("-m", "pardft")):
    beside = Path(sys.executable).with_name("mpirun")
    launcher = beside if beside.exists() else shutil.which("mpirun")
    return [str(word) for word in (launcher, "-n", ranks, sys.executable, *program, *arguments)]


def timed_run(words, allowed=(0,), **options):
    """The output and the wall time of a whole process."""
    start = time.perf_counter()
    done = subprocess.run(words, env=ENVIRONMENT, capture_output=True, text=True, stdin=subprocess.DEVNULL, **options)
    if done.returncode not in allowed:
        raise RuntimeError(f"{' '.join(words)} ended with {done.returncode}: {done.stderr or done.stdout[-1000:]}")
    return done.stdout, time.perf_counter() - start


def run_pardft(ranks, *arguments, allowed=(0,)):
    """The results, the log and the wall time, in a fresh folder."""
    with tempfile.TemporaryDirectory() as output:
        log, wall = timed_run(command(ranks, *arguments, "--output", output), allowed)
        return json.loads(Path(output, "results.json").read_text()), log, wall
