"""The Hamiltonian of a k-point as a real operator, in a crystal with a centre of inversion."""

from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike

from pardft.arrays import Array, as_real
from pardft.kernels import kernels
from pardft.linalg.vectors import SINGLE, Vectors
from pardft.methods.grid.hamiltonian import BlochHamiltonian
from pardft.solvers.davidson import Eigenpairs, lowest_eigenpairs
from pardft.solvers.eigenproblem import Eigenproblem
from pardft.spaces.planewave.inversion import RealBasis
from pardft.spaces.planewave.orbitals import Action, Orbitals, Preconditioner, preconditioner_near
from pardft.spaces.planewave.projectors import Separable
from pardft.timing import timed

LARGEST_MATRIX = 1500  # plane waves, up to which a product with the local potential's matrix beats the FFTs


class RealHamiltonian(Eigenproblem[Vectors]):
    """In single precision. As the whole is real, Σ |β⟩ D ⟨β| is the sum of that of Re β and that of Im β."""

    def __init__(self, hamiltonian: BlochHamiltonian, centre: Array) -> None:
        self._complex, self.has_overlap, plane_waves = hamiltonian, hamiltonian.has_overlap, hamiltonian.basis
        self.basis, self._kinetic = RealBasis(plane_waves, centre), plane_waves.kinetic
        self._matrix: Array | None = None
        if plane_waves.comm.size == 1 and len(plane_waves) <= LARGEST_MATRIX:
            self._matrix = matrix = hamiltonian.local.matrix(hamiltonian.spin, plane_waves, centre, 2 * len(self.basis))
            matrix.ravel()[:: len(matrix) + 1] += self.basis.padded(hamiltonian.diagonal)
        self._separable = [
            self._real_form(op) for op in hamiltonian.actions if isinstance(op, Separable) and op.couplings
        ]

    @timed("projectors")
    def _real_form(self, operator: Separable) -> tuple[Vectors, Array, Array | None]:
        """The projectors, D, and q if it has a part in S."""
        (block,), (coupling,) = operator.projectors.functions(SINGLE), operator.couplings
        projectors, kept = self.basis.parts(block)
        part, row = np.divmod(kept, len(block))
        places, same_part = (row[:, None], row), (part[:, None] == part).astype(np.float32)
        augmented = self._complex.augmented
        charges = augmented.charges[0][places].astype(np.float32) * same_part if operator is augmented else None
        return projectors, coupling[places].astype(np.float32) * same_part, charges

    def apply(self, x: Vectors, hx: Vectors, sx: Vectors) -> None:
        self._apply_local(x, hx)
        self._apply_separable(x, hx, sx)

    @timed("local potential")
    def _apply_local(self, x: Vectors, hx: Vectors) -> None:
        if self._matrix is not None:
            kernels.combine(self._matrix, as_real(x.coefficients).T.copy(), as_real(hx.coefficients), False)
            return
        # The matrix is real, so two vectors go through the transforms as one.
        rows, results, half = self.basis.components(x), self.basis.components(hx), len(x) // 2
        pairs = rows[half:].astype(SINGLE)
        pairs.imag[:half] = rows[:half]
        orbitals = self.basis.orbitals(pairs)
        applied = orbitals.empty_like()
        self._complex.local.apply(self._complex.spin, orbitals, applied, self._complex.diagonal)
        centred = self.basis.centred(applied)
        results[half:], results[:half] = centred.real, centred.imag[:half]
        as_real(hx.coefficients)[:, self.basis.size :] = 0

    @timed("projectors")
    def _apply_separable(self, x: Vectors, hx: Vectors | None, sx: Vectors) -> None:
        if self.has_overlap:
            sx[:] = x
        for projectors, coupling, charges in self._separable:
            projections = projectors.inner(x)
            if hx is not None:
                projectors.combine(coupling @ projections, hx, add=True)
            if charges is not None:
                projectors.combine(charges @ projections, sx, add=True)

    def overlap(self, x: Vectors) -> Vectors:
        if not self.has_overlap:
            return x
        result = x.empty_like()
        self._apply_separable(x, None, result)
        return result

    def preconditioner(self, x: Vectors) -> Preconditioner:
        return preconditioner_near(x, self.basis.padded(self._kinetic))

    def random(self, numbers: range, precision: DTypeLike) -> Vectors:
        return self.basis.vectors(self._complex.random(numbers, precision).coefficients.real).normalized()


def _is_one_block(action: Action) -> bool:
    return isinstance(action, Separable) and len(action.couplings) <= 1 and all(map(np.isrealobj, action.couplings))


def lowest_states(
    hamiltonian: BlochHamiltonian,
    guess: Orbitals,
    tolerances: Array,
    centre: Array | None,
    interrupted: Callable[[], bool] = lambda: False,
) -> Eigenpairs[Orbitals]:
    """In real arithmetic if there is a `centre` of inversion, and each further operator is one block of projectors."""
    if (
        centre is None
        or guess.basis.real
        or guess.precision != SINGLE
        or not all(map(_is_one_block, hamiltonian.actions))
    ):
        return lowest_eigenpairs(hamiltonian, guess, tolerances, interrupted)
    real = RealHamiltonian(hamiltonian, centre)
    start = real.basis.closest(guess)
    del guess
    vectors, levels, errors = lowest_eigenpairs(real, start, tolerances, interrupted)
    return Eigenpairs(real.basis.orbitals(real.basis.components(vectors)), levels, errors)
