"""What an eigensolver needs to know of H x = ε S x."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic, TypeVar

from numpy.typing import DTypeLike

from pardft.arrays import Array
from pardft.linalg.vectors import Vectors

V = TypeVar("V", bound=Vectors)


class Eigenproblem(ABC, Generic[V]):
    """H is Hermitian, and the overlap operator S positive. All methods are collective over the vectors' ranks."""

    has_overlap = False  # whether S differs from 1

    @abstractmethod
    def apply(self, x: V, hx: V, sx: V) -> None:
        """Write H x and S x. Without an overlap operator `sx` is `x` itself, and is left alone."""

    @abstractmethod
    def overlap(self, x: V) -> V:
        """S x, which is `x` itself without an overlap operator."""

    @abstractmethod
    def preconditioner(self, x: V) -> Callable[[V, Array], Array]:
        """K, roughly (H - εS)⁻¹ near each of the vectors x.

        Given residuals r and the indices of their vectors, it writes K r over them and returns each ⟨r|K|r⟩.
        """

    @abstractmethod
    def random(self, numbers: range, precision: DTypeLike) -> V:
        """Normalised vectors, each of which depends on its number alone."""

    def inner(self, x: V, y: V) -> Array:
        """The matrix ⟨x_i|S|y_j⟩."""
        return x.inner(self.overlap(y))
