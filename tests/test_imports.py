import subprocess
import sys

READ = """
import sys, pathlib
from pardft.input.structures import read_structure
read_structure(pathlib.Path(sys.argv[1]), [], [])
assert not {"scipy.integrate", "scipy.spatial"} & set(sys.modules)
from ase.dft import DOS
import ase.spacegroup
assert len(ase.spacegroup.crystal("Al", [(0, 0, 0)], spacegroup=225, cellpar=[4, 4, 4, 90, 90, 90])) == 4
"""


def test_reading_a_poscar_spares_scipy_and_leaves_ase_whole(tmp_path):
    (poscar := tmp_path / "POSCAR").write_text("Al\n4\n0 .5 .5\n.5 0 .5\n.5 .5 0\nAl\n1\nDirect\n0 0 0\n")
    done = subprocess.run([sys.executable, "-c", READ, poscar], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
