"""Pseudopotential files of every format, however they were saved."""

import gzip
import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import spherical_jn
from support import PSEUDOS, SILICON, Case, converge, source_of

from pardft.errors import InputError
from pardft.maths.radial import reduced_bessel
from pardft.pseudo.atom import valence_shells, with_atomic_orbitals
from pardft.pseudo.formfactors import FormFactors
from pardft.pseudo.read import parse_pseudopotential
from pardft.text import read_text

GTH = (PSEUDOS / "Si.gth").read_text()
ATOM = with_atomic_orbitals(parse_pseudopotential(GTH, "Si.gth"))
R = ATOM.r[::8]
BETAS = [(p.l, np.pad(p.values, (0, len(ATOM.r) - len(p.values)))[::8]) for p in ATOM.projectors]
Q = np.linspace(0, 9, 40)


def block(values):
    return "\n" + "\n".join(" ".join(f"{v:.12E}" for v in values[i : i + 4]) for i in range(0, len(values), 4)) + "\n"


def upf2(betas=BETAS, coupling=ATOM.coupling):
    tags = "".join(
        f'<PP_BETA.{i} angular_momentum="{l}">{block(b)}</PP_BETA.{i}>\n' for i, (l, b) in enumerate(betas, 1)
    )
    return f"""<UPF version="2.0.1">
<PP_INFO> Made by R&D <nobody> with &input </PP_INFO>
<PP_HEADER element="Si" pseudo_type="NC" is_ultrasoft="F" has_so="F" core_correction="F" functional="SLA PW"
 z_valence="4.0" number_of_proj="{len(betas)}" comment="a > b & c"/>
<PP_MESH><PP_R>{block(R)}</PP_R><PP_RAB>{block(np.gradient(R))}</PP_RAB></PP_MESH>
<PP_LOCAL>{block(2 * ATOM.local[::8])}</PP_LOCAL>
<PP_NONLOCAL>{tags}<PP_DIJ>{block(2 * coupling.ravel())}</PP_DIJ></PP_NONLOCAL>
<PP_RHOATOM>{block(ATOM.valence_density[::8])}</PP_RHOATOM>
</UPF>
"""


def upf1():
    betas = "".join(f"<PP_BETA>\n{i} {l} Beta L\n{len(b)}{block(b)}</PP_BETA>\n" for i, (l, b) in enumerate(BETAS, 1))
    pairs = [
        f"{i + 1} {j + 1} {2 * ATOM.coupling[i, j]}" for i, j in zip(*np.nonzero(np.triu(ATOM.coupling)), strict=True)
    ]
    header = "0\nSi\nNC\nF\nSLA PW NOGX NOGC PW Exchange-Correlation\n4.0\n0\n0 0\n1\n301\n0 3\nWavefunctions"
    text = re.sub(r"<PP_HEADER.*?/>", f"<PP_HEADER>\n{header}\n</PP_HEADER>", upf2(), flags=re.DOTALL)
    nonlocal_part = (
        f"<PP_NONLOCAL>{betas}<PP_DIJ>\n{len(pairs)} Number\n" + "\n".join(pairs) + "\n</PP_DIJ></PP_NONLOCAL>"
    )
    return re.sub(r"</?UPF.*", "", re.sub(r"<PP_NONLOCAL>.*</PP_NONLOCAL>", nonlocal_part, text, flags=re.DOTALL))


def psp8(local_channel):
    """With the s and p projectors moved to the channels that are not local."""
    energies, vectors = np.linalg.eigh(ATOM.coupling[:2, :2])
    channels = [(energies, vectors.T @ [b for _, b in BETAS[:2]]), (ATOM.coupling[2, 2:], [BETAS[2][1]])]
    channels.insert(min(local_channel, 2), ([], [ATOM.local[::8]]))
    counts = " ".join(str(len(e)) for e, _ in channels)
    text = f"title\n14 4 0\n8 7 {2 if local_channel < 4 else 1} {local_channel} {len(R)} 0\n0 0 0\n{counts}\n0\n"
    for l, (values, columns) in enumerate(channels):
        text += f"{l if len(values) else local_channel} {' '.join(map(str, values))}\n"
        text += "".join(f"{i} {' '.join(map(str, row))}\n" for i, row in enumerate(np.transpose([R, *columns]), 1))
    return text


ABINIT_HGH = """Si
14 4 0 zatom
3 1 1 0 2001 0
0.44 -7.336103 0 0 0
0.422738 5.906928 3.258196 0
0.484278 2.727013 0 0
0.000373 0.014437 0
"""
ABINIT_FULL = """Si
14 4 0
10 1 1 2 2001 0
0.44 1 -7.336103 rloc nloc c1
2
0.422738 2 5.906928 -1.261894
3.258196
0.484278 1 2.727013
0.000373
"""
FORMATS = {"cp2k": GTH, "hgh": ABINIT_HGH, "full": ABINIT_FULL, "upf2": upf2(), "upf1": upf1(), "psp8": psp8(4)}


