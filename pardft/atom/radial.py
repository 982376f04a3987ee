"""The radial Schrödinger, scalar-relativistic and Dirac equations on a logarithmic mesh.

With x = ln r and M = 1 + (ε - V) / 2c², all three are one linear system for P = r R and its partner q:

    dP/dx = a P + r M q,    dq/dx = (L / rM + 2r (V - ε)) P - a q.

Dirac's has a = -κ and L = 0, and q / 2c is the small component. Koelling and Harmon's, J. Phys. C 10, 3107 (1977),
has a = 1 and L = l(l + 1); with c = ∞ that is Schrödinger's.
The zeroth-order regular approximation (ZORA) of van Lenthe, Baerends and Snijders, J. Chem. Phys. 99, 4597 (1993), is
the scalar one with ε = 0 in M and no small component. Steps are fourth-order Magnus exponentials.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtbtrs

from pardft.arrays import Array
from pardft.atom.mesh import Mesh
from pardft.errors import PardftError
from pardft.units import LIGHT_SPEED

_DECAY = 32.0  # a bound state is followed until it has fallen by exp(-32)


class Wave(NamedTuple):
    energy: float
    large: Array  # P, which is zero beyond where it was followed
    small: Array  # (2, mesh): its squares add to P² in the density

    def product(self, other: "Wave") -> Array:
        """What integrates to the overlap; with itself, 4π r² times the density."""
        return self.large * other.large + (self.small * other.small).sum(axis=0)


class RadialEquation:
    def __init__(
        self, mesh: Mesh, potential: Array, l: int, relativistic: bool = False, kappa: int = 0, zora: bool = False
    ) -> None:
        """A `kappa` that is not 0 makes it Dirac's equation."""
        self.zora = zora
        self.mesh, self.potential, self.l = mesh, potential, l
        self.step = float(mesh.dr[0] / mesh.r[0])
        self.inverse_c = 1 / LIGHT_SPEED if relativistic or kappa else 0.0
        self.a, self.barrier = (-kappa, 0) if kappa else (1, l * (l + 1))
        # At the points and, interleaved, half-way between them.
        self._r = np.repeat(mesh.r, 2)[:-1] * np.resize([1, np.exp(self.step / 2)], 2 * len(mesh.r) - 1)
        rv = mesh.r * potential
        self._rv = np.repeat(rv, 2)[:-1]
        self._rv[1::2] = np.convolve(np.pad(rv, 2, "edge"), np.array([3, -25, 150, 150, -25, 3]) / 256, "valid")

    def _steps(self, energy: float, end: int) -> tuple[Array, Array, Array]:
        """The matrices (4, end - 1) that carry (P, q) to the next point, and the system's off-diagonal elements."""
        r, h, a = self._r[: 2 * end - 1], self.step, self.a
        kinetic = r * energy - self._rv[: 2 * end - 1]
        b = r + (kinetic - r * energy * self.zora) * (self.inverse_c**2 / 2)
        c = self.barrier / b - 2 * kinetic
        b0, b1, c0, c1 = b[:-2:2], b[2::2], c[:-2:2], c[2::2]
        diagonal = h * a + h * h / 12 * (b1 * c0 - b0 * c1)
        upper = h / 6 * (b0 * (1 + h * a) + 4 * b[1::2] + b1 * (1 - h * a))
        lower = h / 6 * (c0 * (1 - h * a) + 4 * c[1::2] + c1 * (1 + h * a))
        s2 = diagonal * diagonal + upper * lower
        cosh = 1 + s2 * (1 / 2 + s2 * (1 / 24 + s2 * (1 / 720 + s2 / 40320)))
        sinhc = 1 + s2 * (1 / 6 + s2 * (1 / 120 + s2 / 5040))
        diagonal *= sinhc
        return np.array([cosh + diagonal, sinhc * upper, sinhc * lower, cosh - diagonal]), b[::2], c[::2]

    def _regular_start(self, b: Array, c: Array) -> tuple[float, float]:
        power = np.sqrt(self.a**2 + b[0] * c[0])
        return 1.0, c[0] / (power + self.a) if self.a > 0 else (power - self.a) / b[0]

    def _wave(self, energy: float, solution: Array, b: Array) -> Wave:
        padded = np.zeros((3, len(self.mesh.r)))
        padded[:2, : len(b)] = solution
        padded[2, : len(b)] = np.sqrt(self.barrier) * solution[0] / b
        return Wave(energy, padded[0], padded[1:] * (0.0 if self.zora else self.inverse_c / 2))

    def outward(self, energy: float, radius: float) -> Wave:
        """The regular solution at any energy, as far as `radius`, with 1 as its largest value."""
        steps, b, c = self._steps(energy, min(int(np.searchsorted(self.mesh.r, radius)) + 1, len(self.mesh.r)))
        solution = _propagate(steps, self._regular_start(b, c))
        return self._wave(energy, solution / np.abs(solution[0]).max(), b)

    def phase(self, energy: float, index: int) -> float:
        """The angle arctan(P / P') at a mesh point, which grows by π for each node inside."""
        steps, b, c = self._steps(energy, index + 1)
        large, partner = _propagate(steps, self._regular_start(b, c))
        slope = (self.a * large[-1] + b[-1] * partner[-1]) / self.mesh.r[index]
        return float(np.pi * count_nodes(large) + np.arctan2(large[-1], slope) % np.pi)

    def bound_state(self, nodes: int, guess: float) -> Wave:
        """Normalised, and positive near the origin. A state that is not bound is held by a wall at the mesh's end."""
        r = self.mesh.r
        effective = self.potential + self.l * (self.l + 1) / (2 * r**2)
        low, high, energy = -((self._rv.min() / (nodes + self.l + 1)) ** 2) - 50, 10.0, guess
        for _ in range(200):
            allowed = np.flatnonzero(effective[:-20] < energy)
            match = max(int(allowed[-1]), 20) if len(allowed) else 0
            if match:
                decay = np.cumsum(np.sqrt(2 * np.maximum(effective[match:] - energy, 0)) * self.mesh.dr[match:])
                end = min(match + int(np.searchsorted(decay, _DECAY)) + 2, len(r))
                steps, b, c = self._steps(energy, end)
                inner = _propagate(steps[:, :match], self._regular_start(b, c))
                outer = _propagate(steps[[3, 1, 2, 0], : match - 1 : -1] * [[1], [-1], [-1], [1]], (0.0, -1.0))[:, ::-1]
                outer *= inner[0, -1] / outer[0, 0]
                solution = np.hstack([inner[:, :-1], outer]) / np.abs(inner[0]).max()
            extra = count_nodes(solution[0, :-1]) - nodes if match else -1
            if extra == 0:
                wave = self._wave(energy, solution, b)
                norm = self.mesh.integrate(wave.product(wave))
                # The kink at the matching point gives Newton's step.
                kink = (inner[1, -1] - outer[1, 0]) / np.abs(inner[0]).max()
                change = solution[0, match] * kink / (2 * norm)
                if min(abs(change), high - low) < 1e-12 * max(1, abs(energy)):
                    return Wave(energy + change, wave.large / np.sqrt(norm), wave.small / np.sqrt(norm))
            else:
                change = -np.sign(extra) * (0.3 * abs(energy) + 0.01)
            low, high = (energy, high) if change > 0 else (low, energy)
            energy = energy + change if low < energy + change < high else (low + high) / 2
        raise PardftError(f"no state with l = {self.l} and {nodes} nodes was found in the atom's potential")


def count_nodes(values: Array) -> int:
    return int(np.count_nonzero(np.diff(np.signbit(values[values != 0]))))


def _propagate(steps: Array, start: tuple[float, float]) -> Array:
    """y[i + 1] = steps[i] y[i] as (2, points). It is a triangular band system, which spares a loop in Python."""
    band, right = np.zeros((steps.shape[1] + 1, 2, 4)), np.zeros((2 * steps.shape[1] + 2, 1))
    band[:-1, 0, 2], band[:-1, 1, 1], band[:-1, 0, 3], band[:-1, 1, 2] = -steps
    right[:2, 0] = start
    return dtbtrs(band.reshape(-1, 4).T, right, uplo="L", diag="U")[0].reshape(-1, 2).T
