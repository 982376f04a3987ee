"""ASE's own tools read and write files from one rank, if they know of MPI."""

import ase.parallel


def tell_ase_of_mpi() -> None:
    """Unless the user has. ASE would find mpi4py by itself, but warns that it will cease to."""
    world = ase.parallel.world
    if isinstance(world, ase.parallel.MPI) and world.comm is None:
        world.comm = ase.parallel.MPI4PY()  # type: ignore[abstract]
