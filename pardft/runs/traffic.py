"""What the busiest rank sends in one SCF iteration. `bench/model.py` checks these counts against the code's."""

from collections import defaultdict
from math import ceil, log2, pi
from typing import NamedTuple

from pardft.fields.grid import UNEVEN
from pardft.linalg.matrices import is_spread
from pardft.linalg.spread import BLOCK, PANEL
from pardft.methods.grid.hamiltonian import bands_in_a_group
from pardft.parallel.comm import grid_shape
from pardft.parallel.layout import Layout
from pardft.parallel.routes import MANY_RANKS
from pardft.runs.workload import Workload
from pardft.spaces.planewave.centred import BLOCK_SIZE

# A typical iteration.
STEPS = 4.0  # of the eigensolver, for each group of bands
ACTIVE = 0.72  # the share of the bands in a step
LONG_WAVES = 0.15  # the share of the plane waves on which corrections are deflated
SCREENING_STEPS = 7.0
WIDEST = 16  # lanes


class Application(NamedTuple):
    """Of H, to so many bands at once on a grid, so many times for each k-point."""

    times: float
    bands: float
    shape: tuple[int, ...]
    reach: float  # of the projectors in real space, over that on the smooth grid


def applications(work: Workload, layout: Layout) -> tuple[Application, Application]:
    """To the Ritz vectors, and to the corrections."""
    groups = ceil(work.bands / bands_in_a_group(layout.band))
    group = work.bands / groups
    return Application(groups, group, work.shape, 1), Application(groups * STEPS, ACTIVE * group, work.rough_shape, 1.2)


def batches(work: Workload, layout: Layout, bands: float, widest: int = WIDEST) -> tuple[int, float]:
    """How many times a rank runs the FFT kernels for that many bands, and the mean number of lanes."""
    full, rest = divmod(ceil(ceil(bands / layout.band) / (1 + work.real)), widest)
    lanes = [widest] * full + [max(4, 1 << (rest - 1).bit_length())] * (rest > 0)
    return len(lanes), sum(lanes) / len(lanes)


def search_space(work: Workload) -> float:
    """The mean size of Davidson's."""
    return work.bands * (1 + ACTIVE * (STEPS + 1) / 2)


def upper_share(bands: int, pool: int) -> float:
    """Of the products that a spread Hermitian matrix needs."""
    return min(1, (1 + max(BLOCK * grid_shape(pool)[1], PANEL) / bands) / 2)


def _depth(ranks: float) -> int:
    return ceil(log2(ranks))


