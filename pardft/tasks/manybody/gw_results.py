"""From the self-energies to gaps, tables and a band structure."""

from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import numpy as np

from pardft.analysis.gaps import Gaps, gaps_of
from pardft.arrays import Array
from pardft.crystal.paths import PathAxis
from pardft.manybody.quasiparticles import Quasiparticles, interpolated, quasiparticles, spectral_function
from pardft.manybody.transfers import Truncation
from pardft.parallel.comm import Comm
from pardft.runs.job import Job
from pardft.states.bloch import BlochStates
from pardft.storage.records import INLINE, Result
from pardft.tasks.bands import path_of
from pardft.tasks.manybody import common
from pardft.tasks.sweep import SweepProgress, band_headings, swept_levels
from pardft.timing import timed
from pardft.units import EV

_LARGEST_ERROR = 0.1 * EV
_LEAST_WEIGHT = 0.4  # Z, below which a level is no longer one peak
_SPECTRUM = np.linspace(-1, 1, 401)  # about the levels, in units of their range
_LINE_WIDTH = 0.1 * EV  # a half width


class SelfEnergies(NamedTuple):
    """Arrays are (spins, k-points, the window's bands)."""

    levels: Array  # of Kohn and Sham
    starts: Array  # in G
    potentials: Array  # of exchange and correlation
    exchange: Array
    correlations: Array  # (truncations, ..., imaginary frequencies)
    middle: float  # of the gap in G
    gap: float
    is_linear: bool

    @property
    def static(self) -> Array:
        """From the middle of the gap."""
        return self.levels - self.potentials + self.exchange - self.middle

    @timed("continuation")
    def solved(self, world: Comm, correlations: Array) -> Quasiparticles:
        """Collective."""
        own, table = slice(world.rank, None, world.size), np.zeros((4, self.levels.size))
        static, starts = self.static.ravel()[own], self.starts.ravel()[own] - self.middle
        if len(starts):
            table[:, own] = quasiparticles(
                correlations.reshape(self.levels.size, -1)[own], static, starts, self.gap, self.is_linear
            )
        found = Quasiparticles(*world.sum(table).reshape(4, *self.levels.shape))
        return found._replace(energies=found.energies + self.middle)


@dataclass
class Edges(Result):
    gap: Annotated[float, EV]
    direct_gap: Annotated[float, EV]
    highest_occupied: Annotated[float, EV]
    lowest_empty: Annotated[float, EV]


@dataclass
class Truncated(Result):
    cutoff: Annotated[float, EV]
    bands: int
    edges: Annotated[Edges | None, INLINE] = None


@dataclass
class BandStructure(Result):
    path: Annotated[PathAxis, INLINE]
    kpoints: Array
    energies: Annotated[Array, EV]
    kohn_sham: Annotated[Array, EV]
    gaps: Annotated[Gaps | None, INLINE] = None


@dataclass
class SpectralFunctions(Result):
    kpoint: Array
    energies: Annotated[Array, EV]
    values: Annotated[Array, 1 / EV]  # (spins, bands, energies)


@dataclass
class Gw(Result):
    first_band: int  # counted from 1
    energies: Annotated[Array, EV]
    kohn_sham: Annotated[Array, EV]
    xc_potentials: Annotated[Array, EV]
    exchange: Annotated[Array, EV]
    correlation: Annotated[Array, EV]
    renormalizations: Array
    linewidths: Annotated[Array, EV]
    truncations: list[Truncated]
    edges: Annotated[Edges | None, INLINE] = None
    kohn_sham_edges: Edges | None = None
    errors: Edges | None = None
    fermi_level: Annotated[float | None, EV] = None
    spectral_functions: SpectralFunctions | None = None
    band_structure: BandStructure | None = None


def _edges(energies: Array, is_filled: Array) -> Edges:
    tops = np.where(is_filled, energies, -np.inf).max(axis=2)
    bottoms = np.where(is_filled, np.inf, energies).min(axis=2)
    return Edges(bottoms.min() - tops.max(), (bottoms - tops).min(), tops.max(), bottoms.min())


def _fermi_level(states: BlochStates, found: SelfEnergies, energies: Array) -> float:
    """That of Kohn and Sham, with the correction that a straight line gives the levels near it."""
    distances = found.levels - states.fermi_level
    weights = np.sqrt(states.weights[:, None]) * np.exp(
        -((distances / max(2 * EV, np.sort(np.abs(distances), None)[:4].max())) ** 2) / 2
    )
    return float(
        states.fermi_level + np.polyfit(distances.ravel(), (energies - found.levels).ravel(), 1, w=weights.ravel())[1]
    )


