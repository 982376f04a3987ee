"""What must be settled in a process before NumPy and MPI are loaded."""

import atexit
import ctypes
import gc
import os
import signal
import sys
from contextlib import suppress

_THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3

received_signals: list[str] = []


def prepare_process() -> None:
    # Ranks fill the cores, so each gets one BLAS thread unless the user says otherwise.
    threads = os.environ.setdefault("OMP_NUM_THREADS", "1")
    for name in _THREAD_VARIABLES:
        os.environ.setdefault(name, threads)
    # On one node Open MPI needs no network, and probing for one is most of its start-up.
    if os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE", "") == os.environ.get("OMPI_COMM_WORLD_SIZE"):
        os.environ.setdefault("OMPI_MCA_pml", "ob1")
    # Arrays are freed by their reference counts; frequent searches for cycles only slow the imports down.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)  # nor is there a need for the last searches, when every file has been written
    # glibc returns each large array to the system when it is freed, and pays for its pages again on the next.
    with suppress(OSError, AttributeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 2**25)
        mallopt(_M_TRIM_THRESHOLD, 2**30)
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError):
            stream.reconfigure(errors="replace")  # type: ignore[union-attr]


def catch_stop_signals() -> None:
    """From now on they are noted in `received_signals` and do not end the process."""
    for number in (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT):
        signal.signal(number, lambda number, _: received_signals.append(signal.Signals(number).name))
