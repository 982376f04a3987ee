"""Writing norm-conserving and PAW data as UPF 2, as pw.x reads it."""

from html import escape
from itertools import combinations_with_replacement

import numpy as np

from pardft.arrays import Array
from pardft.atom.configuration import LETTERS
from pardft.atom.mesh import Mesh
from pardft.crystal.elements import SYMBOLS
from pardft.maths.radial import simpson_weights
from pardft.pseudo.data import PartialWaves, Pseudopotential, multipole_orders
from pardft.pseudo.upf_markup import SPIN_ORBIT_TAG
from pardft.units import RYDBERG
from pardft.xc.names import to_espresso


def _attributes(**values: object) -> str:
    return "".join(f'\n  {name}="{"FT"[v] if isinstance(v, bool) else escape(str(v))}"' for name, v in values.items())


def _section(tag: str, content: str, **attributes: object) -> str:
    return f"<{tag}{_attributes(**attributes)}>\n{content}</{tag}>\n"


def _block(tag: str, values: Array, **attributes: object) -> str:
    numbers = [f"{value:20.12e}" if abs(value) >= 1e-90 else " 0" for value in values.tolist()]
    lines = "".join("".join(numbers[first : first + 4]) + "\n" for first in range(0, len(numbers), 4))
    return _section(tag, lines, type="real", size=len(values), columns=4, **attributes)


def _whole(pseudo: Pseudopotential, values: Array) -> Array:
    """On all of the mesh."""
    return np.pad(values, (0, len(pseudo.r) - len(values)))


def _augmentation(pseudo: Pseudopotential, charges: Array) -> str:
    shells, end = pseudo.projectors, charges.shape[3]
    r, weights = pseudo.r[:end], simpson_weights(pseudo.dr[:end])
    moments = np.array([table @ (r**order * weights) for order, table in enumerate(charges)])
    text = _block("PP_Q", moments[0].ravel()) + _block("PP_MULTIPOLES", moments.ravel())
    for i, j in combinations_with_replacement(range(len(shells)), 2):
        for order in multipole_orders(shells[i], shells[j]):
            text += _block(
                f"PP_QIJL.{i + 1}.{j + 1}.{order}", _whole(pseudo, charges[order, i, j]), first_index=i + 1,
                second_index=j + 1, composite_index=j * (j + 1) // 2 + i + 1, angular_momentum=order,
            )  # fmt: skip
    return _section(
        "PP_AUGMENTATION", text, q_with_l=True, nqf=0, nqlc=len(charges), shape="POLY", cutoff_r=f"{r[-1]:.4f}",
        cutoff_r_index=end, augmentation_epsilon=1e-12, l_max_aug=len(charges) - 1,
    )  # fmt: skip


def _nonlocal(pseudo: Pseudopotential) -> str:
    text = ""
    for index, beta in enumerate(pseudo.projectors, 1):
        end = len(beta.values)
        text += _block(
            f"PP_BETA.{index}", _whole(pseudo, beta.values),
            index=index, angular_momentum=beta.l, cutoff_radius_index=end, cutoff_radius=f"{pseudo.r[end - 1]:.4f}",
        )  # fmt: skip
    text += _block("PP_DIJ", pseudo.coupling.ravel() / RYDBERG if pseudo.projectors else np.zeros(1))
    return text if pseudo.augmentation is None else text + _augmentation(pseudo, pseudo.augmentation)


def _orbitals(pseudo: Pseudopotential) -> str:
    text = ""
    for index, chi in enumerate(pseudo.orbitals, 1):
        label = chi.label.upper() or f"{chi.l + 1}{LETTERS[chi.l].upper()}"
        text += _block(
            f"PP_CHI.{index}", chi.values, index=index, label=label, l=chi.l, occupation=float(chi.occupation)
        )
    return text


def _partial_waves(pseudo: Pseudopotential, waves: PartialWaves) -> str:
    text = "".join(
        _block(f"{tag}.{index}", values, index=index, l=beta.l)
        for tag, table in (("PP_AEWFC", waves.all_electron), ("PP_PSWFC", waves.smooth))
        for index, (beta, values) in enumerate(zip(pseudo.projectors, table, strict=True), 1)
    )
    return _section("PP_FULL_WFC", text, number_of_wfc=len(pseudo.projectors))


def _core(pseudo: Pseudopotential, waves: PartialWaves) -> str:
    r = pseudo.r
    ion = Mesh(r, pseudo.dr).coulomb(4 * np.pi * r**2 * waves.core_density) - SYMBOLS.index(pseudo.element) / r
    text = _block("PP_OCCUPATIONS", waves.occupations) + _block("PP_AE_NLCC", waves.core_density)
    text += _block("PP_AE_VLOC", ion / RYDBERG)
    return _section("PP_PAW", text, paw_data_format=2, core_energy=waves.core_energy / RYDBERG)


def _logarithmic_mesh(pseudo: Pseudopotential) -> dict[str, object]:
    """pw.x takes the parameters of a PAW mesh from these attributes."""
    r, number = pseudo.r, SYMBOLS.index(pseudo.element)
    return {"dx": pseudo.dr[0] / r[0], "mesh": len(r), "xmin": np.log(number * r[0]), "rmax": r[-1], "zmesh": number}


def format_upf(pseudo: Pseudopotential, description: str, relativistic: bool, cutoff: float = 0.0) -> str:
    """`description` is for people, and `cutoff` is the one to suggest."""
    assert pseudo.valence_density is not None and pseudo.kind != "ultrasoft"
    waves, l_max = pseudo.partial_waves, max((projector.l for projector in pseudo.projectors), default=-1)
    is_paw = waves is not None
    header = _attributes(
        generated="pardft", author="", date="", comment="", element=pseudo.element,
        pseudo_type="PAW" if is_paw else "NC", relativistic="scalar" if relativistic else "no", is_ultrasoft=is_paw,
        is_paw=is_paw, is_coulomb=False, has_so=False, has_wfc=is_paw, has_gipaw=False,
        core_correction=pseudo.core_density is not None, functional=to_espresso(pseudo.functional or ""),
        z_valence=float(pseudo.charge), total_psenergy=0.0, wfc_cutoff=cutoff / RYDBERG,
        rho_cutoff=4 * cutoff / RYDBERG, l_max=l_max, l_max_rho=2 * max(l_max, 0), l_local=-1,
        mesh_size=len(pseudo.r), number_of_wfc=len(pseudo.orbitals), number_of_proj=len(pseudo.projectors),
    )  # fmt: skip
    mesh = _block("PP_R", pseudo.r) + _block("PP_RAB", pseudo.dr)
    parts = [
        _section("PP_INFO", escape(description) + "\n") + f"<PP_HEADER{header}/>\n",
        _section("PP_MESH", mesh, **(_logarithmic_mesh(pseudo) if is_paw else {})),
        "" if pseudo.core_density is None else _block("PP_NLCC", pseudo.core_density),
        _block("PP_LOCAL", pseudo.local / RYDBERG),
        _section("PP_NONLOCAL", _nonlocal(pseudo)),
        _section("PP_PSWFC", _orbitals(pseudo)),
        _partial_waves(pseudo, waves) if waves else "",
        _block("PP_RHOATOM", pseudo.valence_density),
        _core(pseudo, waves) if waves else "",
        "" if pseudo.spin_orbit is None else _block(SPIN_ORBIT_TAG, pseudo.spin_orbit.ravel() / RYDBERG),
    ]
    return '<UPF version="2.0.1">\n' + "".join(parts) + "</UPF>\n"
