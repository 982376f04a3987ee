"""Any functional, evaluated once on the orbitals of an atom that was solved with another."""

from functools import cached_property

import numpy as np

from pardft.atom.exchange import exact_exchange, self_interaction
from pardft.atom.potentials import radial_xc
from pardft.atom.scf import Atom
from pardft.atom.second_order import SecondOrder, interpolated, second_order
from pardft.errors import InputError
from pardft.units import LIGHT_SPEED
from pardft.xc.catalogue import for_an_atom, functional
from pardft.xc.colle_salvetti import colle_salvetti
from pardft.xc.functional import Functional, with_relativistic_exchange

_OF_CLOSED_SHELLS, _OF_DIRAC = ("second-order", "singles", "isi"), ("transverse", "lda-transverse")
FURTHER = ("cs", *_OF_CLOSED_SHELLS, *_OF_DIRAC)  # that cannot be solved with


def check(name: str, alpha: float, is_closed: bool, relativity: str, is_exchange_alone: bool) -> None:
    if name not in FURTHER:
        if for_an_atom(name, alpha).is_corrected and relativity == "dirac":
            raise InputError("the self-interaction correction is not supported with Dirac's equation")
    elif name in _OF_CLOSED_SHELLS and not (is_closed and is_exchange_alone and relativity == "none"):
        raise InputError(f"{name} needs closed shells from --xc kli or oep, without spin or relativity")
    elif relativity != (needed := "dirac" if name in _OF_DIRAC else "none"):
        raise InputError(f"{name} needs --relativity {needed}")


class Evaluation:
    def __init__(self, atom: Atom) -> None:
        self.atom, self.mesh, self.densities = atom, atom.mesh, atom.charges / (4 * np.pi * atom.mesh.r**2)
        self._groups = list(filter(None, atom.groups))
        self._copies = 1 if atom.relativity == "dirac" else 2 / len(atom.charges)  # of each group

    def _exchange(self, transverse: bool = False) -> float:
        return self._copies * sum(exact_exchange(self.mesh, group, transverse)[0] for group in self._groups)

    def _of(self, xc: Functional) -> float:
        energy = radial_xc(self.mesh, xc, self.densities)[0] + sum(share * self._exchange() for share, _ in xc.exact)
        return energy + self._copies * sum(
            self_interaction(self.mesh, group, xc)[0] for group in self._groups if xc.is_corrected
        )

    @cached_property
    def _second_order(self) -> SecondOrder:
        return second_order(self.atom)

    def _colle_salvetti(self) -> float:
        r, d, spins = self.mesh.r, self.mesh.derivative, len(self.densities)
        densities, kinetic = np.resize(self.densities * spins / 2, (2, len(r))), np.zeros((spins, len(r)))
        for total, group in zip(kinetic, self.atom.groups, strict=True):
            for orbital in group:
                radial = orbital.values[0] / r
                total += (
                    orbital.electrons * (d(radial) ** 2 + orbital.l * (orbital.l + 1) * (radial / r) ** 2) / (4 * np.pi)
                )
        laplacians = np.array([d(r**2 * d(n)) / r**2 for n in densities])
        values = colle_salvetti(
            densities, d(densities.sum(axis=0)) ** 2, laplacians, np.resize(kinetic, densities.shape)
        )
        return self.mesh.integrate(4 * np.pi * r**2 * values)

    def __call__(self, name: str, alpha: float = 0.7) -> float:
        """The energy of exchange and correlation, or of that part which the name says."""
        match name:
            case "cs":
                return self._colle_salvetti()
            case "second-order":
                return sum(self._second_order)
            case "singles":
                return self._second_order.singles
            case "isi":
                return interpolated(self.atom, self._exchange(), sum(self._second_order))
            case "transverse":
                return self._exchange(transverse=True) - self._exchange()
            case "lda-transverse":
                whole, coulomb = (
                    with_relativistic_exchange(functional("lda-x"), LIGHT_SPEED, has) for has in (True, False)
                )
                return self._of(whole) - self._of(coulomb)
        return self._of(for_an_atom(name, alpha))
