"""Kohn-Sham density-functional theory in plane waves, parallel with MPI.

The public interface is the command line, the input keys, `results.json` and the checkpoint format.
Modules of this package are internal unless they are named in `__all__`.
"""

__version__ = "0.1.0"
__all__ = ["__version__"]
