"""Run a function that releases the GIL on several threads at once.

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
from typing import Any

import torch

from torchiqa.core import torch_internals
from torchiqa.kernels.runtime import loading

_Callback = ctypes.CFUNCTYPE(None, ctypes.py_object)


@_Callback
def _join(job: tuple) -> None:
    work, counter, scratches, rest, errors = job
    try:
        work(counter, scratches.pop(), *rest)
    except BaseException as error:  # It cannot pass through C.
        errors.append(error)


@functools.cache
def _parallel_region(process: int) -> Any:
    usable = process == loading.FIRST_PROCESS and torch.backends.openmp.is_available()
    if not (start := usable and torch_internals.openmp_entry()):
        return None
    start.argtypes, start.restype = (
        (_Callback, ctypes.py_object, ctypes.c_uint, ctypes.c_uint),
        None,
    )
    return start


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), "torchiqa")


def together(work: Callable, counter: int, scratches: list[int], rest: tuple) -> None:
    """Call ``work(counter, scratch, *rest)`` on a thread per scratch. Any one call must suffice."""
    if start := _parallel_region(os.getpid()):
        errors: list[BaseException] = []
        start(_join, (work, counter, scratches, rest, errors), len(scratches), 0)
        if errors:
            raise errors[0]
        return
    jobs = [_pool(os.getpid()).submit(work, counter, scratch, *rest) for scratch in scratches[1:]]
    try:
        work(counter, scratches[0], *rest)
    finally:
        for job in jobs:
            if not job.cancel():
                job.result()
