"""pardft as a calculator of ASE."""

import os
import time
import warnings
from collections.abc import Iterator
from copy import copy, deepcopy
from dataclasses import replace
from itertools import count, islice
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from ase import Atoms
from ase.calculators.abc import GetOutputsMixin
from ase.calculators.calculator import Calculator, PropertyNotPresent, SCFError, all_changes, kpts2kpts
from ase.dft.kpoints import monkhorst_pack
from ase.stress import full_3x3_to_voigt_6_stress

from pardft.analysis.populations import lowdin_analysis
from pardft.api import dotted, one_thread
from pardft.arrays import Array, Table
from pardft.crystal.kpoints import labels_of
from pardft.errors import InputError, NotConverged
from pardft.input.atoms import describe_atoms
from pardft.input.kpts import is_band_path, kpts_as_keys
from pardft.input.reading import complete, fill_in
from pardft.input.schema import PLANE_WAVES
from pardft.input.source import Source
from pardft.methods.grid.observables import observe
from pardft.methods.grid.solution import Solution
from pardft.model.spin import sum_and_difference
from pardft.output.log import Log
from pardft.output.results import GroundState
from pardft.parallel.comm import Comm
from pardft.parallel.for_ase import tell_ase_of_mpi
from pardft.parallel.layout import Layout
from pardft.registry import GROUND_STATE
from pardft.runs import report
from pardft.runs.doubts import warn_of_doubts
from pardft.runs.forecast import forecast_of
from pardft.runs.plan import Plan, make_plan
from pardft.runs.survey import findings, may_have_a_gap, survey_plan
from pardft.states.spectrum import levels_at
from pardft.tasks.bands import BandKeys
from pardft.tasks.sweep import bands_to_show, check_sweep
from pardft.units import ANGSTROM, EV

tell_ase_of_mpi()

_File = str | os.PathLike[str] | None
_SAME_KPOINTS = 0.15  # the strain up to which the first k-grid is kept, so that energies stay smooth
_SAME_BOX = 2.0  # Å by which a molecule may outgrow the box that it was given
_SMALL_MOVE = 1.5  # bohr
_NOTHING_YET = "nothing has been computed yet; ask the atoms for their energy first"
_OF_THE_SYSTEM = ("further", "species", "spin", "total moment", "charge", "periodicity")


class _NotConverged(NotConverged, SCFError):
    """Both pardft's error and ASE's."""


def _keys_among(parameters: Table) -> Iterator[tuple[str, Any]]:
    return dotted({name: value for name, value in parameters.items() if name not in ("kpts", "bandpath")})


def _whole_zone(plan: Plan) -> tuple[Array, Array]:
    """The k-points before symmetry, a grid in ASE's order; and the irreducible point that stands for each."""
    points, grid, basis = plan.kpoints.points, plan.kpoints.grid, plan.discretization
    if grid:
        points = monkhorst_pack(grid)
        points += ((plan.kpoints.points[0] - points[0]) * grid).round(9) % 1 / grid
    number_of: dict[int, int] = {}
    for rotation in [*basis.symmetry.on_k, np.eye(3)]:
        number_of |= zip(labels_of(basis.kpoints.points @ rotation).tolist(), count(), strict=False)
    return points, np.array([number_of[label] for label in labels_of(points).tolist()])


