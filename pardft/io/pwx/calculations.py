"""What each `calculation` of pw.x becomes, with the keywords that steer it."""

import numpy as np

from pardft.crystal.freedom import STRAINS
from pardft.crystal.kpoints import monkhorst_pack
from pardft.io.pwx.syntax import Fault
from pardft.io.pwx.translation import Translation


def _relax(to: Translation) -> None:
    to.choose("ion_dynamics", "bfgs", dict.fromkeys(["bfgs", "damp", "fire"]))  # all lead to the same minimum
    to.copy("relax.force", "forc_conv_thr", float, 1e-3, "Ry/bohr")
    to.copy("relax.energy", "etot_conv_thr", float, 1e-4, "Ry")
    to.copy("relax.steps", "nstep", int, 50)


def _vc_relax(to: Translation) -> None:
    _relax(to)
    to.choose("cell_dynamics", "bfgs", dict.fromkeys(["bfgs", "damp-pr", "damp-w"]))
    to.copy("relax.pressure", "press", float, unit="kbar")
    to.copy("relax.stress", "press_conv_thr", float, 0.5, "kbar")
    strain = to.choose("cell_dofree", "all", {name: name for name in STRAINS if name != "plane"} | {"2dxy": "plane"})
    # pw.x lets single components of the vectors change, which is a strain only if no other vector has any.
    cell = np.abs(to.source.table["structure"]["cell"]) > 1e-8
    letters = {"plane": "z", "all": "", "volume": "", "shape": ""}.get(strain, strain)
    if any(np.delete(cell[:, axis], axis).any() for axis in map("xyz".index, letters)) or (
        strain == "plane" and cell[2, :2].any()
    ):
        raise Fault(
            to.keywords.line("cell_dofree"), "this cell_dofree is not supported for oblique vectors; see relax.strain"
        )
    to.put("relax.strain", "cell_dofree", strain)


def _md(to: Translation) -> None:
    to.choose("ion_dynamics", "verlet", dict.fromkeys(["verlet", "velocity-verlet"]))
    to.choose("ion_velocities", "default", {"default": None})
    to.copy("md.steps", "nstep", int, 50)
    step = 2 * to.keywords.get("dt", float, 20.0)  # from Rydberg's unit of time
    to.put("md.time_step", "dt", f"{step!r} au")
    kinds = {"not_controlled": None, "not-controlled": None, "initial": "none", "svr": "bussi"}
    if thermostat := to.choose("ion_temperature", "not_controlled", kinds):
        to.copy("md.temperature", "tempw", float, 300.0)
        to.put("md.thermostat", "ion_temperature", thermostat)
        to.put("md.coupling_time", "nraise", f"{step * to.keywords.get('nraise', int, 1)!r} au")


def _without_scf(to: Translation) -> str:
    """The k-points and the band count are those of the spectrum. Return the task."""
    table = to.source.table
    kpoints, occupations = table.pop("kpoints"), table.pop("occupations", {})
    bands, _ = occupations.pop("bands", None), occupations.pop("add_bands", None)
    task = "dos" if "grid" in kpoints and to.keywords.get("calculation", str).lower() == "nscf" else "bands"
    if task == "dos":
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
    to.source.follows_a_run = True
    return task


def translate_calculation(to: Translation) -> None:
    task = to.keywords.get("calculation", str, "scf").lower()
    if task in ("bands", "nscf"):
        task = _without_scf(to)
    elif steer := {"relax": _relax, "vc-relax": _vc_relax, "md": _md}.get(task):
        steer(to)
    to.put("task", "calculation", task)
