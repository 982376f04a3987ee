"""The steps of the path.

As in a relaxation, the checkpoint has the answers of all steps, and a restart retraces them. Each image keeps its own
electrons in memory.
"""

from dataclasses import dataclass, field, replace
from math import ceil
from typing import Annotated

import numpy as np
from ase.data import covalent_radii

from pardft.arrays import Array
from pardft.crystal.band import Band
from pardft.crystal.elements import SYMBOLS
from pardft.crystal.structure import Structure
from pardft.errors import InputError
from pardft.input.geometry import warn_of_little_vacuum
from pardft.input.schema import Settings
from pardft.input.source import Source
from pardft.methods.grid.solution import Solution
from pardft.methods.observables import Observables
from pardft.output.progress import share_of_the_way
from pardft.output.results import Geometry
from pardft.output.tables import format_table
from pardft.output.trajectory import as_atoms, in_ase_units
from pardft.runs.forecast import Forecast, Parts, forecast_of
from pardft.runs.job import Halt, Job
from pardft.runs.memory import INTERPRETER, moving_bytes, resident_bytes
from pardft.runs.motion import refuse_other_constraints
from pardft.runs.plan import Plan
from pardft.runs.report import report_structure
from pardft.runs.rounds import in_rounds
from pardft.runs.task import Needs, Task
from pardft.storage.records import Progress, Result
from pardft.tasks.descent import (
    Frame,
    RelaxProgress,
    inner_descent,
    inner_keys,
    lasting_of_a_descent,
    tolerance_for,
)
from pardft.tasks.frames import write_frame, write_structure
from pardft.tasks.neb.images import NebKeys, first_images, include, waypoints
from pardft.tasks.scf import publish
from pardft.units import ANGSTROM, EV

_NEAR_THE_PATH = 0.5 * EV / ANGSTROM  # the band's force, below which the highest image begins to climb
_USUAL_STEPS = 10
_HEADINGS = ["distance (Å)", "energy (eV)", "slope (eV/Å)"]


@dataclass
class NebProgress(Progress):
    ends: list[Array] = field(default_factory=list)  # the positions of those that have been relaxed
    descent: RelaxProgress = field(default_factory=RelaxProgress)  # of the next
    frames: Array | None = None  # every answer so far, in the order in which they were asked for, as `Frame.packed`


@dataclass
class Path(Result):
    """For each image, and from the first."""

    steps: int
    distances: Annotated[Array, ANGSTROM]
    energies: Annotated[Array, EV]
    slopes: Annotated[Array, EV / ANGSTROM]
    positions: Annotated[Array, ANGSTROM]
    highest_image: int  # counted from 1
    barrier: Annotated[float, EV]
    reverse_barrier: Annotated[float, EV]
    largest_force: Annotated[float, EV / ANGSTROM]  # of the band

    @staticmethod
    def of(frames: list[Frame], steps: int, largest_force: float) -> "Path":
        positions = np.array([frame.structure.positions for frame in frames])
        energies = np.array([frame.free_energy - frames[0].free_energy for frame in frames])
        distances = np.append(0, np.cumsum(np.linalg.norm(np.diff(positions, axis=0), axis=(1, 2))))
        tangents = np.gradient(positions, axis=0)
        tangents /= np.linalg.norm(tangents, axis=(1, 2), keepdims=True)
        slopes = -np.einsum("iac,iac->i", tangents, [frame.forces for frame in frames])
        top = int(energies.argmax())
        return Path(
            steps,
            distances,
            energies,
            slopes,
            positions,
            top + 1,
            energies[top],
            energies[top] - energies[-1],
            largest_force,
        )


def needs(source: Source, settings: Settings) -> Needs:
    points = waypoints(source, settings)
    return Needs(keeps_constraints=True, follows_forces=True, may_melt=True, moves=tuple(points[1:] - points[0]))


