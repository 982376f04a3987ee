"""A tiny input for every pair of a task and an option, and whether pardft takes it."""

from pathlib import Path

from pardft import InputError
from pardft.input.reading import read_input
from pardft.parallel.comm import Comm
from pardft.registry import task_named
from pardft.runs.plan import make_plan

EMPTY = Path(__file__).parents[1] / "bench" / "inputs" / "empty.toml"
GAMMA = [[0, 0, 0]]


def _structure(cell, species, positions, periodic):
    vectors = (
        [[side * (axis == row) for axis in range(3)] for row, side in enumerate(cell)]
        if not isinstance(cell[0], list)
        else cell
    )
    flags = [axis < periodic for axis in range(3)]
    keys = {"cell": vectors, "species": species, "positions": positions, "periodic": flags}
    return {f"structure.{name}": value for name, value in keys.items()} | {"kpoints.grid": [1 + flag for flag in flags]}


def _hydride(periodic):
    cell = [5.4 if axis < periodic else 7.5 for axis in range(3)]
    return _structure(cell, ["Al", "H"], [[0, 0, 0], [0, 0, 1.7]], periodic)


def _fcc(half):
    return [[0, half, half], [half, 0, half], [half, half, 0]]


CRYSTAL = _structure(_fcc(2.73), ["Al", "P"], [[0, 0, 0], [1.365] * 3], 3)
USUAL = {
    "xc": "pbe", "precision": "fast", "basis.cutoff": "3 Ha", "pseudopotentials.kind": "norm-conserving",
    "occupations.smearing": "none", "spin.polarized": False,
}  # fmt: skip
_FREE = {"occupations.smearing": "gaussian", "occupations.width": 0.05, "spin.polarized": None}
OPTIONS = {
    "Plain": {},
    "PAW": {"pseudopotentials.kind": "paw"},
    "Grid": {"basis.kind": "grid", "basis.cutoff": "9 Ha"},
    "All electrons": {"basis.kind": "orbitals", "basis.cutoff": None, "pseudopotentials.kind": None},
    "Spin": {"spin.polarized": True, "spin.total_moment": 0},
    "Spin-orbit": {"spin.orbit": True},
    "Meta-GGA": {"xc": "r2scan", "basis.cutoff": "5 Ha", "basis.density_cutoff": "60 Ha"},
    "Hybrid": {"xc": "pbe0"},
    "KLI": {"xc": "kli"},
    "vdW-DF": {"xc": "vdw-df2", "basis.density_cutoff": "30 Ha"},
    "D3": {"dispersion.method": "d3"},
    "U": {"hubbard.u": {"Al": 1.0}},
    "Sheet": _hydride(2),
    "Wire": _hydride(1),
    "Molecule": _hydride(0),
}
_COARSE = {"bands.points": GAMMA}
TASKS = {
    "scf": {},
    "relax": {"relax.force": 0.3},
    "vc-relax": {"relax.force": 0.3, "relax.stress": 5},
    "md": {"md.steps": 2, "md.temperature": 300},
    "neb": {"neb.images": 3, "neb.force": 5, "neb.nearest": False},
    "bands": {"bands.points": [[0, 0, 0], [0.25, 0, 0]]},
    "dos": {"dos.grid": None},
    "eos": {"eos.volumes": [0.85, 1, 1.1, 1.25, 1.45]},
    "elastic": {"elastic.relax": False},
    "converge": {"converge.accuracy": 1},
    "cohesive": {"cohesive.box": 5},
    "surface": {"surface.plane": [1, 1, 0], "surface.layers": [1, 2, 3], "surface.relax": False, "surface.vacuum": 7},
    "phonons": {"phonons.qpoints": GAMMA},
    "optics": {"optics.grid": None},
    "polarization": {"polarization.axes": [1]},
    "anisotropy": _FREE | {"anisotropy.directions": [[0, 0, 1], [1, 1, 1]], "spin.total_moment": None},
    "excitations": _hydride(0) | {"excitations.count": 1},
    "propagate": _hydride(0) | {"propagate.duration": 0.05, "propagate.directions": [[0, 0, 1]]},
    "gw": {"gw.bands": 16, "gw.cutoff": "1 Ha"},
    "rpa": {"rpa.bands": 16, "rpa.cutoff": "1 Ha"},
    "wannier": _COARSE | {"wannier.grid": None},
    "electron-phonon": _COARSE | {"wannier.grid": None, "phonons.grid": None, "basis.density_cutoff": "40 Ha"},
    "transport": _COARSE | {"wannier.grid": None, "transport.temperatures": [3000]},
    "heat": {"heat.supercell": None, "heat.grid": None, "heat.temperatures": [300], "heat.pairs": 3, "heat.cutoff": 3},
}


def settings_of(task, option):
    """A task's grid that is None above is the k-grid."""
    keys = USUAL | CRYSTAL | TASKS[task] | OPTIONS[option] | {"task": task}
    keys |= {
        name: keys["kpoints.grid"]
        for name, value in TASKS[task].items()
        if value is None and name.endswith(("grid", "supercell"))
    }
    if task in ("electron-phonon", "transport"):
        keys[f"{task}.grid"] = [4 * count - 4 or 1 for count in keys["kpoints.grid"]]
    if task == "surface" and option == "Spin":
        keys |= _FREE | {"structure.moments": [0.5, 0.5], "spin.total_moment": None}
    if (task, option) == ("transport", "Hybrid"):  # whose interpolated gap would close
        keys |= {"kpoints.grid": [3, 3, 3], "wannier.grid": [3, 3, 3]}
    if task == "neb":
        first, (x, y, z) = keys["structure.positions"]
        keys["neb.final_positions"] = [first, [x + 0.3, y - 0.3, z]]
    if task == "anisotropy":
        keys |= {"structure.moments": [1, 1], "spin.polarized": None, "spin.total_moment": None}
    return {name: value for name, value in keys.items() if value is not None}


def refusal(task, option):
    """The message that comes before any work, or None."""
    try:
        source = read_input(EMPTY, list(settings_of(task, option).items()), None)
        task_named(task).forecast(make_plan(source, Comm()))
    except InputError as error:
        return str(error)
    return None
