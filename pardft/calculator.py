"""pardft as a calculator of ASE."""

import os
import time
import warnings
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from ase import Atoms
from ase.calculators.abc import GetOutputsMixin
from ase.calculators.calculator import Calculator, SCFError, all_changes
from ase.stress import full_3x3_to_voigt_6_stress

from pardft.analysis.populations import lowdin_analysis
from pardft.api import dotted, one_thread
from pardft.errors import InputError, NotConverged
from pardft.input.atoms import describe_atoms
from pardft.input.reading import complete, fill_in
from pardft.input.source import Source
from pardft.methods.grid.observables import observe
from pardft.methods.grid.solution import Solution
from pardft.output.log import Log
from pardft.output.results import GroundState
from pardft.parallel.comm import Comm
from pardft.parallel.layout import Layout
from pardft.registry import GROUND_STATE
from pardft.runs import report
from pardft.runs.doubts import warn_of_doubts
from pardft.runs.forecast import forecast_of
from pardft.runs.plan import Plan, make_plan
from pardft.runs.survey import findings, may_have_a_gap, survey_plan
from pardft.units import ANGSTROM

_SAME_KPOINTS = 0.15  # the strain up to which the first k-grid is kept, so that energies stay smooth
_SAME_BOX = 2.0  # Å by which a molecule may outgrow the box that it was given
_SMALL_MOVE = 1.5  # bohr
_OF_THE_SYSTEM = ("further", "species", "spin", "total moment", "charge", "periodicity")


class _NotConverged(NotConverged, SCFError):
    """Both pardft's error and ASE's."""