def forecast(plan: Plan) -> Forecast:
    keys, points = plan.settings.of(NebKeys), waypoints(plan.source, plan.settings)
    refuse_other_constraints(plan.source, plan.settings)
    warn_of_little_vacuum(plan.source, first_images(plan, points)[-1])
    moves = points[-1] - points[0]
    if np.abs(plan.freedom.project(moves)).max() < 1e-3:
        raise InputError(f"{plan.source.name}: no atom that is free differs between the ends; see structure.fixed")
    if np.abs(plan.freedom.project(moves) - moves).max() > 1e-3:
        plan.source.warnings.append("fixed atoms differ between the ends, so they are dragged along a straight line")
    one = resident_bytes(plan.workload, plan.layout) - INTERPRETER + moving_bytes(plan.workload, plan.layout)
    hessians = 8 * (2 * keys.images + 6) * points[0].size ** 2
    items = {"Images": f"{keys.images}, with both ends", "Steps": f"up to {keys.steps}"}
    parts, kept = Parts(keys.images - 2, plan.workload, _USUAL_STEPS), ceil((keys.images - 2) / plan.layout.outer)
    return forecast_of(plan, items, beside=kept * one + hessians, libraries=["ase", "matplotlib"], parts=parts)


class _Search:
    def __init__(self, job: Job[NebProgress], images: list[Structure]) -> None:
        self.job, self.keys, self.start = job, job.plan.settings.of(NebKeys), images[0]
        self.images, stored = images, job.progress.frames
        self.answers = [] if stored is None else [Frame.unpacked(rows, self.start) for rows in stored]
        self.asked = 0
        self.frames: list[Frame] = []  # the latest of each image
        self.solutions: dict[int, Solution] = {}
        self.forces: list[float] = []  # the largest of the band, at each step
        radii = covalent_radii[list(map(SYMBOLS.index, job.plan.model.elements))] * ANGSTROM
        self.band = Band([job.plan.freedom.hessian(image, radii, 1.0) for image in images], job.plan.freedom.motions.T)

    def solve(self, image: int, structure: Structure, final: bool = False) -> Observables:
        job = self.job
        job.swap(self.solutions.get(image))
        job.move(structure, f"step {len(self.forces)}, image {image + 1}")
        if 0 < image < len(self.images) - 1:
            self.solutions[image] = job.solution
        (job.converge if final else job.converge_step)(tolerance_for(job.plan, self.keys.force), quiet=not final)
        return job.observe(stress=final)

    def _answer(self, image: int) -> Frame:
        found = self.solve(image, self.images[image])
        is_rough = not self.job.solution.state.converged
        return Frame(self.images[image], found.forces, np.zeros((3, 3)), found.free_energy, is_rough)

    def _answers(self, images: range) -> list[Frame]:
        """The checkpoint's next, and then new ones. An image always goes to the team that has its electrons."""
        first, self.asked = self.asked, self.asked + len(images)
        new = images[len(self.answers) - first :]
        for _, frame in in_rounds(self.job, new, self._answer, first_team=new.start - 1):
            self.answers.append(frame)
            self.job.progress.frames = np.array([frame.packed for frame in self.answers])
        return self.answers[first : self.asked]

    def _largest_force(self) -> float:
        return self.job.world.broadcast(float(np.linalg.norm(self.band.residuals.reshape(-1, 3), axis=1).max()))

    def _look(self) -> None:
        """No image climbs at first, when the highest may be the wrong one; nor while an end is highest."""
        band, last = self.band, len(self.images) - 1
        ends = self.frames[:1], self.frames[-1:]  # once they are known
        self.frames = [*ends[0], *self._answers(range(1, last) if self.frames else range(last + 1)), *ends[1]]
        band.look_at(
            np.array([frame.structure.positions.ravel() for frame in self.frames]),
            np.array([frame.free_energy for frame in self.frames]),
            np.array([-frame.forces.ravel() for frame in self.frames]),
        )
        if self.keys.climb and (band.climber or self._largest_force() < max(_NEAR_THE_PATH, self.keys.force)):
            top = int(band.energies.argmax())
            band.climber = top if 0 < top < last else None
        self.forces.append(self._largest_force())

    def _record(self) -> Path:
        job, step, written = self.job, len(self.forces) - 1, 0
        path = Path.of(self.frames, step, self.forces[-1])
        job.results.add(path, "neb")
        if step == 0:
            job.log.heading("Path\n  step          barrier (eV)  largest force (eV/Å)")
        climbing = f"   image {path.highest_image} climbs" if self.band.climber else ""
        job.log(f"{step:6}{path.barrier / EV:22.6f}{path.largest_force * ANGSTROM / EV:22.6f}{climbing}")
        job.log.progress("path", share_of_the_way(max(self.forces), min(self.forces), self.keys.force))
        for frame in self.frames if self.asked == len(self.answers) else ():
            atoms = as_atoms(frame.structure, job.plan.model.elements)
            properties = in_ase_units(frame.free_energy, frame.forces)
            written = write_frame(job, job.output.path / "neb.extxyz", written, atoms, properties)
        return path

    def _next_images(self) -> list[Structure]:
        symmetry, steps = self.job.plan.discretization.symmetry, self.band.steps().reshape(len(self.frames), -1, 3)
        return [
            replace(self.start, positions=frame.structure.positions + symmetry.average_forces(self.start, step))
            for frame, step in zip(self.frames, steps, strict=True)
        ]

    @property
    def has_arrived(self) -> bool:
        return self.forces[-1] < self.keys.force and not any(frame.is_rough for frame in self.frames)

    def run(self) -> Path:
        """Until it has arrived, or the steps are used up."""
        while True:
            self._look()
            path = self._record()
            if self.asked == len(self.answers) and (self.has_arrived or path.steps >= self.keys.steps):
                self.job.log.progress("path", 1)
                return path
            self.images = self.job.world.decide(self._next_images)


