"""The program as users run it: exit codes, signals, faults, and what is left on disk."""

import json
import os
import resource
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from support import (
    DATA,
    ENVIRONMENT,
    MAGNET,
    ROOT,
    SILICON,
    assert_one_message,
    command,
    pardft,
    results_in,
    write_toml,
)  # fmt: skip

from pardft.kernels import kernels
from pardft.storage.hdf5 import io_driver

ENDLESS = ["--set", "scf.tolerance=1e-90", "--set", "scf.max_iterations=100000"]


@pytest.fixture(scope="module")
def silicon(tmp_path_factory):
    return write_toml(tmp_path_factory.mktemp("input") / "si.toml", SILICON)


@pytest.fixture(scope="module")
def finished(silicon):
    done = pardft(silicon, "--output", silicon.parent / "out", ranks=2)
    assert done.returncode == 0 and not done.stderr, done.stderr
    return silicon.parent / "out"


def assert_finishes(finished, *arguments, output, **options):
    done = pardft(*arguments, "--output", output, **options)
    assert done.returncode == 0, done.stderr
    assert results_in(output)["free_energy"] == pytest.approx(results_in(finished)["free_energy"], abs=1e-7)
    return done


def test_results_and_log(finished):
    results, log = results_in(finished), (finished / "pardft.log").read_text()
    assert results["converged"] and results["layout"] == {"k": 2, "band": 1, "g": 1}
    assert (results["io_driver"], results["kernels"]) == (io_driver(), kernels.name)
    assert np.shape(results["eigenvalues"]) == (1, 4, 4) and results["fermi_level"] == np.max(results["eigenvalues"])
    assert results["energy"] == results["free_energy"] == pytest.approx(sum(results["energy_terms"].values()))
    assert "band_gap" not in results and f"{results['free_energy']:.8f} eV" in log


def test_the_numpy_kernels_give_the_same_and_say_so(silicon, finished, tmp_path):
    done = assert_finishes(
        finished, silicon, "--layout=band=2,g=2", output=tmp_path, ranks=4, env={"PARDFT_KERNELS": "numpy"}
    )
    assert "C++ compiler" in done.stdout and results_in(tmp_path)["kernels"] == "numpy"


def test_a_dry_run_writes_nothing(silicon, tmp_path):
    done = pardft(silicon, "--dry-run", "--ranks=64", cwd=tmp_path)
    assert done.returncode == 0 and "on 64 ranks" in done.stdout and "Memory per rank" in done.stdout
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--set", "basis.cutof=3"], ["cutoff"]),
        (["--layout", "k=3"], ["3 ranks"]),
        (["--max-time", "soon"], ["--max-time"]),
        (["--nonsense"], ["--help"]),
        (["--output", "/proc/none/out"], ["cannot write"]),
    ],
)
def test_bad_input_gets_one_message_from_two_ranks(silicon, arguments, words, tmp_path):
    assert_one_message(pardft(silicon, *arguments, ranks=2, cwd=tmp_path), 2, *words)
    assert not list(tmp_path.iterdir())


def test_not_converged_keeps_everything_and_goes_on(silicon, finished, tmp_path):
    done = pardft(silicon, "--output", tmp_path, "--set", "scf.max_iterations=2", "--restart")
    assert done.returncode == 3 and "afresh" in done.stdout and results_in(tmp_path)["converged"] is False
    assert_finishes(finished, silicon, "--restart", output=tmp_path, ranks=3)
    assert results_in(tmp_path)["scf_iterations"] <= results_in(finished)["scf_iterations"] - 1
    assert (tmp_path / "pardft.log").read_text().count("Self-consistent field") == 2


def test_a_checkpoint_alone_is_enough(finished, tmp_path):
    shutil.copy(finished / "checkpoint.h5", tmp_path)
    assert pardft("run", tmp_path / "checkpoint.h5").returncode == 0 and results_in(tmp_path)["scf_iterations"] == 1
    done = pardft(tmp_path / "checkpoint.h5", "--set", "basis.cutoff=6Ha")
    assert "different cutoff" in done.stdout and (tmp_path / "previous-1" / "checkpoint.h5").exists()
    assert results_in(tmp_path)["free_energy"] < results_in(finished)["free_energy"]
    assert json.loads(pardft("info", tmp_path, "--json").stdout)["cutoff_eV"] == 163.268


