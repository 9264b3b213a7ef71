"""Launches that wait, so that those of independent calls can leave as one.

While they wait, their results are blank. Code that may run then calls ``flush`` before it gives
such a result to torch.
"""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from importlib import import_module
from itertools import zip_longest
from typing import TypeVar

_T = TypeVar("_T")


class _State(threading.local):
    lanes: list[list] | None = None
    """For each call so far, its waiting launches in order."""


state = _State()


def abreast(works: Iterable[Callable[[], _T]]) -> list[_T]:
    """Do each work. Their first launches are made as one, then their second, and so on."""
    state.lanes, results = [], []
    try:
        for work in works:
            state.lanes.append([])
            results.append(work())
        flush()
    finally:
        state.lanes = None
    return results


@contextmanager
def paused() -> Iterator[None]:
    """Launches leave at once meanwhile."""
    lanes, state.lanes = state.lanes, None
    try:
        yield
    finally:
        state.lanes = lanes


def flush() -> None:
    if not (lanes := state.lanes):
        return
    state.lanes = [[]]
    with paused():
        for row in zip_longest(*lanes):
            merged = import_module("torchiqa.kernels.runtime.cuda.merged")
            merged.launch([each for each in row if each is not None])
