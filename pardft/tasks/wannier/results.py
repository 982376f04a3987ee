"""What is reported of Wannier functions, with the error of their bands; and their files."""

from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import Annotated, Any

import numpy as np

from pardft.analysis.wannier.hoppings import Hoppings
from pardft.analysis.wannier.selection import PROMISED
from pardft.arrays import Array
from pardft.crystal.neighbours import grid_cells
from pardft.crystal.paths import PathAxis
from pardft.output import wannier90
from pardft.output.volumetric import write_volume
from pardft.runs.job import Job
from pardft.storage.atomic import write_text
from pardft.storage.records import INLINE, Result
from pardft.tasks.sweep import SweepProgress, swept_levels
from pardft.tasks.wannier.choices import WannierKeys
from pardft.tasks.wannier.functions import Functions, all_overlaps
from pardft.timing import timed
from pardft.units import ANGSTROM, EV

_MOST_LINES = 4e6  # of overlaps, that are written unasked
_LEAST_BOX = 9 * ANGSTROM  # in which a function is drawn


@dataclass
class InterpolatedBands(Result):
    path: Annotated[PathAxis, INLINE]
    kpoints: Array
    energies: Annotated[Array, EV]
    kohn_sham: Annotated[Array, EV]  # the true ones, as far as they are to be met
    quasiparticles: Annotated[Array | None, EV] = None


@dataclass
class Wannier(Result):
    spread: Annotated[float, ANGSTROM**2]
    invariant_spread: Annotated[float, ANGSTROM**2]
    spreads: Annotated[Array, ANGSTROM**2]
    centres: Annotated[Array, ANGSTROM]
    on_site_energies: Annotated[Array, EV]
    grid: tuple[int, ...]
    bands: list[int]  # the first and the last, counted from 1
    zero: Annotated[float, EV]  # the Fermi level or the valence maximum
    frozen: Annotated[Array, EV]
    largest_error: Annotated[float | None, EV] = None
    rms_error: Annotated[float | None, EV] = None
    band_structure: InterpolatedBands | None = None
    spin_down: "Wannier | None" = None


def _finite(functions: Functions, ends: tuple[float, float]) -> Array:
    levels = functions.states.levels[:, functions.selection.bands]
    return np.clip(ends, levels.min() - 0.01 * EV, levels.max() + 0.01 * EV)


def _promised(functions: Functions) -> tuple[float, float]:
    """The energies between which the bands are to be right."""
    low, high = functions.selection.frozen
    return low, high if np.isinf(high) else min(high, functions.edges.bottom + PROMISED)


def true_levels(job: Job[Any], progress: SweepProgress, every: list[Functions], points: Array) -> Array:
    """(spins, points, bands), up to those that are to be met."""
    bands = max(
        min(int((own.states.levels < _promised(own)[1]).sum(axis=1).max()) + 1, own.selection.bands.stop)
        for own in every
    )
    return swept_levels(job, points, bands, progress)


def band_errors(job: Job[Any], functions: Functions, points: Array, true: Array) -> Array:
    """Band by band if they are counted from the same one; else from each true level to the nearest."""
    interpolated = functions.hoppings.levels(points, job.world)
    (low, high), true = _promised(functions), true[:, functions.selection.bands]
    if low < functions.states.levels[:, functions.selection.bands].min():
        count = min(true.shape[1], interpolated.shape[1])
        return np.abs(true[:, :count] - interpolated[:, :count])[true[:, :count] < high]
    return np.abs(true[..., None] - interpolated[:, None]).min(axis=2)[(true > low) & (true < high)]


def record_of(job: Job[Any], functions: Functions, points: Array, true: Array | None, limit: float) -> Wannier:
    """Of one spin, which goes into the log too. The error at the `points` gets a warning beyond the `limit`."""
    log, localized, bands = job.log, functions.localized, functions.selection.bands
    levels = functions.states.levels[:, bands]
    on_site = np.einsum("kmn,km->n", np.abs(localized.gauge) ** 2, levels) / len(functions.states)
    record = Wannier(
        localized.spreads.sum(), localized.invariant, localized.spreads, localized.centres, on_site,
        functions.states.grid, [bands.start + 1, bands.stop], functions.edges.top,
        _finite(functions, functions.selection.frozen),
    )  # fmt: skip
    log.heading(f"{len(on_site)} Wannier functions of the bands {bands.start + 1} to {bands.stop}")
    log.item("Begun from", functions.selection.start)
    log.item("Kept exactly", "from {:.2f} to {:.2f} eV".format(*record.frozen / EV))
    log.item(
        "Spread",
        f"{record.spread / ANGSTROM**2:.5f} Å², of which {localized.invariant / ANGSTROM**2:.5f} are invariant",
    )
    log(f"  {'Function':10}{'centre (Å)':>30}{'spread (Å²)':>14}{'energy (eV)':>14}")
    for number, (centre, spread, level) in enumerate(
        zip(localized.centres, localized.spreads, on_site, strict=True), 1
    ):
        place = "".join(f"{x:10.4f}" for x in centre / ANGSTROM)
        log(f"  {number:<10}{place}{spread / ANGSTROM**2:14.5f}{level / EV:14.4f}")
    if functions.selection.frozen[1] < functions.edges.top:
        log.warn("these functions are too few to hold the bands up to the Fermi level exactly")
    if true is not None and len(errors := band_errors(job, functions, points, true)):
        record.largest_error, record.rms_error = errors.max(), np.sqrt(np.mean(errors**2))
        largest = f"{1000 * errors.max() / EV:.1f} meV"
        log.item(
            "Error of the bands", f"{largest} at most, and {1000 * np.sqrt(np.mean(errors**2)) / EV:.1f} in the rms"
        )
        if errors.max() > limit:
            log.warn(f"the interpolated bands are off by up to {largest}; use a finer wannier.grid or more functions")
    return record


