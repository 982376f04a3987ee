"""PAW-XML, as in the JTH table and GPAW's setups.

These files have Blöchl's form of the method. It becomes that of Kresse and Joubert, Phys. Rev. B 59, 1758 (1999), by
unscreening the atom's smooth potential with the compensation charge counted in exchange and correlation.
"""

import re
from xml.etree import ElementTree

import numpy as np

from pardft.arrays import Array
from pardft.atom.configuration import LETTERS
from pardft.atom.mesh import Mesh
from pardft.atom.potentials import radial_xc
from pardft.maths.radial import bessel_zeros, reduced_bessel
from pardft.pseudo.data import MAX_L, PartialWaves, Pseudopotential, Shell, Unsupported
from pardft.pseudo.upf_augmentation import tabulated
from pardft.text import fortran_float, fortran_floats
from pardft.xc.catalogue import functional, is_known, parent_of

_Y00 = (4 * np.pi) ** -0.5  # densities and potentials are stored as their components along this
_FUNCTIONALS = {"pw": "lda", "lda": "lda", "pz": "lda-pz", "vwn": "lda-vwn", "gga_x_pbe+gga_c_pbe": "pbe"}
_GAUSSIAN_REACH = 4.5  # in its radii, where exp(-x²) is 2e-9
_GRIDS = {  # r and its derivative, as functions of the index and the parameters
    "r=a*exp(d*i)": lambda i, a, d, **_: (a * np.exp(d * i), a * d * np.exp(d * i)),
    "r=a*(exp(d*i)-1)": lambda i, a, d, **_: (a * np.expm1(d * i), a * d * np.exp(d * i)),
    "r=a*i/(n-i)": lambda i, a, n, **_: (a * i / (n - i), a * n / (n - i) ** 2),
    "r=a*i/(1-b*i)": lambda i, a, b, **_: (a * i / (1 - b * i), a / (1 - b * i) ** 2),
    "r=d*i": lambda i, d, **_: (d * i, d + 0 * i),
}


class _File:
    """Its functions, on the longest of its meshes without the point r = 0."""

    def __init__(self, text: str) -> None:
        if re.search(r"<!(DOCTYPE|ENTITY)", text):
            raise Unsupported("XML with a document type of its own")
        try:
            self.root = ElementTree.fromstring(re.sub(r"<\?.*?\?>|<!--.*?-->", "", text, flags=re.DOTALL))
        except ElementTree.ParseError as error:
            raise ValueError(f"it is not valid XML ({error})") from None
        self.grids = {grid.attrib["id"].strip(): self._grid(grid.attrib) for grid in self.root.iter("radial_grid")}
        if not self.grids:
            raise ValueError("<radial_grid> is missing")
        r, dr = max(self.grids.values(), key=lambda grid: len(grid[0]))
        if not all(np.allclose(other, r[: len(other)], rtol=1e-8) for other, _ in self.grids.values()):
            raise Unsupported("PAW-XML with functions on different meshes")
        self._first = int(r[0] == 0)
        self.mesh = Mesh(r[self._first :], dr[self._first :])

    @staticmethod
    def _grid(attributes: dict[str, str]) -> tuple[Array, Array]:
        equation, first, last = attributes["eq"].replace(" ", ""), int(attributes["istart"]), int(attributes["iend"])
        if equation not in _GRIDS:
            raise Unsupported(f"PAW-XML on a mesh of the form {equation}")
        needed = set(re.findall(r"\b[abdn]\b", equation))
        if not 0 <= first < last < 100_000:
            raise ValueError(f"a mesh goes from {first} to {last}")
        with np.errstate(all="ignore"):
            r, dr = _GRIDS[equation](np.arange(first, last + 1), **{n: fortran_float(attributes[n]) for n in needed})  # type: ignore[operator]
        if not (np.isfinite(r).all() and (np.diff(r) > 0).all()):
            raise ValueError("a mesh does not rise")
        return r, dr

    def one(self, name: str, state: str | None = None) -> ElementTree.Element:
        for element in self.root.iter(name):
            if state is None or element.get("state", "").strip() == state:
                return element
        raise ValueError(f"<{name}> is missing" + (f" for {state}" if state else ""))

    def function(self, name: str, state: str | None = None) -> Array:
        element = self.one(name, state)
        values = fortran_floats(element.text or "")
        if len(values) != len(self.grids[element.attrib["grid"].strip()][0]):
            raise ValueError(f"<{name}> does not have a value for each point of its mesh")
        return np.pad(values[self._first :], (0, len(self.mesh.r) + self._first - len(values)))


