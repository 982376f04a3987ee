"""Write and read a dataset of more than 2 GiB a rank with each driver:  mpirun -n 2 python large_file.py FOLDER"""

import os
import sys
import time
from pathlib import Path

import numpy as np

from pardft.parallel.comm import Comm
from pardft.parallel.machine import peak_memory
from pardft.storage.hdf5 import Block, Distributed, io_driver, open_to_read, write_file

world, path = Comm.world(), Path(sys.argv[1], "large.h5")
rows, columns = 140, 1_000_000
mine = np.arange(rows * columns, dtype=complex).reshape(rows, columns)
mine += 1j * world.rank
matrix = Distributed((rows, columns * world.size), mine.dtype, [Block(0, columns * world.rank, mine)])
for driver in ("mpio", "serial"):
    os.environ["PARDFT_IO_DRIVER"], start = driver, time.time()
    write_file(path, world, {}, {"matrix": matrix})
    with open_to_read(path) as file:
        first = columns * world.rank
        same = all((file["matrix"][row, first : first + columns] == mine[row]).all() for row in range(rows))
    same, memory = all(world.gather(same)), world.max(peak_memory())
    if world.is_root:
        path.unlink()
        sizes = f"{mine.nbytes / 2**30:.2f} GiB a rank, peak memory {memory / 2**30:.2f} GiB"
        print(f"{io_driver()}: {sizes}, {time.time() - start:.0f} s, read back {'the same' if same else 'WRONG'}")
    assert same
