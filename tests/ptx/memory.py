"""Memory that checks bounds, alignment and races.

Two accesses race if they touch one element from different threads, one of them writes, and no
barrier that both threads passed lies between them. That does not depend on a lucky schedule.
"""

from typing import NamedTuple

import numpy as np


class Fault(BaseException):
    """Not an ``Exception``, which the product would answer by falling back to portable code."""


class Access(NamedTuple):
    """One instruction's active lanes: who they are, and when each last passed a barrier."""

    time: int
    block_size: int
    active: np.ndarray | slice
    threads: np.ndarray
    block_barrier: np.ndarray
    warp_barrier: np.ndarray

    def follows(self, thread, time):
        """Whether each lane is ordered after an access by ``thread`` at ``time``."""
        me, block, warp = (a[self.active, None] for a in self[3:])
        in_block = (thread // self.block_size == me // self.block_size) & (block > time)
        return (thread == me) | in_block | ((thread // 32 == me // 32) & (warp > time))


class _History:
    """For each element, the span of threads whose accesses of one kind may still be pending."""

    def __init__(self, size):
        self.size, self.unsorted, self.time = size, [], None

    def settled(self, elements, access):
        time = self.time[elements]
        ends = (access.follows(end[elements], time) for end in (self.first, self.last))
        return (time < 0) | np.logical_and(*ends)

    def clashes(self, elements, access):
        # Most memory is only ever read, so accesses are not sorted in until someone asks.
        if self.unsorted and self.time is None:
            self.time, self.first, self.last = np.full((3, self.size), -1)
        for earlier in self.unsorted:
            self._sort_in(*earlier)
        self.unsorted = []
        return self.time is not None and not self.settled(elements, access).all()

    def _sort_in(self, elements, access):
        done = elements[self.settled(elements, access)]
        self.first[done], self.last[done] = np.iinfo(np.int64).max, -1
        threads = np.repeat(access.threads[access.active], elements.shape[1])
        np.minimum.at(self.first, elements.ravel(), threads)
        np.maximum.at(self.last, elements.ravel(), threads)
        self.time[elements] = access.time


_RIVALS = {"read": ("write", "atomic"), "write": ("read", "write", "atomic")}
_RIVALS["atomic"] = ("read", "write")


class Memory:
    """Bytes, with races tracked for each element of ``grain`` bytes."""

    def __init__(self, data, grain):
        self.data, self.grain = data, grain
        self.history = {kind: _History(len(data) // grain + 1) for kind in _RIVALS}

    def touch(self, kind, offsets, dtype, count, access):
        """The memory as ``dtype``, and the (lanes, count) indices that the access reaches."""
        size = dtype.itemsize * count
        if offsets.min() < 0 or offsets.max() + size > len(self.data):
            raise Fault("out of bounds")
        offsets = offsets.astype(np.int32)[:, None]
        elements = offsets // self.grain + np.arange(max(size // self.grain, 1), dtype=np.int32)
        for rival in _RIVALS[kind]:
            if self.history[rival].clashes(elements, access):
                raise Fault(f"race between a {rival} and a {kind}")
        self.history[kind].unsorted.append((elements, access))
        whole = self.data[: len(self.data) // dtype.itemsize * dtype.itemsize].view(dtype)
        return whole, offsets // dtype.itemsize + np.arange(count)