def fingerprint(text):
    """The local potential and the nonlocal kernel in reciprocal space."""
    factors = FormFactors(parse_pseudopotential(text, "file"), 9, 9)
    forms = factors.projectors(np.array([np.sin(Q), np.cos(Q), 0 * Q + 1]) * Q / 2**0.5)
    return np.concatenate([factors.local(Q), (forms.T @ factors.coupling @ forms).ravel()])


@pytest.mark.parametrize("name", FORMATS)
def test_all_formats_give_the_same_potential(name):
    assert np.allclose(fingerprint(FORMATS[name]), fingerprint(GTH), rtol=1e-6, atol=2e-5)
    assert parse_pseudopotential(FORMATS[name], "file").functional == "lda"


def test_transforms_against_the_closed_forms_of_the_paper():
    factors, x2 = FormFactors(ATOM, 9, 9), (0.44 * Q[1:]) ** 2
    local = np.exp(-x2 / 2) * (-16 * np.pi / Q[1:] ** 2 - 7.336103 * (2 * np.pi) ** 1.5 * 0.44**3)
    assert np.allclose(factors.local(Q[1:]), local, rtol=0, atol=1e-7)
    assert factors.local(Q[:1]) == pytest.approx(8 * np.pi * 0.44**2 - 7.336103 * (2 * np.pi) ** 1.5 * 0.44**3)
    p = 8 * np.sqrt(0.484278**5 / 3) * np.pi**1.25 * np.exp(-((0.484278 * Q) ** 2) / 2)
    along_z = factors.projectors(np.outer([0, 0, 1], Q))[3]
    assert np.allclose(along_z, p * Q * np.sqrt(3 / (4 * np.pi)), rtol=0, atol=1e-8)


@pytest.mark.parametrize("l", range(4))
def test_bessel_functions(l):
    x = np.geomspace(1e-6, 300, 500)
    assert np.allclose(reduced_bessel(l, x), spherical_jn(l, x) / x**l, rtol=0, atol=1e-12)


SAVED_AS = {
    "gzip": lambda text: gzip.compress(text.encode()),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "crlf, no final newline": lambda text: text.rstrip().replace("\n", "\r\n").encode(),
    "tabs": lambda text: re.sub(r"(?<=\d) +", "\t", text).encode(),
    "latin-1": lambda text: text.replace("R&D", "Müller").replace("Hutter", "Hütter").encode("latin-1"),
    "d exponents": lambda text: re.sub(r"(?<=\d)[eE](?=[-+])", "D", text).encode(),
    "other booleans": lambda text: text.replace('has_so="F"', "has_so = '.false.'").replace('"F"', '"false"').encode(),
    "tags over lines": lambda text: text.replace(" angular", "\n angular").replace("<PP_R>", "<PP_R\n>").encode(),
}


@pytest.mark.parametrize("way", SAVED_AS)
def test_however_it_was_saved(way, tmp_path):
    for text in FORMATS.values():
        (path := tmp_path / "a file").write_bytes(SAVED_AS[way](text))
        clean, read = parse_pseudopotential(text, ""), parse_pseudopotential(read_text(path), "")
        assert (read.local == clean.local).all() and (read.coupling == clean.coupling).all()
        assert all((a.values == b.values).all() for a, b in zip(read.projectors, clean.projectors, strict=True))


def test_no_projectors_and_more_than_ten():
    assert parse_pseudopotential(upf2([], np.zeros(1)), "").projectors == ()
    many = parse_pseudopotential(upf2([(i % 4, (i + 1) * BETAS[0][1]) for i in range(12)], np.eye(12)), "")
    assert [round(p.values.max() / BETAS[0][1].max()) for p in many.projectors] == list(range(1, 13))


@pytest.mark.parametrize(("local_channel", "expected"), [(0, [1, 1, 2]), (1, [0, 0, 2]), (2, [0, 0, 1])])
def test_psp8_with_an_angular_channel_as_the_local_one(local_channel, expected):
    pseudo = parse_pseudopotential(psp8(local_channel), "")
    assert [p.l for p in pseudo.projectors] == expected and np.allclose(pseudo.local, ATOM.local[::8])


def test_noise_beyond_ten_bohr_is_left_out():
    noisy = replace(ATOM, local=ATOM.local + 1e-4 * (ATOM.r > 10.02))
    assert (FormFactors(noisy, 9, 9).local(Q) == FormFactors(ATOM, 9, 9).local(Q)).all()


