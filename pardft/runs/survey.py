"""Finding out early whether a solid has a gap, so that an insulator gets no more k-points or bands than it needs.

The survey is a few iterations on an insulator's k-grid. They are not lost: the task goes on from them.
"""

import numpy as np

from pardft.arrays import Array, Table
from pardft.crystal.kpoints import KPoints, irreducible, labels_of, points_of_high_symmetry
from pardft.crystal.symmetry import lattice_rotations
from pardft.methods.grid.solution import Solution
from pardft.output.log import Log
from pardft.parallel.comm import Comm
from pardft.runs.kpoints import spaced_kgrid
from pardft.runs.plan import Plan
from pardft.runs.precision import PRECISIONS
from pardft.scf.occupations import band_gap
from pardft.spaces.space import deal_channels
from pardft.states.spectrum import Spectrum
from pardft.units import EV

SURVEY = "survey"  # the stage before a task's own, in which its plan may still change
_CLEAR_GAP, _WIDE_GAP = 0.5 * EV, 2.0 * EV
_TOLERANCE = 3e-5  # hartree an atom, at which a gap is known to a tenth of an eV
_MOST_ITERATIONS = 15
_LEVEL_ACCURACY = 1e-4  # hartree


def may_have_a_gap(plan: Plan) -> bool:
    """Whether the k-grid is left open, and a survey could make it coarser. Exact exchange needs the fine one."""
    keys, model = plan.settings.kpoints, plan.model
    if keys.grid or keys.points is not None or not (plan.needs.surveys and any(model.structure.periodic)):
        return False
    if model.functional.exact or model.tetrahedra or model.occupations is not None or model.has_all_electrons:
        return False
    return model.electrons % model.spin.degeneracy == 0 and (
        _grid(plan, _WIDE_GAP) != plan.kpoints.grid or _may_fill_bands(plan)
    )


def _may_fill_bands(plan: Plan) -> bool:
    """Whether an insulator can do without smearing and empty bands. A magnet needs them to find its moment."""
    is_asked = plan.source.table.get("occupations") or plan.settings.output.orbitals
    return not (is_asked or plan.model.spin.is_magnetic or plan.needs.may_melt)


def suited_keys(plan: Plan) -> list[str]:
    """Those that a gap decides."""
    return ["kpoints.grid", *["occupations.smearing"] * _may_fill_bands(plan)]


def _grid(plan: Plan, gap: float) -> tuple[int, ...]:
    """The smaller a gap is, the further the electrons feel each other."""
    precision = PRECISIONS[plan.settings.precision]
    return spaced_kgrid(plan.model.structure, precision.wide_gap_spacing if gap >= _WIDE_GAP else precision.gap_spacing)


def _unsampled_corners(plan: Plan, solution: Solution) -> Array:
    """Bands that touch or overlap only a little, as in graphite or bismuth, do so at points of high symmetry."""
    space, rotations = solution.problem.space, lattice_rotations(plan.model.structure, plan.settings.symmetry.tolerance)
    points = points_of_high_symmetry(rotations, np.array(plan.kpoints.grid) > 1)
    on_the_grid = np.isin(labels_of(points), labels_of(np.concatenate(space.kpoints.points @ space.symmetry.on_k)))
    points = points[~on_the_grid]
    return irreducible(KPoints(points, np.ones(len(points))), space.symmetry.on_k).points if len(points) else points


def _gap(plan: Plan, solution: Solution) -> float:
    """Of a rough solution; 0 if it did not converge. Collective."""
    space, filling, levels = solution.problem.space, solution.filling, solution.levels
    gap = band_gap(levels, filling, space.kpoints.weights) if solution.state.converged else None
    if gap is None or gap < _CLEAR_GAP or not len(points := _unsampled_corners(plan, solution)):
        return gap or 0.0
    ranks, counts = space.ranks, filling.filled_counts
    channels = deal_channels(len(points), len(counts), ranks.layout.k, ranks.pool_index)
    found = Spectrum(solution, _LEVEL_ACCURACY).at(points, channels, int(counts.max()) + 1)
    rows = [(spin, row) for spin, table in enumerate(levels) for row in table]
    rows += [(channel.spin, row) for channel, (_, row) in found.items()]
    top = max((row[counts[spin] - 1] for spin, row in rows if counts[spin]))
    bottom = min(row[counts[spin]] for spin, row in rows)
    return max(0.0, -ranks.world.max(-bottom) - ranks.world.max(top))


def survey_plan(plan: Plan, world: Comm, log: Log) -> Plan:
    """Collective."""
    grid, most = list(_grid(plan, _WIDE_GAP)), min(_MOST_ITERATIONS, plan.settings.scf.max_iterations)
    tolerance = _TOLERANCE * len(plan.model.structure.species)
    log.heading(f"Survey for a gap, on the k-grid {grid}")
    keys = {"kpoints.grid": grid, "occupations": {}, "scf.max_iterations": most, "scf.tolerance": tolerance / EV}
    return plan.changed(world, keys | plan.basis.same_cutoffs)


def findings(plan: Plan, rough: Solution, log: Log) -> Table:
    """The keys that suit the survey's `rough` solution; none for a metal. Collective."""
    gap = rough.problem.space.ranks.world.broadcast(_gap(plan, rough))
    if gap < _CLEAR_GAP:
        log.item("Gap", f"none above {_CLEAR_GAP / EV:g} eV, so the k-grid and the occupations stay those of a metal")
        return {}
    changes = {"kpoints.grid": list(_grid(plan, gap)), "occupations.smearing": "none"}
    filled = ", and no smearing or empty bands" * _may_fill_bands(plan)
    log.item("Gap", f"about {gap / EV:.1f} eV, so this run takes the k-grid {changes['kpoints.grid']}{filled}")
    return {key: changes[key] for key in suited_keys(plan)}
