"""Collective operations on a group of ranks. A group of one rank sends nothing."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain
from math import isqrt
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI

from pardft.arrays import Array
from pardft.errors import PardftError
from pardft.timing import timed

T = TypeVar("T")

# Calls, messages and bytes of this rank by kind of collective, to check the performance model against.
traffic: defaultdict[tuple[str, str], float] = defaultdict(float)


_KEPT = MPI.Comm.Create_keyval()


def _count(kind: str, messages: int, size: int) -> None:
    traffic[kind, "calls"] += 1
    traffic[kind, "messages"] += messages
    traffic[kind, "bytes"] += size


def _starts(counts: Array) -> Array:
    return np.cumsum(counts) - counts


def grid_shape(ranks: int) -> tuple[int, int]:
    """Rows and columns, as nearly square as can be."""
    rows = next(count for count in range(isqrt(ranks), 0, -1) if ranks % count == 0)
    return rows, ranks // rows


class Comm:
    """An MPI communicator. Every method is collective."""

    def __init__(self, mpi: Any = MPI.COMM_SELF) -> None:
        self.mpi = mpi
        self.rank: int = mpi.rank
        self.size: int = mpi.size
        self.is_root = self.rank == 0
        self._tree_depth = (self.size - 1).bit_length()

    @staticmethod
    def world() -> Comm:
        return Comm(MPI.COMM_WORLD)

    def kept(self, key: object, make: Callable[[], T]) -> T:
        """What `make` returned the first time; it lives as long as the MPI communicator."""
        if self.mpi.Get_attr(_KEPT) is None:
            self.mpi.Set_attr(_KEPT, {})
        things = self.mpi.Get_attr(_KEPT)
        if key not in things:
            things[key] = make()
        return things[key]

    def split(self, group: int, order: int) -> Comm:
        """One rank stays as it is, since MPICH allows only 2048 communicators."""
        return self if self.size == 1 else Comm(self.mpi.Split(group, order))

    def as_a_grid(self) -> tuple[Comm, Comm]:
        """This rank's row and its column, when the ranks fill a grid of `grid_shape` row after row."""
        row, column = divmod(self.rank, grid_shape(self.size)[1])
        return self.kept("grid", lambda: (self.split(row, column), self.split(column, row)))

    def sum(self, values: Any) -> Any:
        """The sum over ranks of a number or an array."""
        return values if self.size == 1 else self._reduce(values, MPI.SUM)

    def max(self, values: Any) -> Any:
        return values if self.size == 1 else self._reduce(values, MPI.MAX)

    @timed("communication")
    def _reduce(self, values: Any, operation: Any) -> Any:
        result = np.array(values, order="C")
        self.mpi.Allreduce(MPI.IN_PLACE, result.reshape(-1), operation)
        _count("reduce", self._tree_depth, result.nbytes)
        return result[()]

    @timed("communication")
    def gather(self, value: T) -> list[T]:
        """Every rank's Python object, on every rank."""
        return self.mpi.allgather(value)

    def decide(self, function: Callable[[], T]) -> T:
        """Call `function` on the root alone; every rank gets its result or its `PardftError`."""
        if self.size == 1:
            return function()
        outcome: Any = None
        if self.is_root:
            try:
                outcome = function()
            except PardftError as error:
                outcome = error
        outcome = self.broadcast(outcome)
        if isinstance(outcome, PardftError):
            raise outcome
        return outcome

    def together(self, function: Callable[[], T]) -> T:
        """Call `function` on every rank; if it raises a `PardftError` on any, all raise that."""
        outcome: Any
        try:
            outcome = function()
        except PardftError as error:
            outcome = error
        for fault in filter(None, self.gather(outcome if isinstance(outcome, PardftError) else None)):
            raise fault
        return outcome

    @timed("communication")
    def broadcast(self, value: T, root: int = 0) -> T:
        """The root's Python object, on every rank."""
        if self.size > 1:
            value = self.mpi.bcast(value, root)
        parts = value if isinstance(value, tuple) else (value,)
        _count("broadcast", self._tree_depth, sum(getattr(part, "nbytes", 8) for part in parts))
        return value

    @timed("communication")
    def begin_exchange(self, send: Array, send_counts: Array, receive_counts: Array, out: Array) -> Callable[[], Array]:
        """An `exchange` among several ranks that goes on during other work. Calling the result waits for its end."""
        unit, send = int(np.prod(send.shape[1:])), np.ascontiguousarray(send)
        sent, received = send_counts * unit, receive_counts * unit
        request = self.mpi.Ialltoallv([send, (sent, _starts(sent))], [out, (received, _starts(received))])
        others = np.delete(sent, self.rank)
        _count("all-to-all", int(np.count_nonzero(others)), others.sum() * send.itemsize)

        @timed("communication")
        def arrival(in_flight: Array = send) -> Array:
            request.Wait()
            return out

        return arrival

    def exchange(self, send: Array, send_counts: Array, receive_counts: Array, out: Array | None = None) -> Array:
        """All-to-all of consecutive pieces along the first axis. An empty piece is no message."""
        if self.size == 1:
            return send
        if out is None:
            out = np.empty((int(receive_counts.sum()), *send.shape[1:]), send.dtype)
        return self.begin_exchange(send, send_counts, receive_counts, out)()

    @timed("communication")
    def concatenate(self, piece: Array, counts: Array) -> Array:
        """Every rank's piece, of counts[rank] items along the first axis, joined on every rank."""
        if self.size == 1:
            return piece
        result = np.empty((int(counts.sum()), *piece.shape[1:]), piece.dtype)
        sizes = counts * int(np.prod(piece.shape[1:]))
        self.mpi.Allgatherv(np.ascontiguousarray(piece), [result, (sizes, _starts(sizes))])
        _count("slab", self._tree_depth, result.nbytes)
        return result

    @timed("communication")
    def sum_and_share(self, values: Array, counts: Array) -> Array:
        """This rank's piece of the sum over ranks: the reverse of `concatenate`."""
        if self.size == 1:
            return values
        result = np.empty((int(counts[self.rank]), *values.shape[1:]), values.dtype)
        self.mpi.Reduce_scatter(np.ascontiguousarray(values), result, counts * int(np.prod(values.shape[1:])))
        _count("slab", self._tree_depth, values.nbytes)
        return result

    def funnel(self, items: Iterable[T]) -> Iterator[T]:
        """Every rank's items, one at a time, on the root, which must take them all. Nothing on the other ranks."""
        if self.is_root:
            return chain(items, *(iter(partial(self.mpi.recv, source=rank), None) for rank in range(1, self.size)))
        for item in chain(items, [None]):
            self.mpi.ssend(item, 0)
        return iter(())

    def ranks_on_this_node(self) -> int:
        node = self.mpi.Split_type(MPI.COMM_TYPE_SHARED)
        size: int = node.size
        node.Free()
        return size


def neighbours(rank: int, size: int) -> list[int]:
    """The ranks at a power of two from this one, either way round. News that each passes on soon reaches all."""
    return sorted({(rank + sign * 2**power) % size for power in range((size - 1).bit_length()) for sign in (1, -1)})


def library_version() -> str:
    return " ".join(MPI.Get_library_version().strip("\0").split("\n")[0].split(",")[0].split())
