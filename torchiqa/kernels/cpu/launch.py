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

from torchiqa.kernels.cpu.threads import together

SCRATCH_BYTES = 2**20
INLINE_COST = 200_000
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
        self.memory: list[np.ndarray] = []
        self.scratches: list[int] = []

    def reserve(self, threads: int) -> list[int]:
        while len(self.scratches) < threads:
            self.memory.append(np.zeros(SCRATCH_BYTES + 128, np.uint8))
            self.scratches.append((self.memory[-1].ctypes.data + 63) // 64 * 64)
        return self.scratches


_workspace = _Workspace()


def launch(function: Callable, cost: int, *arguments: Any) -> None:
    """Call ``function(counter, scratch, *arguments)`` on each thread that is worth waking."""
    workspace, threads = _workspace, min(torch.get_num_threads(), 1 + cost // INLINE_COST)
    workspace.counter[0] = 0
    counter, scratches = workspace.counter_address, workspace.reserve(threads)
    if threads == 1:
        function(counter, scratches[0], *arguments)
    else:
        together(lambda number: function(counter, scratches[number], *arguments), threads)
