"""Writing UPF 2, as pw.x reads it."""

from html import escape

import numpy as np

from pardft.arrays import Array
from pardft.atom.configuration import LETTERS
from pardft.pseudo.data import Pseudopotential
from pardft.units import RYDBERG
from pardft.xc.names import to_espresso


def _attributes(**values: object) -> str:
    return "".join(f'\n  {name}="{"FT"[v] if isinstance(v, bool) else escape(str(v))}"' for name, v in values.items())


def _block(tag: str, values: Array, **attributes: object) -> str:
    numbers = [f"{value:20.12e}" for value in np.where(np.abs(values) < 1e-90, 0, values)]
    lines = "\n".join("".join(numbers[first : first + 4]) for first in range(0, len(numbers), 4))
    return f"<{tag}{_attributes(type='real', size=len(values), columns=4, **attributes)}>\n{lines}\n</{tag}>\n"


def format_upf(pseudo: Pseudopotential, description: str, relativistic: bool, cutoff: float = 0.0) -> str:
    """`description` is for people, and `cutoff` is the one to suggest."""
    assert pseudo.valence_density is not None
    size, l_max = len(pseudo.r), max((projector.l for projector in pseudo.projectors), default=-1)
    header = _attributes(
        generated="pardft", author="", date="", comment="", element=pseudo.element, pseudo_type="NC",
        relativistic="scalar" if relativistic else "no", is_ultrasoft=False, is_paw=False, is_coulomb=False,
        has_so=False, has_wfc=False, has_gipaw=False, core_correction=pseudo.core_density is not None,
        functional=to_espresso(pseudo.functional or ""), z_valence=float(pseudo.charge), total_psenergy=0.0,
        wfc_cutoff=cutoff / RYDBERG, rho_cutoff=4 * cutoff / RYDBERG, l_max=l_max, l_local=-1, mesh_size=size,
        number_of_wfc=len(pseudo.orbitals), number_of_proj=len(pseudo.projectors),
    )  # fmt: skip
    text = f'<UPF version="2.0.1">\n<PP_INFO>\n{escape(description)}\n</PP_INFO>\n<PP_HEADER{header}/>\n'
    text += f"<PP_MESH>\n{_block('PP_R', pseudo.r)}{_block('PP_RAB', pseudo.dr)}</PP_MESH>\n"
    text += "" if pseudo.core_density is None else _block("PP_NLCC", pseudo.core_density)
    text += _block("PP_LOCAL", pseudo.local / RYDBERG) + "<PP_NONLOCAL>\n"
    for index, beta in enumerate(pseudo.projectors, 1):
        end = len(beta.values)
        text += _block(
            f"PP_BETA.{index}", np.pad(beta.values, (0, size - end)),
            index=index, angular_momentum=beta.l, cutoff_radius_index=end, cutoff_radius=f"{pseudo.r[end - 1]:.4f}",
        )  # fmt: skip
    text += _block("PP_DIJ", pseudo.coupling.ravel() / RYDBERG if pseudo.projectors else np.zeros(1))
    text += "</PP_NONLOCAL>\n<PP_PSWFC>\n"
    for index, chi in enumerate(pseudo.orbitals, 1):
        label = chi.label.upper() or f"{chi.l + 1}{LETTERS[chi.l].upper()}"
        text += _block(
            f"PP_CHI.{index}", chi.values, index=index, label=label, l=chi.l, occupation=float(chi.occupation)
        )
    return text + f"</PP_PSWFC>\n{_block('PP_RHOATOM', pseudo.valence_density)}</UPF>\n"
