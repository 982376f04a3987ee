"""The parameters of DFT+U."""

from collections.abc import Mapping
from typing import NamedTuple


class HubbardShells(NamedTuple):
    strengths: Mapping[tuple[str, str], float]  # U by species and shell, such as ("Ni", "3d")
    orthogonal: bool = True  # whether the projectors are Löwdin's orbitals
