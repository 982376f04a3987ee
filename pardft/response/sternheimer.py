"""The first-order change of the orbitals of one k-point, which lies at k + q.

With the occupation f taken into it, δφ_n = Σ_m c_nm ψ_m ⟨ψ_m|δV|ψ_n⟩ + x_n. The sum is over the known orbitals at k +
q, and x, orthogonal to them, solves (H - ε_n) x_n = -f_n Q δV ψ_n. The density changes by 2 Σ ψ* δφ. For metals c_nm =
θ_nm (f_n - f_m) / (ε_n - ε_m), as in de Gironcoli, Phys. Rev. B 51, 6773 (1995), with the θ = f_n² / (f_n² + f_m²) of
Cancès et al., Lett. Math. Phys. 113, 21 (2023).
"""

import numpy as np

from pardft.arrays import Array
from pardft.errors import NotConverged
from pardft.kernels import kernels
from pardft.planewave.orbitals import SINGLE, Orbitals
from pardft.response.ground import Ground, Levels
from pardft.timing import timed

_MOST_STEPS = 400
_MOST_REDUCTION = 1e-10  # of the error in one go, for single precision
_DEGENERATE = 1e-5


class Sternheimer:
    """Blocks have the bands of one perturbation after those of another. All is in single precision.

    The equation is linear, so only increments of δV are applied, and their rounding errors shrink with them.
    """

    def __init__(self, ground: Ground, spin: int, weight: float, at_k: Levels, at_kq: Levels) -> None:
        """`weight` is that of the k-point, times the electrons of a full band."""
        count = ground.responding(spin, at_k[1])
        self.spin, self.weight, self.orbitals, self.levels = (
            spin,
            weight,
            at_k[0][:count].astype(SINGLE),
            at_k[1][:count],
        )
        self.known, self.basis = at_kq[0].astype(SINGLE), at_kq[0].basis
        self.hamiltonian = ground.spectrum.hamiltonian.at(self.basis, spin)
        self.fractions, others = ground.fractions(spin, self.levels), ground.fractions(spin, at_kq[1])[:, None]
        self.slopes, gaps = ground.slopes(spin, self.levels), self.levels - at_kq[1][:, None]
        close = np.abs(gaps) < _DEGENERATE
        ratios = np.where(close, self.slopes, (self.fractions - others) / np.where(close, 1, gaps))
        self.factors = ratios * self.fractions**2 / (self.fractions**2 + others**2 + 1e-300)
        self._band_kinetic = np.maximum(self.orbitals.expectation(self.orbitals.basis.kinetic), 0.3)

    def reset(self, perturbations: int) -> None:
        self.count = perturbations
        shape = perturbations * len(self.orbitals), len(self.basis)
        self.changes, self._residuals = (Orbitals(self.basis, np.zeros(shape, SINGLE)) for _ in range(2))

    def _for_all(self, values: Array) -> Array:
        return np.tile(values, self.count)

    def _project(self, block: Orbitals) -> Array:
        """Apply Q in place, and return what was taken out."""
        overlap = self.known.overlap(block)
        self.known.combine(-overlap, block, add=True)
        return overlap

    def perturb(self, applied: Orbitals) -> None:
        """Add a part δV ψ of the perturbations. The block is overwritten."""
        self.known.combine(self._project(applied) * self._for_all(self.factors), self.changes, add=True)
        self._residuals.add(applied, -self._for_all(self.fractions))

    def shift_fermi_level(self, shifts: Array) -> None:
        """At q = 0, by some amount for each perturbation."""
        self.changes.add(
            Orbitals(
                self.basis,
                np.concatenate(
                    [self.orbitals.times(-shift / 2 * self.slopes[:, None]).coefficients for shift in shifts]
                ),
            )
        )

    @timed("sternheimer, other")
    def solve(self, tolerance: float, reduction: float = _MOST_REDUCTION) -> None:
        """By preconditioned conjugate gradients, until each band's error in the energy is below the tolerance.

        Where the errors start out far higher, it is enough to lower them by the factor `reduction`.
        """
        basis, kinetic = self.basis, np.repeat(self.basis.kinetic, 2).astype(np.float32)
        active, levels, scales = (
            np.arange(len(self.changes)),
            self._for_all(self.levels),
            self._for_all(self._band_kinetic),
        )
        changes, residuals, directions, previous = self.changes, self._residuals, None, np.zeros(0)
        self._project(residuals)  # rounding errors of earlier, larger residuals
        for _ in range(_MOST_STEPS):
            steps = Orbitals(basis, residuals.coefficients.copy())
            errors = basis.comm.sum(kernels.precondition(steps.coefficients, kinetic, scales[active]))
            if directions is None:
                tolerance = max(tolerance, reduction * errors.max())
            else:
                steps.add(directions, errors / previous)
            if not (left := errors > tolerance).all():
                self.changes.coefficients[active], self._residuals.coefficients[active] = (
                    changes.coefficients,
                    residuals.coefficients,
                )
                if not left.any():
                    return
                active, errors = active[left], errors[left]
                changes, residuals, steps = changes[left], residuals[left], steps[left]
            self._project(directions := steps)
            applied = Orbitals.empty(basis, len(active), SINGLE)
            self.hamiltonian(directions, applied)
            applied.add(directions, -levels[active])
            self._project(applied)
            curvatures, previous = directions.products(applied), errors
            if not curvatures.min() > 0:
                break
            changes.add(directions, errors / curvatures)
            residuals.add(applied, -errors / curvatures)
        raise NotConverged(
            f"the Sternheimer equation has no solution at the k-point {basis.k.round(4).tolist()}: an empty level "
            "is at "
            "or below a filled one. Use smearing, and a k-grid on which the metal shows"
        )

    def times_potentials(self, points: list[Array], slabs: Array) -> Orbitals:
        """δV ψ, from the orbitals in real space and each perturbation's potential on the slab."""
        applied = Orbitals.empty(self.basis, len(self.changes), SINGLE)
        for slab, rows in zip(slabs, np.split(applied.coefficients, self.count), strict=True):
            self.basis.transform.from_points(points, slab, rows)
        return applied

    @timed("orbital FFTs")
    def add_densities(self, points: list[Array], slabs: Array) -> None:
        """Add the change of the density to each perturbation's slab."""
        scale = np.float32(2 * self.weight / self.basis.structure.volume)
        for slab, rows in zip(slabs, np.split(self.changes.coefficients, self.count), strict=True):
            for orbitals, changes in zip(points, self.basis.transform.to_points(rows * scale), strict=True):
                kernels.add_products(orbitals, changes, slab)