class Pardft(Calculator, GetOutputsMixin):
    """Settings are the keys of an input file: `Pardft(xc="pbe", kpoints={"grid": [4, 4, 4]})`.

    All ranks of `comm`, an mpi4py communicator, make the same calls; the default is all ranks. `log` is a file to
    append to, or "-" for the screen. Each geometry starts from the orbitals of the one before.
    """

    implemented_properties: ClassVar = ["energy", "free_energy", "forces", "stress", "magmom", "magmoms", "dipole"]  # type: ignore[misc]
    discard_results_on_any_change = True

    def __init__(
        self, *, comm: Any = None, layout: str | None = None, log: str | os.PathLike[str] | None = None, **settings: Any
    ) -> None:
        self._world = Comm.world() if comm is None else Comm(comm)
        self._layout = Layout.parse(layout) if layout else None
        self._log = Log(self._world.is_root and log is not None, on_screen=log == "-")
        if log not in (None, "-"):
            self._log.save_to(Path(log))
        self._last: tuple[Plan, Solution] | None = None
        super().__init__(**settings)

    def set(self, **settings: Any) -> Any:
        """Change whole sections or single top-level keys. A misspelt one is refused at once."""
        source = Source("Pardft", {})
        for key, value in dotted(self.parameters | settings):
            source.set(key, value)
        if source.settings().task != GROUND_STATE:
            raise InputError("Pardft computes ground states, so it has no task; use ASE's tools, or pardft.run")
        changed = super().set(**settings)
        self._last = None if changed else self._last
        return changed

    def _source(self, atoms: Atoms) -> Source:
        """What was chosen for the last geometry is kept while it fits."""
        source, atoms = Source("Pardft", {}), atoms.copy()
        last = self._last[0] if self._last and self._last[0].model.elements == atoms.get_chemical_symbols() else None
        missing = ~atoms.cell.array.any(axis=1) & ~atoms.pbc
        described = describe_atoms(atoms, "Pardft", source.notes)
        if last and last.model.structure.periodic == tuple(atoms.pbc):
            old = last.model.structure.cell / ANGSTROM
            if (np.abs(atoms.cell.array - old)[missing] < _SAME_BOX).all():
                atoms.cell[missing] = old[missing]
                described["structure.cell"] = atoms.cell.tolist()
            strain = np.abs(np.linalg.solve(old, atoms.cell.array) - np.eye(3)).max()
            if strain < _SAME_KPOINTS and last.kpoints.grid:
                source.set("kpoints.grid", list(last.kpoints.grid))
                source.surveyed = last.source.surveyed
            if strain < 1e-12:
                source.set("basis.fft_grid", list(last.discretization.shape))
        for key, value in dotted(self.parameters):
            source.set(key, value)
        fill_in(source, described, "the atoms")
        return complete(source, Path())

    def _iterate(self, plan: Plan, solution: Solution, start: float) -> None:
        report.report_iteration_heading(self._log, plan.model, plan.tolerance)
        for state in islice(solution.iterate(plan.tolerance), plan.settings.scf.max_iterations):
            report.report_iteration(self._log, state, start)

    def _start(self, plan: Plan, start: float) -> tuple[Plan, Solution]:
        """From the last solution, if that was for the same atoms and moments. A new k-grid suits a gap."""
        last, self._last = self._last, None
        plan = replace(plan, needs=plan.needs._replace(may_melt=True))  # the caller may do anything with the atoms
        is_new = not last or any(plan.identity[name] != last[0].identity[name] for name in _OF_THE_SYSTEM)
        if is_new:
            report.report_plan(self._log, plan, forecast_of(plan))
        if may_have_a_gap(plan):
            survey = survey_plan(plan, self._world, self._log)
            self._iterate(survey, rough := survey.solution(self._world), start)
            plan = plan.surveyed(self._world, findings(plan, rough, self._log))
            (solution := plan.solution(self._world)).refine(rough)
            return plan, solution
        return plan, plan.solution(self._world) if is_new or not last else self._following(plan, *last)

    def _following(self, plan: Plan, before: Plan, solution: Solution) -> Solution:
        structure = plan.model.structure
        near = np.abs(structure.positions - before.model.structure.positions).max() < _SMALL_MOVE
        same_cell = np.allclose(structure.cell, before.model.structure.cell, 0, 1e-12)
        if near and same_cell and plan.discretization.is_like(before.discretization):
            solution.move(structure)
            return solution
        new = plan.solution(self._world)
        # After a jump, a magnet finds the state that a new calculator would.
        if structure.resembles(before.model.structure) and ((near and same_cell) or not plan.model.has_many_states):
            new.take_over(solution)
        return new

    def calculate(
        self, atoms: Atoms | None = None, properties: Any = ("energy",), system_changes: Any = all_changes
    ) -> None:
        if atoms is not None:
            self.atoms = atoms.copy()
        self.results, log, start = {}, self._log, time.time()
        with one_thread():
            source = self._world.decide(lambda: self._source(self.atoms))
            plan, solution = self._start(make_plan(source, self._world, self._layout), start)
            self._iterate(plan, solution, start)
            self._last = plan, solution
            if not solution.state.converged:
                raise _NotConverged(
                    f"no self-consistency in {solution.state.iteration} iterations; see scf.max_iterations"
                )
            found = observe(solution)
            known = len(log.warnings)
            warn_of_doubts(log, solution, found, bool(plan.source.surveyed))
            moments = lowdin_analysis(solution).moments if plan.model.spin.is_magnetic else np.zeros(len(self.atoms))
        report.report_results(log, plan.model, solution.state, found)
        if self._world.is_root and not log.active:
            for warning in [*source.warnings, *plan.discretization.warnings, *log.warnings[known:]]:
                warnings.warn(warning, stacklevel=2)
        results, kpoints = GroundState.of(solution, found).saved(), plan.discretization.kpoints
        kept = ("energy", "free_energy", "forces", "dipole", "eigenvalues", "occupations")
        self.results = {name: results[name] for name in kept if name in results} | {
            "stress": full_3x3_to_voigt_6_stress(results["stress"]),
            "fermi_level": results["fermi_level"] + 1e-9,  # ASE counts only the levels below it as occupied
            "magmom": results.get("magnetization", results.get("magnetic_moment", 0.0)),
            "magmoms": moments,
            "ibz_kpoints": kpoints.points,
            "kpoint_weights": kpoints.weights,
        }

    def _outputmixin_get_results(self) -> Any:
        from ase.outputs import Properties

        return Properties({name: value for name, value in self.results.items() if "magmom" not in name})

    def get_number_of_iterations(self) -> int:
        """Of the last self-consistent field."""
        return self._last[1].state.iteration if self._last else 0