def test_files_of_format_version_1_still_serve(tmp_path):
    assert pardft(DATA / "checkpoint-1.h5", "--output", tmp_path, "--set=scf.max_iterations=50").returncode == 0
    old, new = json.loads((DATA / "results-1.json").read_text()), results_in(tmp_path)
    assert old.keys() <= new.keys() and new["scf_iterations"] < old["scf_iterations"]
    assert new["free_energy"] == pytest.approx(old["free_energy"], abs=1e-6)


def test_earlier_work_is_never_overwritten(silicon, finished, tmp_path):
    output = shutil.copytree(finished, tmp_path / "out")
    before = {path.name: path.read_bytes() for path in output.iterdir()}
    other = write_toml(tmp_path / "other.toml", MAGNET)
    assert_one_message(pardft(other, "--output", output, "--restart"), 2, "another system")
    assert_one_message(
        pardft(silicon, "--output", output, "--restart", "--set=xc=lda"), 2, "functional", "--start-from"
    )
    assert before == {path.name: path.read_bytes() for path in output.iterdir()}
    assert "previous-1" in pardft(silicon, "--output", output).stdout
    assert before == {path.name: path.read_bytes() for path in (output / "previous-1").iterdir()}
    (output / "checkpoint.h5").write_bytes(before["checkpoint.h5"][:-9] + b"123456789")
    assert_one_message(pardft(silicon, "--output", output, "--restart", ranks=2), 2, "damaged")


WITH_PID = "import os; open(f'pid-{os.getpid()}', 'w'); from pardft.cli.main import main; raise SystemExit(main())"


