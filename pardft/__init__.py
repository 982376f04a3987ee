"""Kohn-Sham density-functional theory in plane waves, parallel with MPI.

The public interface is the command line, the input keys, the file formats, and the names in `__all__`.
All modules of this package are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pardft.errors import InputError, NotConverged, PardftError, Stopped

if TYPE_CHECKING:
    from pardft.api import run
    from pardft.calculator import Pardft

__version__ = "0.1.0"
__all__ = ["InputError", "NotConverged", "Pardft", "PardftError", "Stopped", "__version__", "run"]


def __getattr__(name: str) -> Any:
    """NumPy, MPI and ASE are loaded only when they are needed."""
    if module := {"run": "api", "Pardft": "calculator"}.get(name):
        return getattr(import_module(f"pardft.{module}"), name)
    raise AttributeError(f"module 'pardft' has no attribute '{name}'")
