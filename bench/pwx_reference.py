"""Ask pw.x for the cells, atoms and k-points of every form of input, and write tests/data/pwx.json.

With --all-groups, compare every space group and setting instead, and write nothing.
"""

import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from pardft.input.pwx.lattices import IBRAVS
from pardft.input.pwx.letters import lettered_points
from pardft.input.pwx.reader import read_pwx

ROOT = Path(__file__).parents[1]
BOHR = 0.529177210903
PSEUDOPOTENTIAL = "Si\n14 4 0\n10 11 0 2 2001 0\n0.44 1 -7.336103\n1\n0.42 1 5.9\n"
CELLDM = "celldm = 9, 1.1, 1.3, 0.2, 0.15, -0.1"
ABC = "A = 5, B = 5.5, C = 6.5, cosAB = 0.2, cosAC = 0.15, cosBC = -0.1"
VECTORS = "\n4 0.2 0\n0.1 5 0.3\n-0.4 0 6\n"
GENERAL = "Si 0.0713 0.1921 0.3337"
LIST = "\n3\n0.1 0.2 0 3\n0.3 0 0.1 2\n0 0.4 0.3 4\n"

USUAL = (1.1, 1.3, 0.2, 0.15)
LETTERED = [(ibrav, USUAL) for ibrav in (1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, -12)]
LETTERED += [(5, (0, 0, -0.3, 0)), (7, (0, 0.7, 0, 0)), (8, (0.9, 0.8, 0, 0))]
LETTERED += [(9, (1.3, 0.8, 0, 0)), (10, (1.5, 1.9, 0, 0))]


def text(system, unit="crystal", cards="K_POINTS gamma\n"):
    return (
        f"&control\n verbosity='high', pseudo_dir='.', nstep=0\n/\n&system\n {system}, nat=1, ntyp=1, ecutwfc=3, "
        f"nosym=.true., noinv=.true., input_dft='pz'\n/\n&electrons\n/\nATOMIC_SPECIES\nSi 28 Si.gth\n"
        f"ATOMIC_POSITIONS {unit}\n{GENERAL}\n{cards}"
    )


def group(number, setting=""):
    return f"group {number}{setting}", text(f"space_group={number}{setting}, {CELLDM}", "crystal_sg")


def cases():
    for ibrav in IBRAVS:
        yield f"ibrav {ibrav}", text(f"ibrav={ibrav}, {CELLDM}")
    for ibrav in (4, 5, -5, 12, -12, 13, -13, 14):
        yield f"ibrav {ibrav} by A, B, C", text(f"ibrav={ibrav}, {ABC}", "alat")
    for scale, cell_unit, unit in [
        ("", "bohr", "angstrom"), ("", "angstrom", "alat"), ("", "", "bohr"),
        (", A=1.1", "alat", ""), (", celldm=2", "", "alat"),
    ]:  # fmt: skip
        cards = f"CELL_PARAMETERS {cell_unit}{VECTORS}K_POINTS{LIST}"
        yield f"cell in '{cell_unit}'{scale}, atoms in '{unit}'", text(f"ibrav=0{scale}", unit, cards)
    for option in ("tpiba", "crystal", "tpiba_b", "crystal_b", "tpiba_c", "crystal_c"):
        yield option, text(f"ibrav=14, {CELLDM}", cards=f"K_POINTS {option}{LIST}")
    for ibrav, shape in LETTERED:
        letters = lettered_points(ibrav, [9, *shape, 0])
        path = f"K_POINTS {'tpiba' if ibrav % 2 else 'crystal'}_b\n{len(letters)}\n" + " 1\n".join(letters) + " 1\n"
        yield f"letters of ibrav {ibrav} {shape}", text(f"ibrav={ibrav}, celldm={str([9, *shape])[1:-1]}", cards=path)
    yield from map(group, (14, 15, 12, 44, 63, 88, 148, 186, 199))
    yield from (group(15, ", uniqueb=.true."), group(70, ", origin_choice=2"), group(160, ", rhombohedral=.false."))


def all_groups():
    # For the A-centred groups 38 to 41, pw.x 6.7 makes the mirror image of what the International Tables give.
    yield from map(group, [*range(1, 38), *range(42, 231)])
    yield from (group(n, ", uniqueb=.true.") for n in range(3, 16))
    yield from (group(n, ", rhombohedral=.false.") for n in (146, 148, 155, 160, 161, 166, 167))
    two_origins = (
        48,
        50,
        59,
        68,
        70,
        85,
        86,
        88,
        125,
        126,
        129,
        130,
        133,
        134,
        137,
        138,
        141,
        142,
        201,
        203,
        222,
        224,
        227,
        228,
    )
    yield from (group(n, ", origin_choice=2") for n in two_origins)


def ask_pw_x(name, content):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "Si.gth").write_text(PSEUDOPOTENTIAL)
        Path(folder, "in").write_text(content)
        output = subprocess.run(["pw.x", "-in", "in"], cwd=folder, capture_output=True, text=True).stdout

    def rows(pattern):
        return np.array([re.findall(r"-?\d+\.\d+", row) for row in re.findall(pattern, output)], float)

    alat = float(re.search(r"celldm\(1\)= *(\S+)", output)[1]) * BOHR
    positions, kpoints = rows(r"tau\( *\d+\) = (.*)"), rows(r" k\( *\d+\) = (.*)")
    cell = rows(r" a\(\d\) = (.*)") * alat
    result = {"name": name, "input": content, "cell": cell.round(6).tolist()}
    result["positions"] = (positions[: len(positions) // 2] * alat).round(6).tolist()
    if "gamma" not in content:
        kpoints = kpoints[len(kpoints) // 2 :]
        result |= {"kpoints": kpoints[:, :3].tolist(), "weights": (kpoints[:, 3] / 2).tolist()}
    return result


def agrees(case):
    structure = read_pwx(case["input"], "in").table["structure"]
    offsets = (np.array(structure["positions"])[:, None] - case["positions"]) @ np.linalg.inv(case["cell"])
    matches = np.abs(offsets - offsets.round()).max(axis=2) < 1e-5
    return (
        np.allclose(structure["cell"], case["cell"], atol=2e-5)
        and matches.any(axis=0).all()
        and matches.any(axis=1).all()
    )


if __name__ == "__main__":
    if "--all-groups" in sys.argv:
        different = [name for name, content in all_groups() if not agrees(ask_pw_x(name, content))]
        sys.exit(f"pardft and pw.x differ on: {different}" if different else print("All space groups agree."))
    lines = [json.dumps(ask_pw_x(*case)) for case in cases()]
    (ROOT / "tests" / "data" / "pwx.json").write_text("[\n" + ",\n".join(lines) + "\n]\n")
