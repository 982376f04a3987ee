"""Quantum ESPRESSO's UPF, versions 1 and 2."""

import re
from dataclasses import replace

import numpy as np

from pardft.arrays import Array
from pardft.pseudo.data import Pseudopotential, Shell, Unsupported
from pardft.pseudo.spin_orbit import averaged_orbitals
from pardft.pseudo.upf_augmentation import augmentation_of_version_1, augmentation_of_version_2, partial_waves_of
from pardft.pseudo.upf_markup import SPIN_ORBIT_TAG, Blocks, is_true, lines_of
from pardft.text import fortran_float, fortran_floats
from pardft.units import RYDBERG
from pardft.xc.names import from_espresso


def _header_of_version_1(text: str) -> dict[str, str]:
    lines = lines_of(text)
    words = [line.split() for line in lines]
    functional = re.split("exchange", lines[4], flags=re.IGNORECASE)[0].split()[:4]
    return {
        "element": words[1][0],
        "pseudo_type": words[2][0],
        "core_correction": words[3][0],
        "functional": " ".join(functional),
        "z_valence": words[5][0],
        "wfc_cutoff": words[7][0],
        "rho_cutoff": words[7][1],
        "number_of_proj": words[10][1],
    }


def _shells_of_version_1(blocks: Blocks, count: int) -> tuple[list[Shell], Array, list[Shell]]:
    projectors, coupling = [], np.zeros((count, count))
    for _, content in blocks.all.get("PP_BETA", []):
        first, second, *rest = lines_of(content)
        size = int(second.split()[0])
        words = " ".join(rest).split()
        values = fortran_floats(" ".join(words[:size]))
        # Two radii and a label may follow.
        if len(values) < size or not (len(words) - size in (0, 2, 3) or len(words) >= blocks.mesh_size):
            raise ValueError(f"a <PP_BETA> does not have the {size} values that it announces")
        projectors.append(Shell(int(first.split()[1]), values))
    if count:
        first, *entries = lines_of(blocks.one("PP_DIJ")[1])
        if len(entries) != int(first.split()[0]):
            raise ValueError("<PP_DIJ> does not have the entries that it announces")
        for entry in entries:
            i, j, value = entry.split()[:3]
            coupling[int(i) - 1, int(j) - 1] = coupling[int(j) - 1, int(i) - 1] = fortran_float(value)
    content = blocks.one("PP_PSWFC")[1] if "PP_PSWFC" in blocks.all else ""
    parts = re.split(r"^[ \t]*(\S*)[ \t]+(\d)[ \t]+(\S+)[ \t]+Wavefunction.*$", content, flags=re.MULTILINE | re.I)
    orbitals = [
        Shell(int(l), fortran_floats(values), fortran_float(occupation), label.lower())
        for label, l, occupation, values in zip(parts[1::4], parts[2::4], parts[3::4], parts[4::4], strict=True)
    ]
    return projectors, coupling, orbitals


def _shells_of_version_2(blocks: Blocks, count: int) -> tuple[list[Shell], Array, list[Shell]]:
    names = [f"PP_BETA.{number + 1}" for number in range(count)]
    # Like pw.x, integrate every projector as far as the longest one reaches.
    reach = max((int(blocks.one(name)[0].get("cutoff_radius_index", 0)) or 10**9 for name in names), default=0)
    projectors = [Shell(int(blocks.one(n)[0]["angular_momentum"]), blocks.radial(n)[:reach]) for n in names]
    if any(len(shell.values) < min(reach, blocks.mesh_size) for shell in projectors):
        raise ValueError("a <PP_BETA> ends early")
    coupling = blocks.numbers("PP_DIJ") if count else np.zeros(0)
    if coupling.size != count**2:
        raise ValueError(f"<PP_DIJ> has {coupling.size} values for {count} projectors")
    orbitals = []
    for name in (name for name in blocks.all if name.startswith("PP_CHI.")):
        attributes = blocks.one(name)[0]
        occupation, label = fortran_float(attributes.get("occupation", "0")), attributes.get("label", "").lower()
        orbitals.append(Shell(int(attributes["l"]), blocks.radial(name), occupation, label))
    return projectors, coupling.reshape(count, count), orbitals


