"""Everything that is decided before computing: the model, its basis, the layout, and whether it fits."""

from dataclasses import dataclass

import numpy as np

from pardft.errors import InputError
from pardft.io.schema import Settings, Table
from pardft.io.source import Source
from pardft.parallel.comm import Comm
from pardft.parallel.layout import Layout
from pardft.parallel.machine import memory_per_rank
from pardft.scf.discretization import Discretization, default_bands, discretize
from pardft.scf.memory import peak_bytes
from pardft.scf.model import Model
from pardft.scf.performance import best_layout
from pardft.scf.workload import Workload, estimate_workload
from pardft.tasks.build import PRECISIONS, build_kpoints, build_model, choose_cutoff
from pardft.tasks.identity import identity_of
from pardft.timing import timed
from pardft.units import EV

MOST_POINTS_ON_AN_AXIS = 8192
_LARGEST_POINT_GROUP = 48


@dataclass(frozen=True)
class Plan:
    source: Source
    settings: Settings
    model: Model
    discretization: Discretization
    workload: Workload
    layout: Layout
    tolerance: float
    identity: Table  # what another run must share with this one to continue it


def _refuse_if_too_large(source: Source, work: Workload, layout: Layout, available: float, cutoff: float) -> None:
    needed = peak_bytes(work, layout)
    if needed > available or max(work.shape) > MOST_POINTS_ON_AN_AXIS:
        limit = f"{available / 1e9:.3g} GB are available" if needed > available else "the grid is over the limit"
        raise InputError(
            f"{source.name}: this run needs at least {needed / 1e9:.3g} GB of memory on each of {layout.ranks} ranks, "
            f"but {limit}. The cutoff of {cutoff / EV:.6g} eV makes a grid of {list(work.shape)} points, "
            f"for {work.bands} bands at {work.kpoints} or more k-points. Lower the cutoff (check its unit), the "
            "k-points or the bands, or use more nodes"
        )


def _largest(source: Source, settings: Settings, model: Model) -> Model:
    """The largest cell of the task. Its grid serves for all, so that the energies of a scan are smooth."""
    if settings.task != "eos":
        return model
    volumes = settings.eos.volumes
    if len(set(volumes)) < 4 or not 0.2 <= min(volumes) <= max(volumes) <= 5:
        raise InputError(f"{source.where('eos.volumes')}: give four or more different factors between 0.2 and 5")
    if not all(settings.structure.periodic):
        raise InputError(f"{source.name}: the task eos is not supported for a structure that is not periodic")
    return model.scaled(max(volumes))


@timed("set-up")
def make_plan(source: Source, world: Comm, layout: Layout | None = None, ranks: int | None = None) -> Plan:
    """Collective. With `ranks`, it is for a job of that size elsewhere, whose memory is not known."""
    settings = source.settings()
    model = build_model(source, settings)
    kpoints = build_kpoints(source, settings, model.structure)
    cutoff, largest = choose_cutoff(source, settings, model), _largest(source, settings, model)
    density_cutoff = settings.basis.density_cutoff or 4 * cutoff
    history = settings.scf.history if settings.scf.mixing == "anderson" else 0
    available = np.inf if ranks else -world.max(-memory_per_rank(world.ranks_on_this_node()))
    ranks = ranks or world.size
    if layout and layout.ranks != ranks:
        raise InputError(f"--layout {layout} needs {layout.ranks} ranks, but the job has {ranks}; make them agree")

    def fitted(count: int, bands: int, shape: tuple[int, ...] | None, symmetric: bool) -> tuple[Workload, Layout]:
        work = estimate_workload(
            largest, cutoff, density_cutoff, count, kpoints.is_gamma, bands, history, shape, symmetric
        )
        choice = layout or best_layout(work, ranks, available)
        _refuse_if_too_large(source, work, choice, available, cutoff)
        return work, choice

    # First with the fewest k-points that symmetry could leave, since even finding them may be too much.
    bands = settings.occupations.bands or default_bands(model)
    fitted(-(-len(kpoints) // _LARGEST_POINT_GROUP), bands, settings.basis.fft_grid, False)
    found = world.decide(
        lambda: discretize(
            largest,
            cutoff,
            kpoints,
            density_cutoff=density_cutoff,
            shape=settings.basis.fft_grid,
            bands=bands,
            add_bands=settings.occupations.add_bands,
            use_symmetry=settings.symmetry.enabled,
            time_reversal=settings.symmetry.time_reversal,
            tolerance=settings.symmetry.tolerance,
        )
    )
    work, layout = fitted(len(found.kpoints), found.bands, found.shape, len(found.symmetry) > 1)
    tolerance = settings.scf.tolerance or PRECISIONS[settings.precision].tolerance * len(model.structure.species)
    identity = identity_of(model, settings, found, kpoints)
    return Plan(source, settings, model, found, work, layout, tolerance, identity)
