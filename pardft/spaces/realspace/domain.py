"""A mesh divided among the ranks of a pool: their slabs, the halos of those, and the transform to waves."""

from math import prod

import numpy as np

from pardft.arrays import Array, even_bounds, share
from pardft.crystal.structure import Structure
from pardft.kernels import kernels
from pardft.kernels.stencil import Slab
from pardft.parallel.comm import Comm
from pardft.spaces.realspace.mesh import Mesh, laplacian_directions
from pardft.timing import timed


class Domain:
    """A rank has values (bands, its planes, ny, nx); of their waves, it has (bands, nz, its rows, nx or nx / 2 + 1).

    Every function of values or waves is collective.
    """

    def __init__(self, mesh: Mesh, structure: Structure, comm: Comm) -> None:
        self.mesh, self.comm, self.periodic = mesh, comm, structure.periodic
        nx, ny, nz = mesh.shape
        self._plane_bounds, self._row_bounds = even_bounds(nz, comm.size), even_bounds(ny, comm.size)
        self.planes, self.rows = share(self._plane_bounds, comm.rank), share(self._row_bounds, comm.rank)
        self.shape = self.planes.stop - self.planes.start, ny, nx
        self.directions = laplacian_directions(mesh.steps(structure))
        self.offsets = (self.directions[:, None] * np.arange(1, mesh.order // 2 + 1)[:, None]).reshape(-1, 3)
        self._plans: dict[bytes, tuple[Slab, Array, Array, Array]] = {}

    def _around(self, rank: int, reach: int) -> Array:
        """The planes of a rank's slab with its margins; -1 beyond a wall."""
        own, nz = share(self._plane_bounds, rank), self.mesh.shape[2]
        planes = np.arange(own.start - reach, own.stop + reach)
        return np.where(((planes >= 0) & (planes < nz) | self.periodic[2]) & (own.stop > own.start), planes % nz, -1)

    def _halo_of(self, rank: int, reach: int) -> Array:
        planes, own = np.unique(self._around(rank, reach)), share(self._plane_bounds, rank)
        return planes[(planes >= 0) & (planes < own.start) | (planes >= own.stop)]

    def _plan(self, reach: Array) -> tuple[Slab, Array, Array, Array]:
        """The slab for the kernel, the planes to send, and how many go to and come from each rank."""
        if reach.tobytes() not in self._plans:
            own, halos = self.planes, [self._halo_of(rank, reach[0]) for rank in range(self.comm.size)]
            sent = [planes[(planes >= own.start) & (planes < own.stop)] - own.start for planes in halos]
            halo, around = halos[self.comm.rank], self._around(self.comm.rank, reach[0])
            is_own = (around >= own.start) & (around < own.stop)
            sources = np.where(is_own, around - own.start, self.shape[0] + np.searchsorted(halo, around))
            slab = Slab(self.shape, tuple(reach.tolist()), self.periodic[1::-1], np.where(around < 0, -1, sources))
            received = np.diff(np.searchsorted(halo, self._plane_bounds))
            self._plans[reach.tobytes()] = slab, np.concatenate(sent), np.array(list(map(len, sent))), received
        return self._plans[reach.tobytes()]

    @timed("stencils")
    def apply(self, weights: Array, values: Array, potential: Array | None, out: Array) -> None:
        """As the kernel `stencil`, with the weight of the centre and those of the `offsets`."""
        used = np.flatnonzero(weights[1:])
        offsets = np.ascontiguousarray(self.offsets[used, ::-1])
        slab, planes, sent, received = self._plan(np.abs(offsets).max(axis=0, initial=0))
        halo = self.comm.exchange(np.ascontiguousarray(values.swapaxes(0, 1)[planes]), sent, received)
        kernels.stencil(slab, offsets, weights[[0, *(used + 1)]].astype(complex), values, halo, potential, out)

    def miller(self, real: bool) -> Array:
        """Of this rank's waves (3, n), as near to zero as can be."""
        x, y, z = (np.rint(np.fft.fftfreq(n) * n).astype(int) for n in self.mesh.shape)
        x = np.arange(len(x) // 2 + 1) if real else x
        return np.array(np.meshgrid(z, y[self.rows], x, indexing="ij"))[::-1].reshape(3, -1)

    def _transposed(self, array: Array, cut: int, cut_bounds: Array, joined_bounds: Array) -> Array:
        """Divide the axis `cut`, which is 1 or 2, among the ranks, and join the other."""
        if self.comm.size == 1:
            return array
        pieces, shape = np.split(array, cut_bounds[1:-1], cut), list(array.shape)
        shape[cut] = pieces[self.comm.rank].shape[cut]
        shapes = [[count if axis == 3 - cut else n for axis, n in enumerate(shape)] for count in np.diff(joined_bounds)]
        counts, sent = np.prod(shapes, axis=1), np.array([piece.size for piece in pieces])
        flat = self.comm.exchange(np.concatenate([piece.ravel() for piece in pieces]), sent, counts)
        return np.concatenate(list(map(np.reshape, np.split(flat, np.cumsum(counts)[:-1]), shapes)), 3 - cut)

    @timed("orbital FFTs")
    def to_waves(self, values: Array) -> Array:
        """A unitary transform that takes the mesh as periodic. Of real values it keeps the half with x ≥ 0."""
        from scipy import fft

        planes = (fft.fft2 if np.iscomplexobj(values) else fft.rfft2)(values, norm="ortho")
        columns = self._transposed(planes, 2, self._row_bounds, self._plane_bounds)
        return fft.fft(columns, axis=1, norm="ortho", overwrite_x=True).reshape(len(values), prod(columns.shape[1:]))

    @timed("orbital FFTs")
    def from_waves(self, waves: Array, real: bool) -> Array:
        """The reverse, which overwrites the waves."""
        from scipy import fft

        nx, _, nz = self.mesh.shape
        columns = waves.reshape(len(waves), nz, self.rows.stop - self.rows.start, nx // 2 + 1 if real else nx)
        planes = self._transposed(
            fft.ifft(columns, axis=1, norm="ortho", overwrite_x=True), 1, self._plane_bounds, self._row_bounds
        )
        return np.ascontiguousarray((fft.irfft2 if real else fft.ifft2)(planes, norm="ortho", overwrite_x=True))
