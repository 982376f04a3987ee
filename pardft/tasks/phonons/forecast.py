"""What phonons will do and need, before any work."""

from dataclasses import replace

import numpy as np

from pardft.analysis.phonons.dispersion import interpolation_bytes
from pardft.arrays import Array
from pardft.crystal.kpoints import KPoints, irreducible, labels_of, rotated_copies
from pardft.crystal.symmetry import Symmetry
from pardft.parallel.comm import Comm
from pardft.response.patterns import KEPT_BYTES
from pardft.runs.forecast import Forecast, Parts, forecast_of
from pardft.runs.memory import response_bytes
from pardft.runs.motion import refuse_other_constraints
from pardft.runs.plan import Plan
from pardft.tasks.bands import describe_corners, path_of, warn_of_folding
from pardft.tasks.phonons import displaced, perturbed
from pardft.tasks.phonons.choices import PhononKeys, choose, obstacle_to_perturbing


def distinct(symmetry: Symmetry, points: Array) -> Array:
    """The wave vectors that are computed, which always include Gamma."""
    every = np.vstack([np.zeros(3), points])
    return irreducible(KPoints(every, np.ones(len(every))), symmetry.on_k).points


def _least_symmetric(plan: Plan, points: Array) -> tuple[Array, KPoints]:
    """The small group of the wave vector that has the most k-points, and those."""
    rotations = plan.discretization.symmetry.on_k
    small_group = min((rotations[labels_of(q @ rotations) == labels_of(q[None])] for q in points), key=len)
    return small_group, irreducible(rotated_copies(plan.discretization.kpoints, rotations), small_group)


def _response_bytes(plan: Plan, points: Array, perturbations: int) -> float:
    small_group, kpoints = _least_symmetric(plan, points)
    operations = len(small_group) * len(plan.discretization.symmetry.centrings)
    movers = min(80 * operations * plan.workload.density_vectors / plan.layout.ranks, KEPT_BYTES)
    return response_bytes(plan.workload, plan.layout, len(kpoints), perturbations) + movers


def forecast(plan: Plan) -> Forecast:
    choices, keys, symmetry = choose(plan), plan.settings.of(PhononKeys), plan.sampling.symmetry
    if keys.atoms == "free":
        refuse_other_constraints(plan.source, plan.settings)
    if plan.freedom.fixes_atoms:
        plan.source.warnings.append(
            f"fixed atoms do not vibrate, which leaves {plan.freedom.counts.sum()} modes; for those of all atoms, set "
            'phonons.atoms = "all"'
        )
    points, atoms = distinct(symmetry, np.vstack([choices.listed, choices.on_grid])), len(plan.freedom.counts)
    items = {"Method": "perturbation theory" if choices.perturbs else "displacements"}
    items["Wave vectors"] = f"{len(points)} irreducible" + (
        f", of a grid of {list(choices.grid)}" if choices.grid else ""
    )
    stages, needed, libraries, parts = [], [0.0], ["matplotlib"], None
    scans = {
        "Displacements": None if choices.perturbs else choices.supercell,
        "For Raman": (1, 1, 1) if keys.raman else None,
    }
    for label, sizes in scans.items():
        if sizes:
            differences = displaced.differences_of(plan, sizes)
            supercell, moves = differences.structure, differences.displacements
            items[label] = f"{len(moves)}, in a cell of {len(supercell.species)} atoms"
            stages += [displaced.displaced_plan(plan, Comm(), supercell, move) for move in (moves[0], moves[-1])]
            parts = parts or Parts(len(moves), stages[-1].basis.workload)
    if choices.perturbs:
        kpoints = len(_least_symmetric(plan, points)[1])
        parts = parts or Parts(len(points), replace(plan.workload, kpoints=kpoints), solves=3 * atoms)
        needed.append(_response_bytes(plan, points, min(perturbed.batch_size(plan), 3 * atoms)))
    may_want_field = any(plan.model.structure.periodic) if keys.dielectric is None else keys.dielectric
    if may_want_field and not obstacle_to_perturbing(plan, moves_atoms=False):
        needed.append(_response_bytes(plan, np.zeros((1, 3)), 4))
    if keys.raman:
        needed.append(_response_bytes(stages[-1], np.zeros((1, 3)), 4))
    beside = 0.0
    if choices.grid:
        items["Path"] = describe_corners(path_of(plan))
        warn_of_folding(plan, "branches are folded into a smaller zone")
        libraries += ["ase", "phonopy"]
        beside = interpolation_bytes(plan.model.structure, choices.grid)
    elif any(plan.model.structure.periodic):
        warn_of_folding(plan, "modes of other wave vectors are folded onto these")
    return forecast_of(plan, items, stages, beside=beside, afterwards=max(needed), libraries=libraries, parts=parts)
