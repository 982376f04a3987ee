"""The parameters of what may be added to a functional: Hubbard's U, and dispersion."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from pardft.errors import InputError


class HubbardShells(NamedTuple):
    strengths: Mapping[tuple[str, str], float]  # U by species and shell, such as ("Ni", "3d")
    orthogonal: bool = True  # whether the projectors are Löwdin's orbitals


class D3(NamedTuple):
    damping: str  # d3 or d3-bj
    functional: str
    three_body: bool

    def parameters(self) -> Any:
        from dftd3.interface import RationalDampingParam, ZeroDampingParam

        kind = ZeroDampingParam if self.damping == "d3" else RationalDampingParam
        try:
            return kind(method=self.functional.replace("b3lyp5", "b3lyp"), atm=self.three_body)
        except RuntimeError:
            raise InputError(
                f"{self.damping} dispersion has no parameters for the functional {self.functional}; use another"
            ) from None
