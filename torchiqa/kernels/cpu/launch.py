"""Compile kernels, and run them on as many threads as torch uses.

Kernels are serial and release the GIL, and each thread claims tiles from a shared counter. Tiles do
not depend on the thread count, so neither do the results.
"""

import threading
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

from torchiqa.kernels import replay
from torchiqa.kernels.cpu import frames
from torchiqa.kernels.cpu.threads import together

INLINE_COST = 50_000
"""Work that costs less than a hand-off to another thread, in pixels read once."""
ZERO: dict[torch.dtype, np.floating] = {torch.float32: np.float32(0), torch.float64: np.float64(0)}
"""An argument of the working precision, which picks the kernel's specialisation."""

_CODES = {torch.uint8: 0, torch.uint16: 1, torch.float32: 2, torch.float64: 3}
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}
_HELPER: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, **_OPTIONS}
_ABSENT = (0,) * 8

Source = tuple[int, ...]


def kernel(function: Callable) -> Any:
    """Compile an entry point on first use, and keep the code on disk where that is possible."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # No folder can be written to.
        return numba.njit(**_OPTIONS)(function)


def helper(function: Callable) -> Any:
    return numba.njit(**_HELPER)(function)


def inline(function: Callable) -> Any:
    return numba.njit(forceinline=True, **_HELPER)(function)


def source(tensor: Tensor | None) -> Source:
    """(address, dtype code, height, width, four strides), for ``rows.read_row``."""
    if tensor is None:
        return _ABSENT
    shape = tensor.shape
    return (tensor.data_ptr(), _CODES[tensor.dtype], shape[2], shape[3], *tensor.stride())


def address(tensor: Tensor | None) -> int:
    return 0 if tensor is None else tensor.data_ptr()


class _Workspace(threading.local):
    """A calling thread's tile counter, and scratch memory for each thread that works for it."""

    def __init__(self) -> None:
        self.counter = np.zeros(8, np.int64)
        self.counter_address = self.counter.ctypes.data
        self.threads = 0

    def scratch(self, threads: int) -> int:
        if self.threads < threads:
            self.memory = np.zeros(threads * frames.SCRATCH_BYTES + 64, np.uint8)
            self.threads, self.start = threads, (self.memory.ctypes.data + 63) // 64 * 64
        return self.start


_workspace = _Workspace()


class Launch:
    """A call that is ready to run, any number of times."""

    def __init__(self, function: Callable, threads: int, arguments: tuple) -> None:
        self.join, self.frame = frames.pack(function, arguments)
        self.threads, self.arguments = threads, arguments

    def places(self, address: int) -> list[int]:
        """Where the frame holds that address."""
        return [k for k in range(frames.ARGUMENTS, len(self.frame)) if self.frame[k] == address]

    def run(self) -> None:
        frame, threads = self.frame, self.threads
        frame[frames.COUNTER] = frame[frames.JOINED] = 0
        frame[frames.SCRATCH] = _workspace.scratch(threads)
        if threads == 1:
            self.join(frame)
        else:
            together(self.join, frame, threads)


def launch(function: Callable, cost: int, *arguments: Any) -> None:
    """Call ``function(counter, scratch, *arguments)`` on each thread that is worth waking."""
    threads, record = min(torch.get_num_threads(), 1 + cost // INLINE_COST), replay.current.launches
    if threads == 1 and record is None:  # numba unpacks arguments faster than a frame is packed.
        _workspace.counter[0] = 0
        function(_workspace.counter_address, _workspace.scratch(1), *arguments)
        return
    ready = Launch(function, threads, arguments)
    ready.run()
    if record is not None:
        record.append(ready)
