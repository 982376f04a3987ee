"""The D3 dispersion energy, through the dftd3 package.

Grimme et al., J. Chem. Phys. 132, 154104 (2010); with Becke-Johnson damping, J. Comput. Chem. 32, 1456 (2011).
"""

import numpy as np

from pardft.crystal.elements import SYMBOLS
from pardft.crystal.structure import Structure
from pardft.errors import InputError
from pardft.methods.grid.system import System
from pardft.methods.grid.terms.term import Contribution, IonicTerm
from pardft.model.corrections import D3
from pardft.model.model import Model
from pardft.timing import timed

_PAIR_REACH, _TRIPLE_REACH = 95.0, 40.0  # bohr, as in the authors' own program
_HEAVIEST = 94


class Dispersion(IonicTerm):
    name = "dispersion"

    @classmethod
    def is_in(cls, model: Model) -> bool:
        return model.dispersion is not None

    @timed("dispersion")
    def __init__(self, system: System) -> None:
        model, d3 = system.model, system.model.dispersion
        assert d3 is not None
        self.result = system.space.ranks.world.decide(lambda: _evaluate(model.structure, model.elements, d3))


def _evaluate(structure: Structure, elements: list[str], d3: D3) -> Contribution:
    from dftd3.interface import DispersionModel

    numbers = np.array([SYMBOLS.index(element) for element in elements])
    if numbers.max() > _HEAVIEST:
        raise InputError(f"dispersion is not supported for {SYMBOLS[numbers.max()]}; leave it out")
    # The package repeats a cell along all vectors or none, so open ones are made too long to matter.
    cell = structure.cell * (1 + structure.is_open * 2 * _PAIR_REACH / structure.heights)[:, None]
    periodic = np.full(3, any(structure.periodic))
    model = DispersionModel(numbers, structure.in_one_piece().positions, cell, periodic)
    model.set_realspace_cutoff(_PAIR_REACH, _TRIPLE_REACH, _TRIPLE_REACH)
    found = model.get_dispersion(d3.parameters(), grad=True)
    return Contribution(float(found["energy"]), -found["gradient"], found["virial"] / structure.volume)