@pytest.mark.parametrize(
    ("text", "name"),
    [
        (ABINIT_HGH.replace("3 1 1", "7 1 1"), "PAW"),
        (GTH.replace("\n2\n", "\nNLCC 1\n0.4 1 20\n2\n"), "core correction"),
    ],
    ids=lambda value: value[:12],
)
def test_other_kinds_are_refused_by_name(text, name):
    with pytest.raises(InputError, match=f"the file: this is .*{name}"):
        parse_pseudopotential(text, "the file")


def test_a_file_that_lacks_the_spin_orbit_coupling_that_it_declares():
    for text in (
        upf2().replace('has_so="F"', 'has_so="T"'),
        upf1() + "<PP_ADDINFO>\n0 0.5\n1 0.5\n</PP_ADDINFO>",
        psp8(4).replace("2 1 0\n0\n", "2 1 0\n2\n"),
    ):
        with pytest.raises(InputError, match="damaged or truncated"):
            parse_pseudopotential(text, "the file")


@pytest.mark.parametrize("change", [('"NC"', '"US"'), ('"NC"', '"PAW"'), ('soft="F"', 'soft=".TRUE."')])
def test_a_file_that_lacks_the_augmentation_that_it_declares(change):
    with pytest.raises(InputError, match="PP_AUGMENTATION> is missing"):
        parse_pseudopotential(upf2().replace(*change), "the file")


@pytest.mark.parametrize("name", FORMATS)
def test_truncated_files_are_refused(name):
    text = FORMATS[name]
    for end in np.linspace(0, len(text) - 12, 60).astype(int):
        with pytest.raises(InputError):
            parse_pseudopotential(text[: text.rfind("\n", 0, end + 1) + 1], "file")


@settings(max_examples=400)
@given(st.sampled_from(list(FORMATS)), st.data())
def test_damaged_files_are_read_or_refused_but_never_crash(name, data):
    words = re.split(r"(\s+)", FORMATS[name])
    for _ in range(data.draw(st.integers(1, 3))):
        place = data.draw(st.integers(0, min(len(words), 120) - 1) | st.integers(0, len(words) - 1))
        words[place] = data.draw(
            st.sampled_from(["", "0", "-1", "9", "1e300", "nan", "x", "<", '"', "\n", "10000000000"])
        )
    try:
        pseudo = parse_pseudopotential("".join(words), "file")
    except InputError as error:
        assert str(error).startswith("file: ")
    else:
        assert np.isfinite(pseudo.local).all() and len(pseudo.coupling) == len(pseudo.projectors)


def test_functionals_and_elements_of_files():
    source = source_of(SILICON, xc="pbe")
    assert "made for the functional lda" in Case(source).plan.source.warnings[0]
    source = source_of(SILICON, structure__species=["Si1", "Si2"])
    del source.table["xc"]
    assert Case(source).plan.model.functional.name == "lda"
    source.pseudo_files["Si2"] = "other", GTH.replace("GTH-LDA", "GTH-BLYP")
    with pytest.raises(InputError, match="disagree on the functional"):
        Case(source)
    source.pseudo_files["Si2"] = "Al.gth", (PSEUDOS / "Al.gth").read_text()
    with pytest.raises(InputError, match=r"Al\.gth is for Al, but the species Si2"):
        Case(source)


@pytest.mark.parametrize(
    ("element", "charge", "shells"),
    [("Fe", 16, {0: [2, 2], 1: [6], 2: [6]}), ("Ga", 13, {0: [2], 1: [1], 2: [10]}), ("Au", 11, {0: [1], 2: [10]})],
)
def test_valence_shells(element, charge, shells):
    assert valence_shells(replace(ATOM, element=element, charge=charge)) == shells


def test_psp8_and_upf_of_one_potential_agree(shared):
    energies = []
    for name in ("formats/Si.pbe.psp8", "dojo-pbe/Si.upf"):
        source = source_of(SILICON)
        source.pseudo_files["Si"] = name, read_text(shared / "pseudos" / name)
        energies.append(converge(Case(source), 1e-9).energy)
    assert energies[0] == pytest.approx(energies[1], abs=3e-5)


def test_every_sample_file(shared):
    for path in sorted((shared / "pseudos").glob("*/*")):
        pseudo = parse_pseudopotential(read_text(path), path.name)
        assert pseudo.element == re.split("[.-]", path.name)[0] and pseudo.functional.islower()


def test_gipaw_data_in_a_norm_conserving_file_is_no_paw(shared):
    text = (shared / "pseudos" / "formats" / "C.v1.UPF").read_text()
    gipaw = "<PP_PAW>\n<PP_PAW_FORMAT_VERSION>\n 0.1\n</PP_PAW_FORMAT_VERSION>\n</PP_PAW>\n"
    assert (parse_pseudopotential(text + gipaw, "C").local == parse_pseudopotential(text, "C").local).all()
