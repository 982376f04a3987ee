"""`task = "phonons"`: force constants by perturbation theory or displacements, and all that follows from them."""

from pardft.tasks.phonons.choices import check
from pardft.tasks.phonons.task import run

__all__ = ["check", "run"]
