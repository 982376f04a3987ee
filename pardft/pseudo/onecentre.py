"""PAW's one-centre energy: Hartree and exchange-correlation of an atom's true density, less those of its smooth one.

Kresse and Joubert, Phys. Rev. B 59, 1758 (1999). Kinetic energy and the ion's potential are linear in the density
matrix, and are part of the file's D. As in pw.x, the core's own exchange and correlation are counted.
"""

import numpy as np

from pardft.arrays import Array
from pardft.atom.mesh import Mesh
from pardft.maths.harmonics import solid_harmonics, sphere_quadrature
from pardft.maths.radial import interpolation_matrices
from pardft.pseudo.augmentation import Multipoles, projector_labels
from pardft.xc.functional import Functional
from pardft.xc.pointwise import at_points

_RADIAL_POINTS = 80  # with which differences of the energy are within 1e-6 Ha of those on the file's mesh
_GRADING = 2.5  # the power with which they crowd towards the nucleus
_DEGREES = (1, 9, 15, 19)  # of the angular quadrature, by the highest l of the partial waves
_ANGLE = 1e-5  # of the central differences of the harmonics


def reference_matrix(multipoles: Multipoles) -> Array:
    """ρ_ij of the free, spherical atom."""
    waves, (numbers, _) = multipoles.pseudo.partial_waves, projector_labels(multipoles.pseudo)
    if waves is None:
        return np.zeros((multipoles.size, multipoles.size))
    return np.diag(np.maximum(waves.occupations, 0)[numbers] / np.bincount(numbers)[numbers])


def radial_charges(multipoles: Multipoles, small_share: float = 1.0) -> Array:
    """r² n (2, rows, mesh) of the true waves, and of the smooth ones with their augmentation.

    Any small components of the true waves count with that share.
    """
    waves, charges = multipoles.pseudo.partial_waves, multipoles.charges
    assert waves is not None
    padded = np.pad(charges, [(0, 0)] * 3 + [(0, waves.smooth.shape[1] - charges.shape[3])])
    true, smooth = waves.all_electron[:, None] * waves.all_electron, waves.smooth[:, None] * waves.smooth
    if waves.small is not None:
        true = true + small_share * waves.small[:, None] * waves.small
    return np.array([multipoles.by_row(true + 0 * padded), multipoles.by_row(smooth + padded)])


def hidden_energies(multipoles: Multipoles) -> Array:
    """For each ρ_ij (i, j), the Hartree energy of the charge that it adds to the true density but not to the smooth."""
    pseudo, waves = multipoles.pseudo, multipoles.pseudo.partial_waves
    if waves is None:
        return np.zeros((multipoles.size, multipoles.size))
    inside = slice(int(pseudo.r[0] == 0), waves.sphere)
    mesh, orders = Mesh(pseudo.r[inside], pseudo.dr[inside]), np.sqrt(multipoles.harmonics).astype(int)
    first_m = multipoles.harmonics == orders**2
    hidden = np.subtract(*radial_charges(multipoles)[:, first_m, inside])
    energies = [
        mesh.integrate(row * mesh.coulomb(row, L)) / (2 * L + 1) for row, L in zip(hidden, orders[first_m], strict=True)
    ]
    by_row = 2 * np.pi * np.repeat(energies, 2 * orders[first_m] + 1)
    return (by_row @ multipoles.couplings**2).reshape(multipoles.size, multipoles.size)


def missing_density(multipoles: Multipoles, matrix: Array, vectors: Array) -> Array:
    """An atom's true density with its core, less its smooth one, at vectors (3, n) from it. `matrix` is its ρ_ij."""
    pseudo, waves = multipoles.pseudo, multipoles.pseudo.partial_waves
    assert waves is not None
    inside, lengths = slice(int(pseudo.r[0] == 0), waves.sphere), np.linalg.norm(vectors, axis=0)
    true, smooth = radial_charges(multipoles)[..., inside] / pseudo.r[inside] ** 2
    harmonics = solid_harmonics(2 * multipoles.l_max, vectors / np.maximum(lengths, 1e-12))
    radial = np.equal.outer(np.arange(len(harmonics)), multipoles.harmonics) * multipoles.of(matrix) @ (true - smooth)
    valence = sum(y * np.interp(lengths, pseudo.r[inside], f, right=0) for y, f in zip(harmonics, radial, strict=True))
    return valence + np.interp(lengths, pseudo.r[inside.start :], waves.core_density[inside.start :], right=0)


