"""Run one piece of machine code on several threads at once.

Where torch uses OpenMP, its own team does the work. That team spins for a while after each torch
operation, so other threads would have to fight it for the cores. A forked child cannot use its
parent's team, and gets plain threads, as do builds without OpenMP.

numba's threads are avoided: its OpenMP layer kills forked DataLoader workers, and its workqueue
layer aborts when two threads call it.
"""

import ctypes
import functools
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch

from torchiqa.kernels import loading


@functools.cache
def _parallel_region(process: int) -> Any:
    if process != loading.FIRST_PROCESS or not torch.backends.openmp.is_available():
        return None
    try:
        start = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    start.argtypes = (ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint)
    start.restype = None
    return start


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), "torchiqa")


def together(join: Any, frame: Any, threads: int) -> None:
    """Call ``join(frame)`` on at most ``threads`` threads. Any one call must suffice."""
    if start := _parallel_region(os.getpid()):
        start(join, frame, threads, 0)
        return
    jobs = [_pool(os.getpid()).submit(join, frame) for _ in range(1, threads)]
    try:
        join(frame)
    finally:
        for job in jobs:
            if not job.cancel():
                job.result()
