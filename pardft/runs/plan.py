"""Everything that is decided before computing: the model, its basis, the layout, and whether it fits."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pardft.arrays import Table
from pardft.crystal.freedom import Freedom
from pardft.crystal.kpoints import KPoints, irreducible, monkhorst_pack
from pardft.crystal.structure import Structure
from pardft.crystal.symmetry import Operation, Symmetry
from pardft.errors import InputError
from pardft.input.schema import Settings
from pardft.input.source import Source
from pardft.methods.grid.discretization import Discretization
from pardft.methods.sampling import Sampler, Sampling, adds_points, completed
from pardft.model.model import Model
from pardft.parallel.comm import Comm
from pardft.parallel.layout import Layout
from pardft.registry import GROUND_STATE
from pardft.runs.bases import basis_named
from pardft.runs.bases.base import Machine, PlannedBasis, Request
from pardft.runs.build import build_model
from pardft.runs.identity import identity_of
from pardft.runs.kpoints import build_kpoints
from pardft.runs.motion import build_freedom
from pardft.runs.precision import PRECISIONS
from pardft.runs.task import Needs, task_of
from pardft.runs.theory import refuse_unsupported_theory
from pardft.runs.workload import Workload
from pardft.timing import timed
from pardft.units import ANGSTROM


@dataclass(frozen=True)
class Plan:
    source: Source
    settings: Settings
    needs: Needs
    model: Model
    basis: PlannedBasis[Any]
    layout: Layout
    tolerance: float
    identity: Table  # what another run must share with this one to continue it
    kpoints: KPoints  # before symmetry
    freedom: Freedom
    given_layout: Layout | None
    machine: Machine

    @property
    def sampling(self) -> Sampling:
        return self.basis.sampling

    @property
    def discretization(self) -> Discretization:
        """Of plane waves or a mesh."""
        assert isinstance(self.basis.sampling, Discretization)
        return self.basis.sampling

    @property
    def workload(self) -> Workload:
        """Of those too."""
        assert self.basis.workload is not None
        return self.basis.workload

    def solution(self, world: Comm, structure: Structure | None = None) -> Any:
        """Of its basis's kind, at its start from atoms. `structure` is close to the plan's, and keeps its basis."""
        return self.basis.solution(self.model, self.settings, world, self.layout, structure)

    def same_sampling(self, sizes: tuple[int, ...] = (1, 1, 1)) -> Table:
        """The keys that give another cell, or a supercell, exactly these k-points with any rotated copies."""
        kpoints, exchange, symmetry = self.kpoints, self.sampling.exchange, self.settings.symmetry
        keys: Table = {
            "symmetry.complete_kpoints": False,
            "exchange.grid": exchange and (np.array(exchange.grid) // sizes).tolist(),
        }
        if completes_kpoints(self.settings) and not self.model.tetrahedra:
            copies = completed(kpoints, self.model.structure, symmetry.tolerance, exchange, time_reversal=True)
            if adds_points(copies, kpoints):
                folded = irreducible(KPoints(copies.points * sizes, copies.weights), Symmetry.none().rotations)
                points = folded.points - np.round(folded.points)
                return keys | {"kpoints": {"points": points.tolist(), "weights": folded.weights.tolist()}}
        return keys | ({"kpoints.grid": (np.array(kpoints.grid) // sizes).tolist()} if kpoints.grid else {})

    def changed(self, world: Comm, changes: Table, layout: Layout | None = None) -> "Plan":
        """For a ground state with other values of some keys or sections."""
        source = self.source.changed({"task": GROUND_STATE, "output": {}, "xc": self.model.functional.name} | changes)
        return make_plan(source, world, layout or self.given_layout, self.machine)

    def amended(self, world: Comm, changes: Table, fit_centrings: bool = True) -> "Plan":
        """For the same task, with the notes and warnings of this one."""
        source, own = self.source.changed(changes), self.source
        plan = make_plan(source, world, self.given_layout, self.machine, fit_centrings)
        source.notes, source.warnings, source.surveyed = own.notes, own.warnings, own.surveyed
        source.directives, source.libraries = own.directives, own.libraries
        return plan

    def laid_out(self, layout: Layout) -> "Plan":
        """The plans that follow from it keep the teams."""
        return replace(self, layout=layout, machine=self.machine._replace(teams=layout.outer))

    def surveyed(self, world: Comm, changes: Table) -> "Plan":
        """With what a survey for a gap has found."""
        plan = self.amended(world, changes) if changes else self
        plan.source.surveyed = changes
        return plan

    def for_structure(self, world: Comm, structure: Structure) -> "Plan":
        """The same task with other positions and cell, and the grid and symmetry that suit those."""
        changes = {"task": self.settings.task, "basis.fft_grid": None} | placed_as(structure)
        if self.kpoints.grid:
            changes["kpoints.grid"] = list(self.kpoints.grid)
        return self.changed(world, changes, self.layout)


def placed_as(structure: Structure) -> Table:
    """The keys that put an input's atoms there."""
    return {
        "structure.cell": (structure.cell / ANGSTROM).tolist(),
        "structure.positions": (structure.positions / ANGSTROM).tolist(),
    }


