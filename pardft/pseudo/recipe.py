"""How a pseudopotential is to be made."""

from dataclasses import dataclass

from pardft.atom.configuration import Configuration


@dataclass(frozen=True)
class Channel:
    """One angular momentum. Its reference states are its valence shells, and then unbound ones at `energies`."""

    radius: float  # beyond which pseudo and true functions agree
    energies: tuple[float, ...] = ()
    # For the optimised scheme:
    wave_number: float = 9.0  # above which the kinetic energy is minimised
    terms: int = 8  # of the polynomial inside the radius
    keeps_norm: bool = False  # in PAW, for a function that is soft anyway and would else bring a ghost


@dataclass(frozen=True)
class Recipe:
    element: str
    valence: Configuration  # all other shells of the ground state are the core
    channels: tuple[Channel, ...]  # for l = 0, 1, ...
    local_radius: float = 0.0  # inside which the true potential is smoothed to give the local one, or else ...
    local_channel: int | None = None  # ... the channel whose potential is the local one
    core_radius: float = 0.0  # beyond which the partial core follows the true one; 0 for no core correction
    scheme: str = "oncv"  # or tm or hamann; or paw, which does not keep the norm
    relativistic: bool = True
    hund_core: bool = False  # whether the partial core is one Gaussian that keeps the energy of Hund's rules
    core_functional: str | None = None  # in which it does so, if not the one that the potential is made for
    local_energy: float | None = None  # in PAW, at which the local potential is made to scatter the next l rightly

    @property
    def radius(self) -> float:
        """Beyond which nothing is smoothed."""
        return max(self.local_radius, self.core_radius, *(channel.radius for channel in self.channels))
