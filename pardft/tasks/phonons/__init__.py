"""`task = "phonons"`: force constants by perturbation theory or displacements, and all that follows from them."""

from pardft.tasks.phonons.choices import adjust
from pardft.tasks.phonons.task import forecast, run

__all__ = ["adjust", "forecast", "run"]
