"""The memory and the time that this job may use."""

import math
import os
import resource
import shutil
import subprocess
from contextlib import suppress
from pathlib import Path


def _control_group_limits() -> list[int]:
    limits = []
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[2].lstrip("/"))
            for folder in (group, *group.parents):
                for file in (folder / "memory.max", "memory" / folder / "memory.limit_in_bytes"):
                    with suppress(OSError, ValueError):
                        limits.append(int(Path("/sys/fs/cgroup", file).read_text()))
    return limits


def _slurm_count(name: str) -> int:
    """0 if it is not set."""
    value = os.environ.get(f"SLURM_{name}", "")
    return int(value) if value.isdecimal() else 0


def memory_per_rank(ranks_on_node: int) -> float:
    """In bytes: the least of the node's memory, the control group's limit, SLURM's grant, and `ulimit -v`."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *_control_group_limits()]
    if megabytes := _slurm_count("MEM_PER_NODE"):
        limits.append(megabytes * 2**20)
    if megabytes := _slurm_count("MEM_PER_CPU"):
        cpus = _slurm_count("CPUS_ON_NODE") or ranks_on_node * (_slurm_count("CPUS_PER_TASK") or 1)
        limits.append(cpus * megabytes * 2**20)
    own = resource.getrlimit(resource.RLIMIT_AS)[0]
    return min(min(limits) / ranks_on_node, math.inf if own == resource.RLIM_INFINITY else own)


def peak_memory() -> int:
    """Of this process so far, in bytes."""
    with suppress(OSError, IndexError):
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # in bytes on macOS


def slurm_time_left() -> str | None:
    """The time that the SLURM job has left, as `squeue` prints it."""
    job = os.environ.get("SLURM_JOB_ID", "")
    if not (job.isdigit() and shutil.which("squeue")):
        return None
    try:
        command = ["squeue", "--noheader", f"--jobs={job}", "--Format=JobID:30,TimeLeft:30"]
        output = subprocess.run(command, capture_output=True, text=True, timeout=5, check=True).stdout
    except (OSError, subprocess.SubprocessError):
        return None
    return next((words[1] for line in output.splitlines() if (words := line.split())[:1] == [job] and words[1:]), None)