@pytest.mark.parametrize("request_", ["SIGTERM", "SIGUSR1", "SIGINT", "STOP"])
def test_stopping_on_request(request_, silicon, finished, tmp_path):
    words = command(silicon, "--output", tmp_path, *ENDLESS, ranks=2, program=("-c", WITH_PID))
    with subprocess.Popen(words, env=ENVIRONMENT, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as job:
        next(line for line in job.stdout if line.split()[:1] == ["2"])
        if request_ == "STOP":
            (tmp_path / "STOP").touch()
        else:  # to one rank only
            os.kill(int(max(tmp_path.glob("pid-*")).name[4:]), getattr(signal, request_))
        assert request_ in job.communicate(timeout=60)[0] and job.returncode == 75
    assert results_in(tmp_path)["converged"] is False
    assert_finishes(finished, silicon, "--restart", output=tmp_path)


@pytest.mark.parametrize("limit", ["--max-time=0s", "--max-time=3s", "slurm"])
def test_stopping_before_the_time_is_up(limit, silicon, finished, tmp_path):
    options, env = ([], {"SLURM_JOB_END_TIME": str(int(time.time()) + 4)}) if limit == "slurm" else ([limit], {})
    done = pardft(silicon, "--output", tmp_path, *ENDLESS, *options, ranks=2, env=env)
    assert done.returncode == 75 and "time limit" in done.stdout
    assert_finishes(finished, silicon, "--restart", output=tmp_path)


@pytest.mark.parametrize("driver", ["mpio", "serial"])
def test_a_full_disk_leaves_the_previous_checkpoint(driver, silicon, finished, tmp_path):
    output = shutil.copytree(finished, tmp_path / "out")
    before = (output / "checkpoint.h5").read_bytes()
    limited = (
        "from mpi4py import MPI; import resource; from pardft.cli.main import main;"
        f"resource.setrlimit({resource.RLIMIT_FSIZE}, ({len(before) * 9 // 10},) * 2); raise SystemExit(main())"
    )
    done = pardft(
        silicon, "--output", output, "--restart", ranks=2, program=("-c", limited), env={"PARDFT_IO_DRIVER": driver}
    )
    assert_one_message(done, 1, "checkpoint.h5", "previous one is unharmed", "disk space")
    assert (output / "checkpoint.h5").read_bytes() == before and not list(output.glob("*.partial"))


@pytest.mark.parametrize("ranks", ["(0,)", "(1,)", "(1, 2)"])
def test_an_exception_on_some_ranks_ends_the_job(ranks, silicon, tmp_path):
    faulty = (
        "from mpi4py import MPI; import pardft.methods.grid.wavefunctions as bands; from pardft.cli.main import main\n"
        f"if MPI.COMM_WORLD.rank in {ranks}: bands.lowest_states = lambda *args: 1 / 0\n"
        "raise SystemExit(main())"
    )
    done = pardft(silicon, "--output", tmp_path, ranks=3, program=("-c", faulty))
    assert_one_message(done, 1, "ZeroDivisionError", f"on rank {ranks[1]}")


def test_a_foreign_launcher_is_explained_before_anything_is_written(silicon, tmp_path):
    done = pardft(silicon, cwd=tmp_path, env={"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"})
    assert_one_message(done, 1, "4 processes", "--mpi=pmix")
    assert not list(tmp_path.iterdir())


def test_threads_are_capped_unless_the_user_chose():
    code = "from pardft.cli.process import *; prepare_process();"
    code += "print(os.environ['OPENBLAS_NUM_THREADS'], 'numpy' in sys.modules)"
    clean = {name: value for name, value in ENVIRONMENT.items() if "THREADS" not in name}
    for extra, expected in (({}, "1 False"), ({"OMP_NUM_THREADS": "3"}, "3 False")):
        assert subprocess.check_output([sys.executable, "-c", code], env=clean | extra, text=True).strip() == expected


def test_each_rank_gets_a_structure_file_that_ase_read_once(finished, tmp_path):
    (tmp_path / "POSCAR").write_text("Si\n2.715\n0 1 1\n1 0 1\n1 1 0\nSi\n2\nDirect\n0 0 0\n.26 .26 .26\n")
    path = write_toml(tmp_path / "si.toml", SILICON | {"structure": {"file": "POSCAR"}})
    assert_finishes(finished, path, output=tmp_path / "out", ranks=2)


def test_runs_that_are_killed_end_with_the_right_energy():
    done = subprocess.run(
        [sys.executable, ROOT / "bench" / "kill.py", "--kills=3"], env=ENVIRONMENT, capture_output=True, text=True
    )
    assert done.returncode == 0 and "3 of 3" in done.stdout, done.stdout + done.stderr


def test_the_demo_gives_silicon_s_gap(tmp_path):
    assert pardft(ROOT / "examples" / "silicon.toml", "--output", tmp_path, ranks=2).returncode == 0
    assert 0.56 < results_in(tmp_path)["band_gap"] < 0.75  # 0.6 eV in PBE, at a k-point that the grid misses


def test_mpi_is_started_for_one_thread():
    program = "import pardft.parallel.comm as c; print(c.MPI.Query_thread() == c.MPI.THREAD_FUNNELED)"
    assert pardft(program=("-c", program)).stdout.strip() == "True"


def test_a_run_s_folder_stands_for_its_checkpoint(finished, tmp_path):
    done = pardft(finished, "--output", tmp_path)
    assert "continuing" in done.stdout
    assert results_in(tmp_path)["free_energy"] == pytest.approx(results_in(finished)["free_energy"], abs=1e-6)


@pytest.mark.parametrize("mode", ["", "machine"])
def test_the_setup_says_so_if_the_machine_s_mpi_may_not_be_started(mode, tmp_path):
    """With stand-ins for Python, and for an mpirun that a login node forbids."""
    for name, body in {".venv/bin/python": 'echo "$@" >> calls', "bin/mpirun": "exit 1"}.items():
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(f"#!/bin/bash\n{body}\n")
        (tmp_path / name).chmod(0o755)
    shutil.copytree(ROOT / "scripts", tmp_path / "scripts")
    env = ENVIRONMENT | {"PATH": f"{tmp_path / 'bin'}:/usr/bin:/bin", "PARDFT_MPI": mode}
    done = subprocess.run(["bash", tmp_path / "scripts" / "make-venv"], env=env, capture_output=True, text=True)
    takes_wheel = "install mpich" in (tmp_path / "calls").read_text()
    assert (takes_wheel, "PARDFT_MPI=machine make setup" in done.stderr) == (not mode, not mode)
