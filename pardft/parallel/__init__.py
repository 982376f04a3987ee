"""The process grid, collectives, and stopping or failing together. Nothing else imports mpi4py."""

import mpi4py

# Only one thread calls MPI. Asking for more, as mpi4py would, makes Open MPI drop some of its fast transports.
mpi4py.rc.thread_level = "funneled"