def completes_kpoints(settings: Settings) -> bool:
    keys = settings.symmetry
    return keys.enabled is not False if keys.complete_kpoints is None else keys.complete_kpoints


def lasting_choices(plan: Plan) -> Table:
    """What a restart takes from the checkpoint if the input is silent, as another version may choose otherwise."""
    return plan.basis.lasting_choices | {"symmetry.complete_kpoints": completes_kpoints(plan.settings)}


def _uses_symmetry(source: Source, settings: Settings, needs: Needs, exchange_at_gamma: bool) -> bool:
    if not needs.symmetry:
        return False
    if settings.symmetry.enabled is None and exchange_at_gamma:
        # There it saves nothing, and exact exchange often lowers the energy by breaking it, as in a radical.
        source.notes.append("with exact exchange at Gamma alone, the electrons are free to break the symmetry")
        return False
    return settings.symmetry.enabled is not False


def _is_allowed(settings: Settings, needs: Needs, structure: Structure, freedom: Freedom, operation: Operation) -> bool:
    if not settings.symmetry.translations and np.abs((operation.translation + 0.5) % 1 - 0.5).max() > 1e-5:
        return False
    if needs.moves:
        matrix, images = operation.cartesian(structure), operation.images(structure)
        if any(np.abs(move[images] - move @ matrix.T).max() > 2 * settings.symmetry.tolerance for move in needs.moves):
            return False
    is_free = not freedom.fixes_atoms and freedom.strains is None
    return not needs.keeps_constraints or is_free or freedom.is_kept_by(structure, operation)


def _check_outputs(source: Source, settings: Settings, needs: Needs, model: Model, found: Sampling) -> None:
    keys = settings.output
    if not needs.one_ground_state:
        source.warn_of_idle(["evaluate"], f"in the task {settings.task}, which has no one ground state")
    if not needs.one_ground_state and (keys.fields or keys.orbitals or keys.planar_average):
        source.warnings.append(
            f"the task {settings.task} has no one ground state, so the keys of output have no effect"
        )
    if "spin-density" in (keys.fields or ()) and not model.spin.is_magnetic:
        source.warnings.append("without spin, the spin-density is zero; see spin.polarized")
    lacking = [species for species, pseudo in model.pseudos.items() if not pseudo.partial_waves]
    if "all-electron-density" in (keys.fields or ()) and lacking:
        raise InputError(f"{source.where('output.fields')}: the all-electron density needs PAW data for {lacking[0]}")
    if max(keys.orbitals or [0]) > found.bands:
        raise InputError(
            f"{source.where('output.orbitals')}: only {found.bands} bands are computed; see occupations.bands"
        )
    if keys.kpoint > len(found.kpoints):
        raise InputError(f"{source.where('output.kpoint')}: there are only {len(found.kpoints)} irreducible k-points")


@timed("set-up")
def make_plan(
    source: Source,
    world: Comm,
    layout: Layout | None = None,
    machine: Machine | None = None,
    fit_centrings: bool = True,
) -> Plan:
    """For the ranks of `world`, unless another `machine` is given. Collective."""
    settings = source.settings()
    task = task_of(settings)
    if settings.basis.kind not in task.bases:
        raise InputError(
            f"{source.name}: the task {settings.task} is not supported with basis.kind = {settings.basis.kind}; use "
            f"{' or '.join(task.bases)}"
        )
    needs = task.needs(source, settings)
    model = build_model(source, settings, needs)
    kpoints = (
        monkhorst_pack((1, 1, 1), (0, 0, 0))
        if model.is_orbital_free
        else build_kpoints(source, settings, model.structure)
    )
    refuse_unsupported_theory(source, settings, model, kpoints)
    freedom = build_freedom(source, settings, needs, model.structure)
    # Charge that moves across a slab hardly changes the energy, but shifts the vacuum levels.
    share = len(model.structure.species) * (1 if model.slab_axis is None else 0.01)
    tolerance = settings.scf.tolerance or PRECISIONS[settings.precision].tolerance * share
    machine = machine or Machine.of(world)
    if layout and layout.all_ranks != machine.ranks:
        raise InputError(
            f"--layout {layout} needs {layout.all_ranks} ranks, but the job has {machine.ranks}; make them agree"
        )
    sampler = Sampler(
        # The grid of the largest cell serves for all, so that the energies of a scan are smooth.
        model.scaled(max(needs.volumes)) if needs.volumes else model,
        kpoints,
        use_symmetry=_uses_symmetry(source, settings, needs, kpoints.is_gamma and model.functional.needs_orbitals),
        complete_kpoints=completes_kpoints(settings),
        time_reversal=settings.symmetry.time_reversal,
        tolerance=settings.symmetry.tolerance,
        allowed=partial(_is_allowed, settings, needs, model.structure, freedom),
        diagonal=settings.occupations.diagonal,
    )
    request = Request(source, settings, needs, model, sampler, tolerance, machine, layout, fit_centrings)
    basis, chosen = basis_named(settings.basis.kind).chosen(request, world)
    _check_outputs(source, settings, needs, model, basis.sampling)
    identity = identity_of(model, settings, needs, basis.sampling, basis.identity, kpoints)
    return Plan(source, settings, needs, model, basis, chosen, tolerance, identity, kpoints, freedom, layout, machine)