def _shape(file: _File, l: int) -> Array:
    """r² g(r) of the compensation charge with ∫ r^(l+2) g dr = 1."""
    attributes, r = file.one("shape_function").attrib, file.mesh.r
    kind = attributes["type"].strip()
    if kind not in ("gauss", "sinc", "bessel"):
        raise Unsupported(f"PAW-XML with compensation charges of the shape {kind}")
    x = r / fortran_float(attributes["rc"])
    if kind == "gauss":
        shape = np.exp(-x * x) * (x < _GAUSSIAN_REACH)
    elif kind == "sinc":
        shape = np.sinc(x) ** 2 * (x < 1)
    else:  # two Bessel functions that vanish at the radius, and whose slopes cancel there
        zeros = bessel_zeros(l, 3.5 * np.pi)[:2]
        slopes = zeros**2 * reduced_bessel(l + 1, zeros)
        shape = (reduced_bessel(l, zeros[0] * x) / slopes[0] - reduced_bessel(l, zeros[1] * x) / slopes[1]) * (x < 1)
    return r ** (l + 2) * shape / file.mesh.integrate(r ** (2 * l + 2) * shape)


def _functional_of(file: _File) -> str:
    written = file.one("xc_functional").attrib["name"].strip()
    name = written.lower().replace("xc_", "")
    name = _FUNCTIONALS.get(name, name)
    if not is_known(name) or parent_of(name) != name:
        raise Unsupported(f"PAW-XML for the functional {written}")
    return name


def parse_pawxml(text: str) -> Pseudopotential:
    file = _File(text)
    mesh, r, atom, xc = file.mesh, file.mesh.r, file.one("atom").attrib, _functional_of(file)
    number, charge, area = fortran_float(atom["Z"]), fortran_float(atom["valence"]), 4 * np.pi * r * r
    states = [{key: value.strip() for key, value in state.attrib.items()} for state in file.one("valence_states")]
    if any("kappa" in state for state in states):
        raise Unsupported("PAW-XML with spin-orbit partial waves")
    ls, occupations = [int(s["l"]) for s in states], np.array([fortran_float(s.get("f", "0")) for s in states])
    if not states or not 0 <= min(ls) <= max(ls) <= MAX_L or abs(occupations.sum() - charge) > 1e-3:
        raise ValueError("its valence states do not hold its valence electrons, or have an l above 3")
    waves, smooth, betas = (
        np.array([r * file.function(name, state["id"]) for state in states])
        for name in ("ae_partial_wave", "pseudo_partial_wave", "projector_function")
    )
    core, smooth_core = _Y00 * file.function("ae_core_density"), _Y00 * file.function("pseudo_core_density")
    shapes = [_shape(file, order) for order in range(2 * max(ls) + 1)]

    radii = [
        fortran_float(element.attrib["rc"]) for element in (*file.root.iter("state"), *file.root.iter("paw_radius"))
    ]
    sphere = max(int(np.searchsorted(r, max(radii))), int(np.flatnonzero(shapes[0])[-1])) + 4
    inside = np.arange(len(r)) < sphere
    reach = max(sphere, int(np.flatnonzero(np.abs(betas).max(axis=0) > 1e-10 * np.abs(betas).max())[-1]) + 3)
    projectors = tuple(Shell(l, beta[:reach]) for l, beta in zip(ls, betas, strict=True))
    products, smooth_products = waves[:, None] * waves * inside, smooth[:, None] * smooth * inside
    moments = [(products - smooth_products) @ (r**order * mesh.dr) for order in range(len(shapes))]
    augmentation = tabulated(projectors, min(sphere, len(r)), lambda i, j, L: moments[L][i, j] * shapes[L])

    # The potentials of the true ion and of the smooth one.
    valence = occupations @ smooth**2
    compensated = valence + occupations @ np.diagonal(moments[0]) * shapes[0]
    of_the_ion = mesh.coulomb(area * core) - number / r
    local = mesh.coulomb(area * smooth_core - (charge + mesh.integrate(area * smooth_core)) * shapes[0])
    local += _Y00 * file.function("zero_potential")
    blochl, kresse = (
        radial_xc(mesh, functional(xc), (n / area + smooth_core)[None])[1][0] for n in (valence, compensated)
    )
    local += (blochl - kresse) * inside

    kinetic = fortran_floats(file.one("kinetic_energy_differences").text or "").reshape(len(states), len(states))
    smooth_charges = smooth_products + moments[0][:, :, None] * shapes[0]
    coupling = (kinetic + (products * of_the_ion - smooth_charges * local) @ mesh.dr) * np.equal.outer(ls, ls)
    bound = [(state, l, wave) for state, l, wave in zip(states, ls, smooth, strict=True) if "n" in state]
    suggested = file.root.find("pw_ecut")
    return Pseudopotential(
        element=atom["symbol"].strip().capitalize(),
        charge=charge,
        functional=xc,
        r=r,
        dr=mesh.dr,
        local=local,
        projectors=projectors,
        coupling=(coupling + coupling.T) / 2,
        core_density=smooth_core,
        valence_density=compensated,
        orbitals=tuple(Shell(l, wave, fortran_float(s.get("f", "0")), s["n"] + LETTERS[l]) for s, l, wave in bound),
        augmentation=augmentation,
        partial_waves=PartialWaves(waves, smooth, sphere, core, occupations),
        suggested_cutoffs=(0.0 if suggested is None else fortran_float(suggested.attrib["high"]), 0.0),
    )
