"""`cell_dofree`: what may change of a cell that relaxes or moves."""

import numpy as np

from pardft.arrays import Array
from pardft.crystal.freedom import common_span, projector_onto
from pardft.input.pwx.lattices import strains_within
from pardft.input.pwx.syntax import Fault
from pardft.input.pwx.translation import Translation

_STRETCHES = ("x", "y", "z", "xy", "xz", "yz", "xyz")
_STRAINS = {name: name for name in ("all", "volume", "shape", *_STRETCHES)} | {
    "2dxy": "plane",
    "2dshape": "plane-shape",
}
_EVERY, _PLANE = np.ones((3, 3)), np.outer([1, 1, 0], [1, 1, 0])
# Which Cartesian components (columns) of which vectors (rows) may change.
_COMPONENTS = {
    **{name: np.diag([axis in name for axis in "xyz"]) for name in _STRETCHES},
    **dict.fromkeys(["2dxy", "2dshape"], _PLANE),
    **{name: _EVERY - np.diag(row) for name, row in zip("abc", np.eye(3), strict=True)},
    **{f"fix{name}": _EVERY - row[:, None] for name, row in zip("abc", np.eye(3), strict=True)},
    **{f"epitaxial_{name}": _EVERY * row[:, None] for name, row in zip(["bc", "ac", "ab"], np.eye(3), strict=True)},
}


def _deformations(cell: Array, components: Array) -> Array:
    """The projector (9, 9) onto those that change only these components."""
    changes = np.eye(9).reshape(9, 3, 3)[components.ravel() != 0]
    return projector_onto(np.linalg.solve(cell, changes).mT)


def translate_dofree(to: Translation, section: str) -> None:
    options = dict.fromkeys([*_STRAINS, *_COMPONENTS])
    meanings = {name: (False, name) for name in options} | {"default": (False, "all"), "ibrav": (True, "all")}
    word = to.keywords.get("cell_dofree", str, "").lower()
    if word.startswith("ibrav+"):
        meanings = {f"ibrav+{name}": (True, name) for name in options}
    keeps_lattice, option = to.choose("cell_dofree", "all", meanings)
    strain, allowed = _STRAINS.get(option, "all"), np.eye(9)
    if option in _COMPONENTS:
        of_components = _deformations(np.array(to.source.table["structure"]["cell"]), _COMPONENTS[option])
        # Single components make a plain strain only if the other vectors have none along those axes.
        if option not in _STRAINS or not np.allclose(of_components, _deformations(np.eye(3), _COMPONENTS[option])):
            if option == "2dshape":
                raise Fault(
                    to.keywords.line("cell_dofree"), "2Dshape needs two vectors in the xy plane and one along z"
                )
            strain, allowed = "all", of_components
    if keeps_lattice and to.ibrav:
        allowed = common_span(allowed, projector_onto(strains_within(to.ibrav)))
    elif keeps_lattice:
        to.source.notes.append("with ibrav = 0, cell_dofree = 'ibrav' keeps only the symmetry of the crystal")
    to.put(f"{section}.strain", "cell_dofree", strain)
    if np.trace(allowed) < 0.5:
        raise Fault(to.keywords.line("cell_dofree"), f"cell_dofree = '{word}' lets nothing of this cell change")
    if np.trace(allowed) < 8.5:
        to.put(f"{section}.deformations", "cell_dofree", (allowed.round(14) + 0.0).tolist())