def _total_momenta(header: dict[str, str], blocks: Blocks, projectors: int, orbitals: int) -> list[float]:
    """The j of each projector and then of each orbital; none in a scalar-relativistic file."""
    if is_true(header.get("has_so", "")):
        names = [("PP_RELBETA", "jjj", projectors), ("PP_RELWFC", "jchi", orbitals)]
        return [fortran_float(blocks.one(f"{tag}.{i + 1}")[0][key]) for tag, key, count in names for i in range(count)]
    rows = [line.split() for line in lines_of(blocks.one("PP_ADDINFO")[1])] if "PP_ADDINFO" in blocks.all else []
    of_projectors = [fortran_float(words[1]) for words in rows if len(words) == 2]
    if not any(of_projectors):
        return []
    if len(of_projectors) != projectors or len(rows) < projectors + orbitals:
        raise ValueError("<PP_ADDINFO> does not have a line for each projector and orbital")
    return of_projectors + [fortran_float(words[-2]) for words in rows[:orbitals]]


def _refuse_other_kinds(header: dict[str, str]) -> None:
    kind = header.get("pseudo_type", "NC").upper()
    if kind not in ("NC", "SL", "US", "USPP", "PAW") or is_true(header.get("is_coulomb", "")):
        raise Unsupported(f"a potential of type {kind}")


def _cutoff(header: dict[str, str], name: str) -> float:
    """A mere suggestion, so one that cannot be read is none."""
    try:
        return max(fortran_float(header.get(name, "0")), 0.0) * RYDBERG
    except ValueError:
        return 0.0


def parse_upf(text: str) -> Pseudopotential:
    blocks = Blocks(text)
    attributes, content = blocks.one("PP_HEADER")
    header = attributes or _header_of_version_1(content)
    _refuse_other_kinds(header)
    count = int(header["number_of_proj"])
    if not 0 <= count <= 100:
        raise ValueError(f"the header announces {count} projectors")
    projectors, coupling, orbitals = (_shells_of_version_2 if attributes else _shells_of_version_1)(blocks, count)
    if len(projectors) != count:
        raise ValueError(f"there are {len(projectors)} projectors, but the header announces {count}")
    if js := _total_momenta(header, blocks, count, len(orbitals)):
        shells = [replace(shell, j=j) for shell, j in zip(projectors + orbitals, js, strict=True)]
        if not all(js):
            raise ValueError("it is fully relativistic, but a projector or an orbital has no j")
        projectors, orbitals = shells[:count], averaged_orbitals(shells[count:])
    added = blocks.numbers(SPIN_ORBIT_TAG).reshape(2, count, count) * RYDBERG if SPIN_ORBIT_TAG in blocks.all else None
    kind, r = header.get("pseudo_type", "NC").upper(), blocks.numbers("PP_R")
    is_paw = kind == "PAW" or is_true(header.get("is_paw", ""))  # a <PP_PAW> block alone is for GIPAW
    if is_paw and not attributes:
        raise Unsupported("PAW data in the first version of UPF")
    augmentation = None
    if is_paw or kind.startswith("US") or is_true(header.get("is_ultrasoft", "")):
        augmentation = (augmentation_of_version_2 if attributes else augmentation_of_version_1)(blocks, r, projectors)
    return Pseudopotential(
        element=header["element"].capitalize(),
        charge=fortran_float(header["z_valence"]),
        functional=from_espresso(header.get("functional", "")) or None,
        r=r,
        dr=blocks.numbers("PP_RAB"),
        local=blocks.numbers("PP_LOCAL") * RYDBERG,
        projectors=tuple(projectors),
        coupling=coupling * RYDBERG,
        core_density=blocks.numbers("PP_NLCC") if is_true(header["core_correction"]) else None,
        valence_density=blocks.numbers("PP_RHOATOM"),
        orbitals=tuple(orbital for orbital in orbitals if orbital.occupation >= 0 and orbital.values.any()),
        augmentation=augmentation,
        partial_waves=partial_waves_of(blocks, projectors) if is_paw else None,
        suggested_cutoffs=(_cutoff(header, "wfc_cutoff"), _cutoff(header, "rho_cutoff")),
        spin_orbit=added,
    )