class Pardft(Calculator, GetOutputsMixin):
    """Settings are the keys of an input file: `Pardft(xc="pbe", kpoints={"grid": [4, 4, 4]})`.

    All ranks of `comm`, an mpi4py communicator, make the same calls; the default is all ranks. `log`, or `txt`, is a
    file to append to, or "-" for the screen. `kpts` is as elsewhere in ASE. Each geometry starts from the orbitals of
    the one before.
    """

    implemented_properties: ClassVar = [  # type: ignore[misc]
        "energy", "free_energy", "forces", "stress", "magmom", "magmoms", "dipole", "charges",
    ]  # fmt: skip
    discard_results_on_any_change = accepts_bandpath_keyword = True

    def __init__(
        self, *, comm: Any = None, layout: str | None = None, log: _File = None, txt: _File = None, **settings: Any
    ) -> None:
        if log is not None and txt is not None:
            raise InputError("Pardft: log and txt are the same thing; give one")
        self._world = Comm.world() if comm is None else Comm(comm)
        self._layout = Layout.parse(layout) if layout else None
        if self._layout and self._layout.outer > 1:
            raise InputError("a calculator has no outer axis; give each one a communicator of its own as `comm`")
        self._last: tuple[Plan, Solution] | None = None
        self._zone: tuple[Array, Array] | None = None  # all k-points, and the irreducible one of each
        self._open_the_log(log or txt)
        super().__init__(**settings)

    def _open_the_log(self, file: _File) -> None:
        if not isinstance(file, str | os.PathLike | None):
            raise InputError('Pardft: log and txt take the name of a file, "-" for the screen, or None')
        self._file, self._log = file, Log(self._world.is_root and file is not None, on_screen=file == "-")
        if file is not None and file != "-":
            self._log.save_to(Path(file))

    def __getstate__(self) -> Table:
        """The settings and the results. The orbitals stay behind, so a copy finds its next ground state afresh."""
        return vars(self) | {"_last": None, "_log": None}

    def __setstate__(self, state: Table) -> None:
        vars(self).update(state)
        self.parameters, self.results = copy(self.parameters), copy(self.results)
        self._open_the_log(self._file)

    def __deepcopy__(self, known: dict[int, Any]) -> "Pardft":
        """On the same ranks."""
        known[id(self)], known[id(self._world)] = (twin := object.__new__(type(self))), self._world
        twin.__setstate__(deepcopy(self.__getstate__(), known))
        return twin

    def set(self, **settings: Any) -> Any:
        """Change whole sections or single top-level keys. A misspelt one is refused at once.

        A band path for `kpts` leaves the ground state its k-points, and only says where levels are wanted.
        """
        if "txt" in settings:
            self._open_the_log(settings.pop("txt"))
        if "kpts" in settings:
            path = settings.pop("kpts") if is_band_path(settings["kpts"]) else None
            settings |= {"bandpath": path} if path or self.parameters.get("bandpath") else {}
        source, merged = Source("Pardft", {}), self.parameters | settings
        for key, value in _keys_among(merged):
            source.set(key, value)
        keys = source.settings()
        if keys.task != GROUND_STATE:
            raise InputError("Pardft computes ground states, so it has no task; use ASE's tools, or pardft.run")
        if keys.structure.standardize != "none":
            raise InputError(
                "Pardft takes the atoms as they are, so it has no structure.standardize; see ase.spacegroup"
            )
        if keys.basis.kind != PLANE_WAVES:
            raise InputError(f"Pardft: basis.kind = {keys.basis.kind} is not supported; use pardft.run")
        if merged.get("kpts") is not None and source.has("kpoints"):
            raise InputError("Pardft: kpts and kpoints say the same thing; give one")
        changed = super().set(**settings)
        self._last = None if changed.keys() - {"bandpath"} else self._last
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
        for key, value in _keys_among(self.parameters):
            source.set(key, value)
        if (kpts := self.parameters.get("kpts")) is not None:
            for key, value in kpts_as_keys(kpts, atoms).items():
                source.set(key, value, "Pardft, kpts")
        source.warn_of_idle(["evaluate", "output"], "in a calculator; use pardft.run")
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
        if system_changes or not (self.results and self._last):
            self._solve()
        if "charges" in properties:
            with one_thread():
                self.results["charges"] = lowdin_analysis(self._solution()).charges

    def _solution(self) -> Solution:
        """Of the present atoms. A copy of a calculator has to find it again."""
        if self.atoms is None:
            raise PropertyNotPresent(_NOTHING_YET)
        if not (self.results and self._last):
            self._solve()
        assert self._last is not None
        return self._last[1]

    def _solve(self) -> None:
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
        self._zone = _whole_zone(plan)
        if path := self.parameters.get("bandpath"):
            self._follow(plan, solution, kpts2kpts(path, self.atoms).kpts)

    def _follow(self, plan: Plan, solution: Solution, points: Array) -> None:
        """Put the levels along a path in the place of the ground state's."""
        bands = bands_to_show(plan, plan.settings.of(BandKeys).count, solution.state.bands)
        check_sweep(plan, points, bands, "bands.count")
        with one_thread():
            levels = levels_at(solution, points, bands) / EV
        weights = np.full(len(points), 1 / len(points))
        self.results |= {"eigenvalues": levels, "ibz_kpoints": points, "kpoint_weights": weights}
        del self.results["occupations"]
        self._zone = points, np.arange(len(points))

    def band_structure(self) -> Any:
        """ASE's, with the labels of the path if one was given."""
        from ase.spectrum.band_structure import get_band_structure

        path = self.parameters.get("bandpath")
        return get_band_structure(calc=self, path=path and kpts2kpts(path, self.atoms))

    def _known_zone(self) -> tuple[Array, Array]:
        if not (self.results and self._zone):
            raise PropertyNotPresent(_NOTHING_YET)
        return self._zone

    def get_bz_k_points(self) -> Array:
        return self._known_zone()[0]

    def get_bz_to_ibz_map(self) -> Array:
        return self._known_zone()[1]

    def get_pseudo_density(self, spin: int | None = None, pad: bool = True) -> Array:
        """The valence electrons in 1/Å³, with any augmentation, on the grid [x, y, z]; of one spin if it is given."""
        density = self._solution().state.density.field
        rows, grid = density.coefficients, density.grid
        if spin is not None and (len(rows) == 4 or spin not in (0, 1)):
            raise InputError("Pardft: the spin of a density is 0 or 1, and there is none with non-collinear moments")
        coefficients = rows[0] if spin is None else sum_and_difference(rows)[spin % len(rows)] / 2
        return grid.whole(grid.to_real(coefficients)).T * ANGSTROM**3

    def _outputmixin_get_results(self) -> Any:
        from ase.outputs import Properties

        return Properties({name: value for name, value in self.results.items() if "magmom" not in name})

    def get_number_of_iterations(self) -> int:
        """Of the last self-consistent field."""
        return self._last[1].state.iteration if self._last else 0
