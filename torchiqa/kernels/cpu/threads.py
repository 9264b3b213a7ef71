"""Run one function on several threads at once.

Where torch uses OpenMP, its own team does the work. That team spins for a while after each torch
operation, so other threads would have to fight it for the cores. A forked child cannot use its
parent's team, and gets plain threads, as do builds without OpenMP.

numba's threads are avoided: its OpenMP layer kills forked DataLoader workers, and its workqueue
layer aborts when two threads call it.
"""

import ctypes
import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from typing import Any

import torch

from torchiqa.kernels import loading

_jobs: dict[int, tuple[Callable[[int], None], count, list]] = {}


@ctypes.CFUNCTYPE(None, ctypes.c_void_p)
def _member(key: int) -> None:
    work, numbers, outcomes = _jobs[key]
    try:
        work(next(numbers))
        outcomes.append(None)
    except BaseException as error:  # It cannot pass through OpenMP.
        outcomes.append(error)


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


def together(work: Callable[[int], None], threads: int) -> None:
    """Call ``work`` with distinct numbers below ``threads``. Any one call must suffice."""
    if start := _parallel_region(os.getpid()):
        outcomes: list[BaseException | None] = []
        _jobs[id(outcomes)] = (work, count(), outcomes)
        try:
            start(_member, id(outcomes), threads, 0)
        finally:
            del _jobs[id(outcomes)]
        for error in filter(None, outcomes):
            raise error
        if not outcomes:
            work(0)
        return
    jobs = [_pool(os.getpid()).submit(work, number) for number in range(1, threads)]
    try:
        work(0)
    finally:
        for job in jobs:
            if not job.cancel():
                job.result()
