"""HDF5 files that all ranks write together: atomic, checksummed, and in pieces of bounded size."""

import errno
import os
from collections.abc import Iterator, Mapping
from itertools import product
from math import isqrt
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from pardft.arrays import Array
from pardft.parallel.comm import Comm
from pardft.storage.atomic import abandon, commit, partial_name

PIECE_BYTES = 2**22  # far below the 2 GiB that one MPI-IO call can move
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_HDF5_ERRORS = (OSError, RuntimeError, ValueError, KeyError, TypeError)


class Block(NamedTuple):
    """A rectangle of a matrix."""

    row: int
    column: int
    values: Array


class Distributed(NamedTuple):
    """A matrix of which this rank has some blocks. What no rank has is zero."""

    shape: tuple[int, int]
    dtype: np.dtype
    blocks: list[Block]


def io_driver() -> str:
    """`mpio` if h5py has it, unless PARDFT_IO_DRIVER is `serial`."""
    return "mpio" if h5py.get_config().mpi and os.environ.get("PARDFT_IO_DRIVER") != "serial" else "serial"


def open_to_read(path: Path) -> Any:
    return h5py.File(path, "r", locking=False)


def tiles(shape: tuple[int, ...], itemsize: int) -> Iterator[tuple[slice, slice]]:
    """Rectangles of at most PIECE_BYTES that cover a matrix."""
    columns = max(1, min(shape[1], PIECE_BYTES // itemsize))
    rows = max(1, PIECE_BYTES // (columns * itemsize))
    for row, column in product(range(0, shape[0], rows), range(0, shape[1], columns)):
        yield slice(row, min(row + rows, shape[0])), slice(column, min(column + columns, shape[1]))


def _pieces(matrix: Distributed) -> Iterator[Block]:
    for block in matrix.blocks:
        for rows, columns in tiles(block.values.shape, matrix.dtype.itemsize):
            values = np.ascontiguousarray(block.values[rows, columns], matrix.dtype)
            yield Block(block.row + rows.start, block.column + columns.start, values)


def _checksum(block: Block, width: int) -> int:
    """A block's part of Σ (2i + 1) word_i, over the 32-bit words (bytes, for text) of a matrix `width` wide."""
    words = block.values.view(np.uint8 if block.values.dtype.kind == "S" else np.uint32)
    per_item = block.values.itemsize // words.itemsize
    odd = 2 * (np.arange(words.shape[1], dtype=np.uint64) + block.column * per_item) + 1
    row_starts = (np.arange(len(words), dtype=np.uint64) + block.row) * (2 * int(width) * per_item)
    return int(words.sum(axis=0, dtype=np.uint64) @ odd) + int(words.sum(axis=1, dtype=np.uint64) @ row_starts)


def _whole_checksum(values: Array) -> int:
    """Folded into a square and a rest, whose sums over rows and columns are quick."""
    flat = np.ascontiguousarray(values).ravel()
    width = isqrt(len(flat))
    square = _checksum(Block(0, 0, flat[: width**2].reshape(width, width)), width) if width else 0
    return square + _checksum(Block(0, width**2, flat[None, width**2 :]), 0)


def is_whole(dataset: Any) -> bool:
    """Whether a small dataset has its checksum."""
    return _whole_checksum(np.asarray(dataset[...])) % 2**64 == int(dataset.attrs["checksum"])


def _reserve(path: Path, size: int) -> None:
    """Claim the disk space now, where running out of it is an ordinary error on one rank.

    Not every file system can. The check of what was written still finds a full disk there.
    """
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(descriptor, 0, size)
    except OSError as error:
        if error.errno in _NO_ROOM:
            raise
    finally:
        os.close(descriptor)


def _create(path: Path, attributes: Mapping[str, Any], datasets: Mapping[str, Any], sums: Mapping[str, int]) -> None:
    """All metadata and the small datasets, with room for the large ones."""
    temporary = partial_name(path)
    try:
        temporary.unlink(missing_ok=True)  # ranks of a killed job may still be writing to it
        _reserve(temporary, 2**16 + sum(data.nbytes for data in datasets.values() if isinstance(data, np.ndarray)))
        with h5py.File(temporary, "w", libver=("v110", "v110"), locking=False) as file:
            file.attrs.update(attributes)
            for name, data in sorted(datasets.items(), key=lambda item: isinstance(item[1], Distributed)):
                if isinstance(data, Distributed):
                    early = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
                    early.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
                    dataset = file.create_dataset(name, data.shape, data.dtype, dcpl=early)
                else:
                    dataset = file.create_dataset(name, data=data)
                dataset.attrs["checksum"] = np.uint64((sums[name] if name in sums else _whole_checksum(data)) % 2**64)
        _reserve(temporary, temporary.stat().st_size)
    except _HDF5_ERRORS as error:
        raise abandon(path, error) from None


def _write_piece(dataset: Any, piece: Block | None, transfer: Any = None) -> None:
    """None takes part in a collective write without writing."""
    values = np.zeros((1, 1), dataset.dtype) if piece is None else piece.values
    memory, target = h5py.h5s.create_simple(values.shape), dataset.id.get_space()
    if piece is None:
        memory.select_none()
        target.select_none()
    else:
        target.select_hyperslab((piece.row, piece.column), values.shape)
    dataset.id.write(memory, target, values, dxpl=transfer)


def _write_collectively(path: Path, comm: Comm, matrices: Mapping[str, Distributed]) -> None:
    transfer = h5py.h5p.create(h5py.h5p.DATASET_XFER)
    transfer.set_dxpl_mpio(h5py.h5fd.MPIO_COLLECTIVE)
    try:
        file = h5py.File(partial_name(path), "r+", driver="mpio", comm=comm.mpi)
        for name, matrix in matrices.items():
            dataset, pieces = file[name], _pieces(matrix)
            count = sum(1 for block in matrix.blocks for _ in tiles(block.values.shape, matrix.dtype.itemsize))
            for _ in range(comm.max(count)):
                _write_piece(dataset, next(pieces, None), transfer)
        file.close()  # collective, so not after a fault that may be this rank's alone
    except _HDF5_ERRORS as error:
        raise abandon(path, error) from None


def _write_through_root(path: Path, comm: Comm, matrices: Mapping[str, Distributed]) -> None:
    pieces = comm.funnel((name, piece) for name, matrix in matrices.items() for piece in _pieces(matrix))

    def write() -> None:
        try:
            with h5py.File(partial_name(path), "r+", locking=False) as file:
                for name, piece in pieces:
                    _write_piece(file[name], piece)
        except _HDF5_ERRORS as error:
            raise abandon(path, error) from None
        finally:
            for _ in pieces:  # the other ranks are waiting to send theirs
                pass

    comm.decide(write)


def write_file(path: Path, comm: Comm, attributes: Mapping[str, Any], datasets: Mapping[str, Any]) -> None:
    """Write arrays, which are taken from the root, and `Distributed` matrices. Collective."""
    matrices = {name: data for name, data in datasets.items() if isinstance(data, Distributed)}
    mine = [sum(_checksum(piece, matrix.shape[1]) for piece in _pieces(matrix)) for matrix in matrices.values()]
    sums = comm.sum(np.array([value % 2**64 for value in mine], np.uint64))
    comm.decide(lambda: _create(path, attributes, datasets, dict(zip(matrices, sums.tolist(), strict=True))))
    (_write_collectively if io_driver() == "mpio" else _write_through_root)(path, comm, matrices)
    # MPI-IO does not report every failed write, so the old file is given up only for one that reads back whole.
    damage = find_damage(partial_name(path), comm)

    def finish() -> None:
        if damage:
            raise abandon(path, f"it did not read back as written ({damage})")
        try:
            commit(path)
        except OSError as error:
            raise abandon(path, error) from None

    comm.decide(finish)


def find_damage(path: Path, comm: Comm) -> str | None:
    """What is wrong with a file, if anything. The ranks share the reading."""
    balance: dict[str, int] = {}
    fault, turn = None, 0

    def check(name: str, item: Any) -> None:
        nonlocal turn
        if not isinstance(item, h5py.Dataset):
            return
        balance[name] = -int(item.attrs["checksum"]) * comm.is_root
        if item.ndim != 2:
            balance[name] += _whole_checksum(np.asarray(item[...])) if comm.is_root else 0
            return
        for rows, columns in tiles(item.shape, item.dtype.itemsize):
            if (turn := turn + 1) % comm.size == comm.rank:
                balance[name] += _checksum(Block(rows.start, columns.start, item[rows, columns]), item.shape[1])

    comm.sum(0)  # every rank has finished writing
    try:
        with open_to_read(path) as file:
            file.visititems(check)
    except _HDF5_ERRORS as error:
        fault = " ".join(str(error).split())
    if fault := next(filter(None, comm.gather(fault)), None):
        return fault
    sums = comm.sum(np.array([value % 2**64 for value in balance.values()], np.uint64))
    return next((f"the checksum of {name} is wrong" for name, rest in zip(balance, sums, strict=True) if rest), None)
