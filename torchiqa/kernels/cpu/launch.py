"""Compile kernels, and run them on as many threads as torch uses.

numba's own threads are avoided: its OpenMP layer kills forked DataLoader workers, and its
workqueue layer aborts when two threads call it. Kernels are serial and release the GIL, and each
thread claims tiles from a shared counter. Tiles do not depend on the thread count, so neither do
the results.
"""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

SCRATCH_BYTES = 2**20
INLINE_COST = 400_000
"""Work that costs less than a hand-off to another thread, in pixels read once."""
ZERO = {torch.float32: np.float32(0), torch.float64: np.float64(0)}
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
    def __init__(self) -> None:
        self.memory = np.zeros(SCRATCH_BYTES + 128, np.uint8)
        self.counter = np.zeros(8, np.int64)
        self.counter_address = self.counter.ctypes.data
        self.scratch = (self.memory.ctypes.data + 63) // 64 * 64


_workspace = _Workspace()
_pools: dict[int, ThreadPoolExecutor] = {}
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pools.clear)  # A child has none of the pool's threads.


def _work(function: Callable, counter: int, arguments: tuple) -> None:
    function(counter, _workspace.scratch, *arguments)


def launch(function: Callable, cost: int, *arguments: Any) -> None:
    """Call ``function(counter, scratch, *arguments)`` on each thread that is worth waking."""
    workspace = _workspace
    workspace.counter[0] = 0
    helpers = min(torch.get_num_threads() - 1, cost // INLINE_COST)
    if helpers < 1:
        function(workspace.counter_address, workspace.scratch, *arguments)
        return
    if not _pools:
        _pools[0] = ThreadPoolExecutor(os.cpu_count(), "torchiqa")
    counter = workspace.counter_address
    jobs = [_pools[0].submit(_work, function, counter, arguments) for _ in range(helpers)]
    try:
        _work(function, counter, arguments)
    finally:
        for job in jobs:
            if not job.cancel():
                job.result()
