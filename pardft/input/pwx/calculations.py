"""What each `calculation` of pw.x becomes, with the keywords that steer it."""

import math
import os
from pathlib import Path

import numpy as np

from pardft.arrays import Table
from pardft.crystal.kpoints import monkhorst_pack
from pardft.input.pwx.cards import numbers, take
from pardft.input.pwx.dofree import translate_dofree
from pardft.input.pwx.syntax import Fault
from pardft.input.pwx.translation import Translation
from pardft.units import ANGSTROM, FEMTOSECOND


def _relax(to: Translation) -> None:
    to.choose("ion_dynamics", "bfgs", dict.fromkeys(["bfgs", "damp", "fire"]))  # all lead to the same minimum
    to.threshold("relax.force", "forc_conv_thr", 1e-3, 1e-5, "Ry/bohr")
    to.threshold("relax.energy", "etot_conv_thr", 1e-4, 1e-9, "Ry")
    to.copy("relax.steps", "nstep", int, 50)


def _vc_relax(to: Translation) -> None:
    _relax(to)
    to.choose("cell_dynamics", "bfgs", dict.fromkeys(["bfgs", "damp-pr", "damp-w"]))
    to.copy("relax.pressure", "press", float, unit="kbar")
    to.threshold("relax.stress", "press_conv_thr", 0.5, 0.005, "kbar")
    translate_dofree(to, "relax")


def _md(to: Translation, integrators: tuple[str, ...] = ("verlet", "velocity-verlet")) -> None:
    to.choose("ion_dynamics", "verlet", dict.fromkeys(integrators))
    if to.keywords.get("remove_rigid_rot", bool, False):
        raise Fault(to.keywords.line("remove_rigid_rot"), "remove_rigid_rot is not supported in dynamics; remove it")
    if to.choose("ion_velocities", "default", {"default": False, "from_input": True}):
        rows = take(to.parsed, "ATOMIC_VELOCITIES", len(to.source.table["structure"]["species"]), ", which is nat")
        velocities = np.array([numbers(row, 1, 3) for row in rows]) / 2  # from Rydberg's unit of time
        to.put("md.velocities", "ion_velocities", (velocities * FEMTOSECOND / ANGSTROM).tolist())
    elif "ATOMIC_VELOCITIES" in to.parsed.cards:
        to.source.warnings.append("the card ATOMIC_VELOCITIES has no effect without ion_velocities = 'from_input'")
    to.copy("md.steps", "nstep", int, 50)
    step = 2 * to.keywords.get("dt", float, 20.0)  # from Rydberg's unit of time
    to.put("md.time_step", "dt", f"{step!r} au")
    kinds = {"not_controlled": None, "not-controlled": None, "initial": "none", "svr": "bussi"}
    if thermostat := to.choose("ion_temperature", "not_controlled", kinds):
        to.copy("md.temperature", "tempw", float, 300.0)
        to.put("md.thermostat", "ion_temperature", thermostat)
        to.put("md.coupling_time", "nraise", f"{step * to.keywords.get('nraise', int, 1)!r} au")


def _vc_md(to: Translation) -> None:
    to.copy("md.pressure", "press", float, 0.0, "kbar")
    to.choose("cell_dynamics", "w", dict.fromkeys(["w", "pr"]))
    translate_dofree(to, "md")
    _md(to, integrators=("beeman", "verlet"))
    to.source.notes.append(
        "the cell moves as Martyna, Tobias and Klein have it: the ensemble is pw.x's, the path is not"
    )


def _berry_phase(to: Translation, kpoints: Table) -> None:
    """The last of pw.x's points on a string is the first again."""
    if "grid" not in kpoints:
        raise Fault(
            to.keywords.line("lberry"), "lberry is not supported with a list of k-points; use K_POINTS automatic"
        )
    to.source.table["polarization"] = kpoints
    to.put("polarization.axes", "gdir", [to.keywords.require("gdir", int)])
    to.put("polarization.points", "nppstr", to.keywords.require("nppstr", int) - 1)


def _without_scf(to: Translation) -> str:
    """The k-points and the band count are those of the spectrum. Return the task."""
    table = to.source.table
    kpoints, occupations = table.pop("kpoints"), table.pop("occupations", {})
    bands, _ = occupations.pop("bands", None), occupations.pop("add_bands", None)
    task = "dos" if "grid" in kpoints and to.keywords.get("calculation", str).lower() == "nscf" else "bands"
    if to.keywords.get("lberry", bool, False):
        task, bands = "polarization", None
        _berry_phase(to, kpoints)
    elif task == "dos":
        table["dos"] = kpoints | ({"width": occupations["width"]} if "width" in occupations else {})
        if occupations.get("smearing", "none") != "none":
            table["dos"]["method"] = occupations["smearing"]
    else:
        if "grid" in kpoints and np.prod(kpoints["grid"], dtype=float) > 1e5:
            raise Fault(to.parsed.cards["K_POINTS"].line, "these are too many k-points for bands; give a path")
        points = (
            kpoints.get("points") or monkhorst_pack(kpoints["grid"], kpoints.get("shift", (0, 0, 0))).points.tolist()
        )
        table["bands"] = {"points": points}
    to.put("dos.bands" if task == "dos" else "bands.count", "nbnd", bands)
    if "width" in occupations or "values" in occupations:
        table["occupations"] = occupations
    if not to.keywords.line("conv_thr"):
        to.source.set("scf.tolerance", None)
    to.source.directives.follows_a_run = True
    return task


def _earlier_runs(to: Translation) -> None:
    """What the input says of the run that it belongs to, and of its time."""
    keywords, directives = to.keywords, to.source.directives
    folder = keywords.get("outdir", str) or os.environ.get("ESPRESSO_TMPDIR", ".")
    directives.prefix = Path(os.path.expanduser(folder), keywords.get("prefix", str) or "pwscf")
    modes = {"from_scratch": False, "restart": True, "reset_counters": True}
    directives.restart = to.choose("restart_mode", "from_scratch", modes)
    places = {"default": None, "from_input": "input", "from_file": "file"}
    directives.positions_from = to.choose("ion_positions", "default", places)
    directives.max_seconds = keywords.get("max_seconds", float, math.inf)


def translate_calculation(to: Translation) -> None:
    _earlier_runs(to)
    task = to.keywords.get("calculation", str, "scf").lower()
    if task in ("bands", "nscf"):
        task = _without_scf(to)
    elif to.keywords.get("lberry", bool, False):
        raise Fault(to.keywords.line("lberry"), "lberry needs calculation = 'nscf'; or use --set task=polarization")
    elif steer := {"relax": _relax, "vc-relax": _vc_relax, "md": _md, "vc-md": _vc_md}.get(task):
        steer(to)
    to.put("task", "calculation", task.replace("vc-md", "md"))