def add_records(job: Job[Any], records: list[Wannier]) -> None:
    job.results.add(replace(records[0], spin_down=records[1] if len(records) > 1 else None), "wannier")


@timed("writing files")
def export(job: Job[Any], functions: Functions, smoothed: Hoppings, levels: Array, name: str) -> None:
    """The hoppings of these `levels`, true and `smoothed`; and what Wannier90 needs to go on from this gauge."""
    model, states, (gauge, centres, *_) = job.solution.model, functions.states, functions.localized
    structure, bands = model.structure.in_one_piece(), gauge.shape[1]
    true = Hoppings.of(states, functions.localized, levels)
    files = {
        "_hr.dat": wannier90.hr(true.images.cells, true.matrices),
        "_centres.xyz": wannier90.centres_xyz(structure, model.elements, centres),
    }
    if bands > len(centres):
        files["_smooth_hr.dat"] = wannier90.hr(smoothed.images.cells, smoothed.matrices)
    asked = job.plan.settings.of(WannierKeys).export
    if asked or (asked is None and states.neighbours.size * bands**2 < _MOST_LINES):
        keywords = {"num_wann": len(centres), "num_bands": bands, "mp_grid": " ".join(map(str, states.grid))}
        keywords |= {"guiding_centres": "true", "search_shells": 400, "num_iter": 200}
        keywords |= {"spinors": "true"} if model.spinors else {}
        for prefix, ends in ("dis_win", functions.selection.window), ("dis_froz", functions.selection.frozen):
            if bands > len(centres):
                keywords |= dict(zip((f"{prefix}_min", f"{prefix}_max"), _finite(functions, ends) / EV, strict=True))
        at = all_overlaps(job, states, functions.selection)[0]
        files |= {
            ".win": wannier90.win(structure, model.elements, states.points, centres, keywords),
            ".eig": wannier90.eig(levels),
            ".amn": wannier90.amn(gauge),
            ".mmn": wannier90.mmn(states.neighbours, bands, ((states.wraps(k), at(k)) for k in range(len(states)))),
        }
    elif asked is None:
        job.log.note("Wannier90's input files would be large; for them, restart with wannier.export = true")
    for end, lines in files.items():
        job.world.decide(partial(write_text, job.output.path / f"{name}{end}", lines))
    job.log.item("Wrote", ", ".join(name + end for end in files))


@timed("writing files")
def draw(job: Job[Any], functions: Functions, number: int, name: str) -> None:
    """One function, in a few cells around its centre: made real, or of a spinor its modulus."""
    states, world, model = functions.states, job.world, job.solution.model
    structure, centre, grid = model.structure.in_one_piece(), functions.localized.centres[number], states.space.smooth
    sizes = np.minimum(np.ceil(_LEAST_BOX / structure.heights).astype(int) // 2 * 2 + 1, states.grid)
    cells = grid_cells(tuple(sizes)) + np.where(
        structure.periodic, np.rint(centre @ np.linalg.inv(structure.cell) - sizes / 2), 0
    )
    places = grid_cells(grid.shape[::-1])[:, ::-1] / grid.shape
    places = structure.corner + (places - structure.corner) % 1
    total = np.zeros((len(cells), model.spin.components, len(places)), complex)
    for k in states.own_points(world):
        orbital, point = functions.at(k)[number : number + 1].scalars, states.points[k]
        values = orbital.waves.transform.on_slab(orbital.coefficients) * np.exp(2j * np.pi * places @ point)
        total += np.exp(2j * np.pi * cells @ point)[:, None, None] * values
    total = world.sum(total) / (len(states) * np.sqrt(structure.volume))
    peak = total.flat[np.abs(total).argmax()]
    values = np.linalg.norm(total, axis=1) if model.spinors else (total[:, 0] * abs(peak) / peak).real
    box = values.reshape(*sizes, *grid.shape[::-1]).transpose(2, 3, 1, 4, 0, 5).reshape(sizes[::-1] * grid.shape[::-1])
    positions = (cells @ structure.cell)[:, None] + structure.positions
    block = replace(
        structure,
        cell=structure.cell * sizes[:, None],
        species=structure.species * prod(sizes),
        positions=positions.reshape(-1, 3),
    )
    path = job.output.path / f"{name}-{number + 1}.{job.plan.settings.output.format}"
    world.decide(lambda: write_volume(path, block, model.elements * prod(sizes), box, cells[0] @ structure.cell))
    job.log.item("Wrote", path)
