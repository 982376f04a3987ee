"""Orbitals to real space and back, across the band and g axes of the process grid."""

from collections.abc import Iterator

import numpy as np

from pardft.arrays import Array, even_bounds, share
from pardft.fields.grid import Grid
from pardft.fields.sphere import Sphere
from pardft.kernels import empty_buffer, kernels
from pardft.kernels.geometry import Geometry
from pardft.timing import timed


class Transform:
    """The sphere's columns are dealt along g, and the vectors of each such share along band.

    To be transformed, blocks of bands are exchanged along band, so that a rank has whole columns of fewer bands.
    These go through the kernels a few at a time, with one all-to-all along g between columns and planes.
    """

    def __init__(self, grid: Grid, sphere: Sphere, real: bool) -> None:
        self.band, self.g = grid.ranks.band, grid.ranks.g
        bounds = sphere.deal(np.ones(self.g.size))
        columns = share(bounds, self.g.rank)
        self.whole_columns = share(sphere.start[bounds], self.g.rank)
        first = self.whole_columns.start
        self._band_bounds = even_bounds(self.whole_columns.stop - first, self.band.size)
        self.local = share(first + self._band_bounds, self.band.rank)

        planes = int(grid.slab_planes[self.g.rank])
        x, y = sphere.x, sphere.y
        if real:
            x, y = (np.column_stack([index, -index]).ravel()[1:] for index in (x, y))
            bounds = np.maximum(2 * bounds - 1, 0)
        widths = np.diff(bounds)
        self.geometry = Geometry.of(
            grid.shape, planes, x, y, bounds,
            real=real,
            holds_origin=real and columns.start == 0 < columns.stop,
            start=sphere.start[columns.start : columns.stop + 1] - first,
            first_z=sphere.first_z[columns],
        )  # fmt: skip
        self._column_counts = grid.slab_planes * widths[self.g.rank]
        self._plane_counts = planes * widths

    def _shares(self, bands: int, in_pairs: bool = False) -> Array:
        """The bounds of each rank's bands. The components of a spinor stay together."""
        return (1 + in_pairs) * even_bounds(bands // (1 + in_pairs), self.band.size)

    def _my_bands(self, coefficients: Array, in_pairs: bool = False) -> tuple[Array, slice]:
        """Whole columns of this rank's share of the bands, and which those are."""
        if self.band.size == 1:
            return coefficients, slice(None)
        bounds, sizes = self._shares(len(coefficients), in_pairs), np.diff(self._band_bounds)
        count = np.diff(bounds)[self.band.rank]
        received = self.band.exchange(coefficients.ravel(), np.diff(bounds) * coefficients.shape[1], count * sizes)
        pieces = np.split(received, count * self._band_bounds[1:-1])
        whole = np.hstack([piece.reshape(count, size) for piece, size in zip(pieces, sizes, strict=True)])
        return whole, share(bounds, self.band.rank)

    def _all_bands(self, mine: Array, out: Array, in_pairs: bool = False) -> None:
        """The reverse of `_my_bands`."""
        outgoing = np.concatenate([piece.ravel() for piece in np.hsplit(mine, self._band_bounds[1:-1])])
        incoming = np.diff(self._shares(len(out), in_pairs)) * out.shape[1]
        self.band.exchange(outgoing, len(mine) * np.diff(self._band_bounds), incoming, out.reshape(-1))

    def _buffers(self, lanes: int, dtype: np.dtype) -> tuple[Array, Array]:
        """For this rank's columns, and for its planes."""
        columns = empty_buffer(self.geometry.nz * self.geometry.local_width, lanes, dtype)
        if self.g.size == 1:
            return columns, columns
        return columns, empty_buffer(self.geometry.planes * self.geometry.all_columns, lanes, dtype)

    def _on_planes(self, coefficients: Array) -> Iterator[tuple[slice, Array, Array]]:
        """For each batch of bands: which, the buffer of this rank's columns, and the filled buffer of its planes."""
        per_lane, dtype = 1 + self.geometry.real, coefficients.dtype
        first, columns, planes = 0, np.empty((0, 0)), np.empty((0, 0))
        while first < len(coefficients):
            lanes = kernels.lanes(-(-(len(coefficients) - first) // per_lane), dtype)
            if lanes != columns.shape[1]:
                columns, planes = self._buffers(lanes, dtype)
            batch = slice(first, first + lanes * per_lane)
            kernels.to_columns(self.geometry, coefficients[batch], columns)
            yield batch, columns, self.g.exchange(columns, self._column_counts, self._plane_counts, planes)
            first = batch.stop

    @timed("orbital FFTs")
    def apply(self, diagonal: Array, potential: Array, coefficients: Array, out: Array) -> None:
        """out = (diagonal in G + potential in r) ψ.

        `diagonal` covers `whole_columns`. `potential` is on this rank's slab, divided by the number of grid points.
        If it has four components, neighbouring rows are those of a spinor.
        """
        mine, _ = self._my_bands(coefficients, in_pairs := potential.ndim == 4)
        result = out if self.band.size == 1 else np.empty_like(mine)
        for batch, columns, planes in self._on_planes(mine):
            kernels.multiply_planes(self.geometry, planes, potential)
            self.g.exchange(planes, self._plane_counts, self._column_counts, columns)
            kernels.from_columns(self.geometry, columns, diagonal, mine[batch], result[batch])
        if self.band.size > 1:
            self._all_bands(result, out, in_pairs)

    @timed("orbital FFTs")
    def add_density(self, coefficients: Array, weights: Array, slabs: Array, crossed: bool = False) -> None:
        """Add Σ weight |Σ c exp(iG·r)|² over this rank's bands to its slab, for each set of weights (sets, bands).

        If `crossed`, the last two sets take the products of neighbouring rows, as the kernel says.
        """
        mine, bands = self._my_bands(coefficients, crossed)
        for batch, _, planes in self._on_planes(mine):
            kernels.add_density(self.geometry, planes, weights[:, bands][:, batch], slabs, crossed)

    def _batches_on_points(self, coefficients: Array) -> Iterator[tuple[slice, Array]]:
        geometry = self.geometry
        for batch, _, planes in self._on_planes(coefficients):
            points = empty_buffer(geometry.planes * geometry.ny * geometry.nx, planes.shape[1], planes.dtype)
            kernels.to_points(geometry, planes, None, points)
            yield batch, points

    @timed("orbital FFTs")
    def to_points(self, coefficients: Array) -> list[Array]:
        """Σ c exp(iG·r) of this rank's bands on its slab, as the kernels' buffers (points, lanes)."""
        return [points for _, points in self._batches_on_points(self._my_bands(coefficients)[0])]

    @timed("orbital FFTs")
    def from_points(self, batches: list[Array], factor: Array | None, out: Array) -> None:
        """The reverse of `to_points` times the number of grid points, after a product with a factor on the slab."""
        count = np.diff(self._shares(len(out)))[self.band.rank]
        size = self.whole_columns.stop - self.whole_columns.start
        result, first = np.zeros((count, size), out.dtype), 0
        nothing = np.zeros(size, out.real.dtype)
        for points in batches:
            columns, planes = self._buffers(points.shape[1], out.dtype)
            kernels.from_points(self.geometry, points, factor, planes)
            self.g.exchange(planes, self._plane_counts, self._column_counts, columns)
            batch = slice(first, first + points.shape[1] * (1 + self.geometry.real))
            kernels.from_columns(self.geometry, columns, nothing, result[batch], result[batch])
            first = batch.stop
        if self.band.size > 1:
            self._all_bands(result, out)
        else:
            out[:] = result

    @timed("orbital FFTs")
    def on_slab(self, coefficients: Array) -> Array:
        """Σ c exp(iG·r) of a few bands as a plain array (bands, points), on every rank that has this slab."""
        whole = np.ascontiguousarray(self.band.concatenate(coefficients.T, np.diff(self._band_bounds)).T)
        parts = []
        for batch, points in self._batches_on_points(whole):
            values = kernels.split_lanes(points)
            values = np.vstack([values.real, values.imag]) if self.geometry.real else values
            parts.append(values[: len(whole[batch])].astype(whole.dtype, copy=False))
        return parts[0] if len(parts) == 1 else np.vstack(parts)
