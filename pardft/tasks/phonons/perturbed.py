"""Running perturbation theory, with a checkpoint in reach after every iteration."""

import time
from functools import partial
from typing import NamedTuple

import numpy as np

from pardft.arrays import Array
from pardft.planewave.field import Field
from pardft.response.ground import Ground
from pardft.response.loop import Response, Step
from pardft.response.patterns import displacement_patterns
from pardft.tasks.job import Halt, Job
from pardft.tasks.plan import Plan

_TOLERANCES = {"fast": 1e-8, "normal": 1e-10, "precise": 1e-11}
_FUNCTIONS_AT_ONCE = 32  # perturbations times bands, which fills the kernels' lanes


class FieldResponse(NamedTuple):
    polarizability: Array  # (3, 3) of the electrons of a cell
    unscreened: Array  # the same without local fields
    born: Array  # [atom, field, displacement]


def batch_size(plan: Plan) -> int:
    """How many perturbations are solved together, unless symmetry mixes more."""
    return max(_FUNCTIONS_AT_ONCE // round(max(*plan.model.filled_bands, 1)), 3)


def _prepare(ground: Ground, q: Array) -> Response:
    response = Response(ground, q)
    response.load_orbitals()
    return response


def _converge(job: Job, response: Response, patterns: Array, name: str) -> Step:
    """One batch. Of its state, the checkpoint has the input density; the orbitals are found again from that."""
    progress, settings, step = job.progress, job.plan.settings, response.start(patterns)
    grid, tolerance = response.problem.grid, settings.phonons.tolerance or _TOLERANCES[settings.precision]
    job.where = name
    if progress.get("batch", [None])[0] == name and "densities" in progress:
        _, iteration, error, unscreened = progress["batch"]
        step = Step(
            progress["densities"].coefficients.reshape(step.densities.shape),
            iteration,
            error,
            None,
            unscreened and np.array(unscreened),
        )
    for count, step in enumerate(response.iterate(patterns, step, tolerance, job.stop), 1):  # noqa: B020
        if step.derivatives is not None or time.time() - job.log.last_line > 20:
            job.log(
                "  "
                f"{name:44}{len(response.kpoints):9}{step.iteration:12}{step.error:11.1e}"
                f"{time.time() - job.start:10.1f}"
            )
        if step.derivatives is not None:
            for key in ("batch", "densities"):
                progress.pop(key, None)
            return step
        progress["batch"] = [
            name,
            step.iteration,
            step.error,
            None if step.unscreened is None else step.unscreened.tolist(),
        ]
        progress["densities"] = Field(
            grid, step.densities.reshape(2 * len(patterns) * step.densities.shape[1], len(grid))
        )
        job.step_done()
        if count == settings.scf.max_iterations:
            job.log.warn(f"the response did not converge in {count} iterations")
            raise Halt(stopped=False)
    raise Halt(stopped=True)


def heading(job: Job) -> None:
    job.log.heading(f"{'Perturbation theory':46} k-points  iterations      error  time (s)")


def field_response(job: Job, ground: Ground, name: str = "electric field") -> FieldResponse:
    charges = ground.problem.model.ionic_charges
    step = _converge(job, _prepare(ground, np.zeros(3)), np.eye(3 * len(charges) + 3, dtype=complex)[-3:], name)
    assert step.derivatives is not None and step.unscreened is not None
    electronic = step.derivatives[:, :-3].real.reshape(3, -1, 3).swapaxes(0, 1)
    screened = step.derivatives[:, -3:].real
    return FieldResponse(
        -(screened + screened.T) / 2, -step.unscreened, charges[:, None, None] * np.eye(3) - electronic
    )


def force_constants(job: Job, ground: Ground, q: Array) -> Array:
    """The columns of C(q) that belong to the moving atoms, from the checkpoint as far as that has them."""
    problem, progress, label = ground.problem, job.progress, ", ".join(f"{x + 0.0:.6g}" for x in q)
    key, structure = f"q = ({label})", problem.model.structure
    if key not in progress:
        symmetry, moving = problem.discretization.symmetry, job.plan.freedom.counts > 0
        patterns, ends = job.world.decide(
            partial(displacement_patterns, structure, symmetry, q, moving, batch_size(job.plan))
        )
        progress[key], progress[f"{key} patterns"], progress[f"{key} ends"] = (
            np.zeros_like(patterns[:, :-3]),
            patterns,
            [0, *ends],
        )
    derivatives, patterns, ends = (progress[key + part] for part in ("", " patterns", " ends"))
    response = _prepare(ground, q) if len(ends) > 1 else None
    while response and len(ends) > 1:
        step = _converge(job, response, patterns[ends[0] : ends[1]], f"{key}, patterns {ends[0] + 1} to {ends[1]}")
        assert step.derivatives is not None
        derivatives[ends[0] : ends[1]] = step.derivatives[:, :-3]
        ends.pop(0)
        job.step_done()
    return derivatives.T @ patterns[:, :-3].conj()