class Traffic:
    """`counts` are by kind of collective and "calls", "messages" or "bytes", as in `comm.traffic`.

    What ScaLAPACK and ELPA send is not among them.
    """

    def __init__(self, work: Workload, layout: Layout, widest: int = WIDEST) -> None:
        self.work, self.layout, self.widest = work, layout, widest
        self.counts: defaultdict[tuple[str, str], float] = defaultdict(float)
        self.pool, self.channels = layout.band * layout.g, ceil(work.channels / layout.k)
        self.number = 4 if work.real else 8  # bytes of an inner product
        for application in applications(work, layout):
            self._transform(application, ways=2 + work.augmented)
            self._projections(application)
        density = Application(1, work.bands, work.shape, 1)
        self._transform(density, ways=1 + bool(work.augmented and work.projector_points))
        if work.augmented:
            self._projections(density)
        if self.pool > 1:
            self._rayleigh_ritz()
            (self._band_by_band if work.has_many_bands else self._davidson)()
        if layout.ranks > 1:
            self._fields()

    def total(self, what: str) -> float:
        return sum(count for (_, name), count in self.counts.items() if name == what)

    def _add(self, kind: str, calls: float, messages: float, size: float) -> None:
        """`messages` and `size` are for each call."""
        for name, each in (("calls", 1), ("messages", messages), ("bytes", size)):
            self.counts[kind, name] += calls * each

    def _in_the_pool(self, kind: str, calls: float, size: float) -> None:
        self._add(kind, self.channels * calls, _depth(self.pool), size)

    def _transform(self, application: Application, ways: int) -> None:
        work, band, g = self.work, self.layout.band, self.layout.g
        calls, bands, nz = self.channels * application.times * ways, application.bands, application.shape[2]
        if band > 1:
            self._add(
                "all-to-all", calls, min(band, bands) - 1, 8 * bands * work.coefficients / self.pool * (1 - 1 / band)
            )
        if g > 1:
            count, lanes = batches(work, self.layout, bands, self.widest)
            # The short columns at the sphere's edge are many, so some ranks have more than their share.
            size = 8 * lanes * work.columns * (ceil(nz / g) + (1.2 + 0.15 * log2(g)) * nz / g) / 2 * (1 - 1 / g)
            self._add("all-to-all", calls * count, (min(g, nz) + g) / 2 - 1, size)

    def _projections(self, application: Application) -> None:
        work, g = self.work, self.layout.g
        if not work.projector_points:
            blocks = ceil(work.projectors / BLOCK_SIZE) * (self.pool > 1)
            size = self.number * application.bands * work.projectors / max(blocks, 1)
            self._in_the_pool("reduce", application.times * blocks, size)
        elif g > 1:
            share = work.projector_points / work.projectors / work.smooth_points
            diameter = application.reach * (6 / pi * share) ** (1 / 3)  # of a sphere, over the cell's height
            count, lanes = batches(work, self.layout, application.bands, self.widest)
            size = 8 * lanes * work.projectors * min(diameter, 1 - 1 / g)
            self._add("all-to-all", 2 * self.channels * application.times * count, min(g - 1, 2 + diameter * g), size)

    def _rayleigh_ritz(self) -> None:
        n, solves = self.work.bands, 1 + self.work.has_many_bands
        if is_spread(n, self.pool):
            rows, columns = grid_shape(self.pool)
            panels, mixes = ceil(n / PANEL), 1 + solves + self.work.augmented
            size = self.number * n**2 * (1 + 1 / columns) * (2 * solves * upper_share(n, self.pool) + mixes)
            calls = panels * (2 * solves + mixes)
            self._add("slab", self.channels * calls, _depth(rows) + _depth(columns), size / calls)
        else:
            self._in_the_pool("reduce", 2 * solves, self.number * n**2)
            self._in_the_pool("broadcast", solves, 2 * self.number * n**2)

    def _davidson(self) -> None:
        n, space = self.work.bands, search_space(self.work)
        self._in_the_pool("reduce", STEPS, self.number * ACTIVE * n * 2 * space)
        self._in_the_pool("reduce", 3 * STEPS + 3, 8 * ACTIVE * n / 2)
        self._in_the_pool("broadcast", STEPS, 2 * self.number * space * n)

    def _band_by_band(self) -> None:
        work, (ritz, steps) = self.work, applications(self.work, self.layout)
        panels = ceil(steps.bands / PANEL)
        self._in_the_pool("reduce", steps.times * panels, self.number * steps.bands * work.bands / panels)
        self._in_the_pool("reduce", ceil(work.bands / PANEL), self.number * work.bands * min(work.bands, PANEL))
        self._in_the_pool("reduce", 3 * steps.times + 2 * ritz.times + 5, 8 * steps.bands)
        # The long waves lie on the ranks of the innermost columns, which have the cube root of that share.
        moved = 2 * steps.times * steps.bands + (1 + work.augmented) * work.bands
        calls, most = 2 * steps.times + 1 + work.augmented, min(self.pool * LONG_WAVES, LONG_WAVES ** (1 / 3))
        held = (most - LONG_WAVES) / 2
        self._add("all-to-all", self.channels * calls, 2, 8 * moved / calls * held * work.coefficients / self.pool)

    def _route(self, calls: float, receivers: float, size: float) -> None:
        """Among all ranks."""
        if self.layout.ranks > MANY_RANKS:
            rows, columns = grid_shape(self.layout.ranks)
            self._add("all-to-all", 2 * calls, (min(rows, receivers) + min(columns, receivers)) / 2 - 1, size)
        else:
            self._add("all-to-all", calls, min(self.layout.ranks, receivers) - 1, size * (1 - 1 / self.layout.ranks))

    def _fields(self) -> None:
        work, layout, nz = self.work, self.layout, self.work.shape[2]
        ranks, depth = layout.ranks, _depth(layout.ranks)
        size = 16 * 1.9 * work.density_vectors * (ceil(nz / ranks) / nz + 1 / ranks) / 2
        self._route(work.spins * (4 + 6 * work.gradient + work.metallic), ranks, size)
        self._route(work.spins, ranks, size * work.rough_shape[2] ** 3 / nz**3)
        coarse = work.coarse_share ** (1 / 3)
        self._route(1 + 2 * SCREENING_STEPS * (1 + work.metallic), coarse * ranks, size * work.coarse_share)
        self._route(2 * work.fields * work.symmetric, ranks, 16 * work.density_vectors / ranks)
        if ceil(nz / ranks) > UNEVEN * nz / ranks:
            surplus = work.points * (ceil(nz / ranks) / nz - 1 / ranks)
            self._add("all-to-all", 3, ranks / nz + 1, 8 * surplus * work.fields * (1 + work.gradient) / 2)
        self._add("reduce", 15 + 4 * SCREENING_STEPS, depth, 8)
        self._add("reduce", 2, depth, 8 * work.channels * work.bands)
        self._add("broadcast", 4, depth, 4 * work.channels * work.bands)
        if ranks > layout.g:
            slab, depth = ceil(nz / layout.g) * work.smooth_points / nz, _depth(ranks / layout.g)
            self._add("slab", 2 * work.spins, depth, 2.4 * slab)
            self._add("slab", work.spins * (1 + work.metallic), depth, 8 * slab)