def _with_relaxed_ends(job: Job[NebProgress], points: Array) -> Array:
    plan, ends = job.plan, job.progress.ends
    for name, positions in [("the first end", points[0]), ("the last end", points[-1])][len(ends) :]:
        job.log.heading(name.capitalize())
        model = replace(plan.model, structure=replace(plan.model.structure, positions=positions))
        descent = inner_descent(job, replace(plan, model=model), inner_keys(plan), name)
        ends.append(descent.last.structure.positions)
    return np.array([ends[0], *points[1:-1], ends[1]])


def _report(job: Job[NebProgress], search: _Search, path: Path) -> None:
    log, keys, last = job.log, search.keys, len(search.images) - 1
    columns = [np.arange(1, last + 2), path.distances / ANGSTROM, path.energies / EV, path.slopes * ANGSTROM / EV]
    log.heading("Along the path")
    log(format_table(["image", *_HEADINGS], [np.round(column, 5) + 0.0 for column in columns], 7))
    log.item("Barrier", f"{path.barrier / EV:.4f} eV forward, {path.reverse_barrier / EV:.4f} eV back")
    job.write_table("neb.dat", ["image", *_HEADINGS], columns)
    at_the_ends = max(
        np.linalg.norm(job.plan.freedom.project(search.frames[end].forces), axis=1).max() for end in (0, last)
    )
    if at_the_ends > 2 * keys.force:
        log.warn(
            f"there are forces of {at_the_ends * ANGSTROM / EV:.2g} eV/Å at an end, so the barrier is not from a "
            "minimum; see neb.relax_ends"
        )
    if path.highest_image in (1, last + 1):
        log.warn("an end is the highest image, so no saddle point was found; if there is one, use more images")
    elif not keys.climb:
        log.note("no image climbs, so the barrier is that of the highest one, and may be too low")


def run(job: Job[NebProgress]) -> None:
    plan, points = job.plan, waypoints(job.plan.source, job.plan.settings)
    if plan.settings.of(NebKeys).relax_ends:
        points = _with_relaxed_ends(job, points)
    search = _Search(job, job.world.decide(lambda: first_images(plan, points)))
    path = search.run()
    top = search.frames[path.highest_image - 1].structure
    job.log.heading(f"The highest image, number {path.highest_image}")
    publish(job, search.solve(path.highest_image - 1, top, final=True))
    job.results.add(Geometry(top.cell, top.positions))
    report_structure(job.log, "Its structure", top, plan.freedom)
    write_structure(job, "saddle", top)
    _report(job, search, path)
    if not search.has_arrived:
        raise Halt(False, "The steps are used up; raise neb.steps and run again with --restart.")


def _lasting(settings: Settings) -> list[object]:
    return [*settings.of(NebKeys).listed(but=("steps", "force")), *lasting_of_a_descent(settings)]


NEB = Task(
    run=run,
    forecast=forecast,
    keys=NebKeys,
    progress=NebProgress,
    needs=needs,
    lasting=_lasting,
    include=include,
    moves_atoms=True,
)