def _report_edges(job: Job[Any], record: Gw) -> None:
    log = job.log
    names = {
        "gap": "Gap",
        "direct_gap": "Direct gap",
        "highest_occupied": "Highest occupied",
        "lowest_empty": "Lowest empty",
    }
    columns = {
        "Kohn-Sham": record.kohn_sham_edges,
        **{f"{each.cutoff / EV:.0f} eV": each.edges for each in record.truncations[::-1]},
    }
    columns |= {"limit": record.edges, "its error": record.errors} if record.errors else {}
    log.heading(f"{'Quasiparticles (eV)':<26}" + "".join(f"{heading:>11}" for heading in columns))
    for name, label in names.items():
        log.item(label, "".join(f"{getattr(edges, name) / EV:11.3f}" for edges in columns.values()))
    if not record.errors:
        return
    is_finite = not any(job.plan.model.structure.periodic)
    log.note(
        "the error is that of the bands and the cutoff; that of the "
        + ("box" if is_finite else "k-grid")
        + " comes on top"
    )
    if (error := record.errors.highest_occupied if is_finite else record.errors.gap) > _LARGEST_ERROR:
        log.warn(
            f"the limit of many bands is uncertain by {error / EV:.2f} eV; raise the precision"
            + ", or use a smaller box" * is_finite
        )


def _band_structure(
    job: Job[Any], progress: SweepProgress, states: BlochStates, window: slice, shifts: Array
) -> BandStructure:
    """The Kohn-Sham bands, with the corrections interpolated band by band."""
    path, structure = path_of(job.plan), job.plan.model.structure
    levels = swept_levels(job, path.points, window.stop, progress)[..., window]
    on_the_grid = shifts[:, states.zone.source].swapaxes(0, 1)
    on_the_path = interpolated(structure, states.zone.points, common.grid_of(job.plan), on_the_grid, path.points)
    energies = levels + on_the_path.swapaxes(0, 1)
    gaps = (
        gaps_of(structure, path.points, np.sort(energies), states.occupied[:, 0] - window.start)
        if states.has_gap
        else None
    )
    job.write_table(
        "gw-bands.dat",
        ["distance (1/Å)", *band_headings(energies)],
        [PathAxis.of(path).saved()["distances"], *(energies / EV)],
    )
    if gaps:
        job.log.item("Gap along the path", f"{gaps.gap / EV:.3f} eV, with interpolated corrections")
    return BandStructure(PathAxis.of(path), path.points, energies, levels, gaps)


def _spectral_functions(
    states: BlochStates, found: SelfEnergies, correlations: Array, energies: Array
) -> SpectralFunctions:
    """At the first k-point."""
    own = energies[:, 0] - found.middle
    axis = (own.max() + own.min()) / 2 + _SPECTRUM * (np.ptp(own) / 2 + 3 * EV)
    rows = [
        spectral_function(correlations[spin, 0, n], found.static[spin, 0, n], axis, found.gap, _LINE_WIDTH)
        for spin, n in np.ndindex(own.shape)
    ]
    return SpectralFunctions(states.space.kpoints.points[0], axis + found.middle, np.reshape(rows, (*own.shape, -1)))


def _write_table(job: Job[Any], record: Gw) -> None:
    spins, kpoints, bands = np.indices(record.energies.shape).reshape(3, -1)
    names = {
        "kohn_sham": "Kohn-Sham",
        "xc_potentials": "v_xc",
        "exchange": "Σ_x",
        "correlation": "Σ_c",
        "energies": "quasiparticle",
        "linewidths": "width",
    }
    columns = [
        spins + 1,
        kpoints + 1,
        bands + record.first_band,
        *(getattr(record, name).ravel() / EV for name in names),
    ]
    headings = ["spin", "k-point", "band", *(f"{label} (eV)" for label in names.values()), "Z"]
    job.write_table("gw.dat", headings, [*columns, record.renormalizations.ravel()])


def publish(
    job: Job[Any],
    progress: SweepProgress,
    states: BlochStates,
    window: slice,
    truncations: list[Truncation],
    found: SelfEnergies,
) -> None:
    limit, other_limit = common.extrapolated(found.correlations, truncations)
    best, is_filled = found.solved(job.world, limit), states.fractions[..., window] > 0.5
    record = Gw(
        window.start + 1, best.energies, found.levels, found.potentials, found.exchange, best.correlations,
        best.renormalizations, best.widths, [Truncated(*each) for each in truncations],
    )  # fmt: skip
    if states.has_gap:
        record.edges, record.kohn_sham_edges = _edges(best.energies, is_filled), _edges(found.levels, is_filled)
        for each, correlations in zip(record.truncations, found.correlations, strict=True):
            each.edges = _edges(found.solved(job.world, correlations).energies, is_filled)
        if len(truncations) > 1:
            compared = (
                record.edges,
                _edges(found.solved(job.world, other_limit).energies, is_filled),
                record.truncations[0].edges,
            )
            record.errors = Edges(*map(common.error_of, *(vars(edges).values() for edges in compared)))
        _report_edges(job, record)
    else:
        record.fermi_level = _fermi_level(states, found, best.energies)
        job.log.heading("Quasiparticles")
        job.log.item("Fermi level", f"{record.fermi_level / EV:.3f} eV")
    if weak := np.count_nonzero(best.renormalizations < _LEAST_WEIGHT):
        job.log.warn(
            f"{weak} levels have Z below {_LEAST_WEIGHT}, so they are no single peaks and their energies say little; "
            "see gw.dat"
        )
    record.spectral_functions = job.world.decide(lambda: _spectral_functions(states, found, limit, best.energies))
    _write_table(job, record)
    job.results.add(record, "gw")
    if any(job.plan.model.structure.periodic):
        record.band_structure = _band_structure(job, progress, states, window, best.energies - found.levels)
        job.results.add(record, "gw")