class OneCentre:
    """Both densities are held side by side along one radial axis, on which the smooth one has negative weights."""

    def __init__(self, multipoles: Multipoles, functional: Functional) -> None:
        pseudo, waves = multipoles.pseudo, multipoles.pseudo.partial_waves
        assert waves is not None
        self.multipoles, self.functional = multipoles, functional
        first = int(pseudo.r[0] == 0)
        mesh, sphere = Mesh(pseudo.r[first:], pseudo.dr[first:]), waves.sphere - first
        charges = radial_charges(multipoles)[..., first:]
        smooth_core = 0 * pseudo.r if pseudo.core_density is None else pseudo.core_density
        cores = np.array([waves.core_density, smooth_core])[:, first:]
        self._hartree = self._hartree_matrix(Mesh(mesh.r[:sphere], mesh.dr[:sphere]), charges[..., :sphere])

        t, weights = np.polynomial.legendre.leggauss(_RADIAL_POINTS)
        t, inner, width = (t + 1) / 2, mesh.r[0], mesh.r[sphere - 1] - mesh.r[0]
        r, dr = inner + width * t**_GRADING, width * _GRADING * t ** (_GRADING - 1) * weights / 2
        values, slopes = interpolation_matrices(mesh.r[:sphere], mesh.dr[:sphere], r)

        def on_the_points(charges: Array) -> Array:
            """The value, the radial slope, and the value over r, which the angular derivatives multiply."""
            densities = charges[..., :sphere] / mesh.r[:sphere] ** 2
            return np.array([np.hstack(densities @ matrix) for matrix in (values, slopes, values / r)])

        self._radial = self._magnetic = on_the_points(charges)
        if waves.small is not None:  # whose spin is mirrored about r, which leaves a third of it on average
            self._magnetic = on_the_points(radial_charges(multipoles, 1 / 3)[..., first:])
        self._core = np.array([np.hstack(cores[:, :sphere] @ matrix) for matrix in (values, slopes)])
        self._angular, solid_angles = self._angular_functions()
        self.directions = len(solid_angles)
        self._weights = np.outer(solid_angles, np.concatenate([r * r * dr, -r * r * dr]))
        self._to_harmonics = np.equal.outer(np.arange(self._angular.shape[2]), multipoles.harmonics).astype(float)

        # What these points miss near the nucleus, and the cores beyond the sphere, do not depend on the valence.
        reference = multipoles.of(reference_matrix(multipoles))
        spherical = (reference * (multipoles.harmonics == 0)) @ charges / (np.sqrt(4 * np.pi) * mesh.r**2)
        within = self._on_the_mesh(mesh, spherical + cores)[:sphere].sum()
        beyond = self._on_the_mesh(mesh, cores)[sphere:].sum()
        self._constant = within + beyond - self._exchange_correlation(reference[None])[0]

    def _hartree_matrix(self, mesh: Mesh, charges: Array) -> Array:
        """The energy is ½ c·matrix·c. Both charges have the same multipoles, so nothing outside the sphere counts."""
        harmonics = self.multipoles.harmonics
        orders, matrix = np.sqrt(harmonics).astype(int), np.zeros((len(harmonics),) * 2)
        for order in self.multipoles.pairs:
            first_m = np.flatnonzero(harmonics == order**2)
            true, smooth = (
                (rows * mesh.dr) @ np.transpose([mesh.coulomb(row, order) for row in rows])
                for rows in charges[:, first_m]
            )
            block = 2 * np.pi / (2 * order + 1) * (true - smooth + (true - smooth).T)
            matrix[np.ix_(orders == order, orders == order)] = np.kron(block, np.eye(2 * order + 1))
        return matrix

    def _angular_functions(self) -> tuple[Array, Array]:
        """Y_LM and its derivatives along two directions on the sphere (3, directions, LM), and the solid angles."""
        order = 2 * self.multipoles.l_max
        directions, weights = sphere_quadrature(_DEGREES[self.multipoles.l_max])
        east = np.cross([0, 0, 1], directions, axis=0)
        east /= np.linalg.norm(east, axis=0)
        functions = [solid_harmonics(order, directions)]
        for step in _ANGLE * east, _ANGLE * np.cross(directions, east, axis=0):
            rise = solid_harmonics(order, directions + step) - solid_harmonics(order, directions - step)
            functions.append(rise / (2 * _ANGLE))
        return np.swapaxes(functions, 1, 2), weights

    def _on_the_mesh(self, mesh: Mesh, densities: Array) -> Array:
        """Each point's share of E_xc of the first spherical density less that of the second.

        The slopes are from three points, as in pw.x. That errs by up to 0.1 eV in a heavy core, but only in a constant,
        and so the total energies are those that pw.x prints.
        """
        squares = [[np.gradient(n, mesh.r) ** 2] if self.functional.uses_gradient else [] for n in densities]
        true, smooth = (
            self.functional.evaluate_signed(np.array([n, *s]))[0] for n, s in zip(densities, squares, strict=True)
        )
        return 4 * np.pi * mesh.r**2 * mesh.dr * (true - smooth)

    def _exchange_correlation(self, coefficients: Array, directions: slice = slice(None)) -> tuple[float, Array]:
        """For coefficients (components, rows): the energy along these directions, and its derivatives by them."""
        angular, weights = self._angular[:, directions], self._weights[directions].ravel()
        # The value and the three parts of the gradient, each as the product of an angular and a radial factor.
        factors = [(0, 0), (0, 1), (1, 2), (2, 2)][: 4 if self.functional.uses_gradient else 1]
        radial = [self._radial, *[self._magnetic] * (len(coefficients) - 1)]
        fields = np.empty((len(coefficients), len(factors), angular.shape[1], self._core.shape[1]))
        for component, row in enumerate(coefficients):
            by_harmonics = (row * self._to_harmonics) @ radial[component]
            for target, (a, r) in zip(fields[component], factors, strict=True):
                np.matmul(angular[a], by_harmonics[r], out=target)
        fields[0, :2] += self._core[: len(factors), None]
        energy, slopes = at_points(self.functional, fields.reshape(*fields.shape[:2], -1))
        slopes, result = (slopes * weights).reshape(fields.shape), np.zeros_like(coefficients)
        for component, number in np.ndindex(fields.shape[:2]):
            a, r = factors[number]
            by_rows = (angular[a].T @ slopes[component, number])[self.multipoles.harmonics]
            result[component] += np.vecdot(by_rows, radial[component][r])
        return float(energy @ weights), result

    def __call__(self, matrices: Array, part: int = 0, parts: int = 1) -> tuple[float, Array]:
        """For the density matrix (components, i, j), with those of a field: the energy, and its derivatives by them.

        With `parts`, the results of all of them add up to that.
        """
        coefficients = self.multipoles.of(matrices)
        total = coefficients[0]
        hartree = self._hartree @ total / parts
        energy, derivatives = self._exchange_correlation(coefficients, slice(part, None, parts))
        derivatives[0] += hartree
        return energy + self._constant / parts + total @ hartree / 2, self.multipoles.as_matrices(derivatives)

    def spherical(self, matrix: Array) -> tuple[float, Array]:
        """The same for an unpolarised, spherical atom, whose matrices (projectors, projectors) are summed over m."""
        numbers, harmonics = projector_labels(self.multipoles.pseudo)
        shares = np.equal.outer(harmonics, harmonics) / np.bincount(numbers)[numbers]
        energy, (slopes,) = self((matrix[np.ix_(numbers, numbers)] * shares)[None])
        members = np.equal.outer(np.arange(len(matrix)), numbers)
        return energy, members @ (slopes * shares) @ members.T
