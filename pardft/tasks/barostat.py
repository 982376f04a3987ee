"""Dynamics of the cell at a given pressure. Martyna, Tobias and Klein, J. Chem. Phys. 101, 4177 (1994).

ASE's integrators of this kind keep neither constraints nor a state that can be stored. Units are ASE's.
"""

from dataclasses import dataclass

import numpy as np
from ase import Atoms
from scipy.linalg import expm

from pardft.arrays import Array


@dataclass
class Barostat:
    pressure: float
    mass: float  # W, an energy times a time squared
    strains: Array  # the projector (9, 9) onto those that the cell may have
    rate: Array  # g (3, 3), with which each vector v of the cell changes as g v

    def energy(self, atoms: Atoms) -> float:
        """What it adds to the conserved one."""
        return float(self.pressure * atoms.get_volume() + self.mass * np.sum(self.rate**2) / 2)

    def _allowed(self, matrix: Array) -> Array:
        return (self.strains @ matrix.ravel()).reshape(3, 3)

    def thermalize(self, memory: float, thermal_energy: float, random: np.random.Generator) -> None:
        """Keep this share of the rate, and draw the rest from the canonical distribution."""
        noise = self._allowed(random.normal(size=(3, 3)))
        self.rate = memory * self.rate + np.sqrt((1 - memory**2) * thermal_energy / self.mass) * noise

    def _push(self, atoms: Atoms, stress: Array, time: float) -> None:
        motion = atoms.get_momenta().T @ atoms.get_velocities()
        excess = motion - atoms.get_volume() * (stress + self.pressure * np.eye(3))
        excess += np.trace(motion) / atoms.get_number_of_degrees_of_freedom() * np.eye(3)
        self.rate = self.rate + time / self.mass * self._allowed(excess)

    def _drag(self, atoms: Atoms, time: float) -> None:
        friction = self.rate + np.trace(self.rate) / atoms.get_number_of_degrees_of_freedom() * np.eye(3)
        atoms.set_momenta(atoms.get_momenta() @ expm(-time * friction))

    def step(self, atoms: Atoms, time_step: float, forces: Array, stress: Array) -> None:
        """Velocity Verlet within half steps of the cell, which is the same backwards."""
        half = time_step / 2
        self._push(atoms, stress, half)
        self._drag(atoms, half)
        atoms.set_momenta(atoms.get_momenta() + half * forces)
        stretch = expm(half * self.rate).T
        atoms.positions = (atoms.positions @ stretch + time_step * atoms.get_velocities()) @ stretch
        atoms.cell[:] = atoms.cell.array @ stretch @ stretch
        atoms.set_momenta(atoms.get_momenta() + half * atoms.get_forces())
        self._drag(atoms, half)
        self._push(atoms, atoms.get_stress(voigt=False, apply_constraint=False), half)
