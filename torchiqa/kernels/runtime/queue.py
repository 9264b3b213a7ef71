"""Where a thread's launches go, if not straight to the device.

Launches can *wait*, so that those of independent calls leave as one. While they wait, their results
are blank: code that may run then calls ``flush`` before it gives such a result to torch.

They can also be *recorded*, for a ``Schedule`` to repeat.
"""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import zip_longest
from typing import Any, TypeVar

_T = TypeVar("_T")

STREAM = object()
"""Stands for the current stream among the arguments of a recorded launch."""


class Recording:
    """What a piece of host code allocated and launched."""

    def __init__(self) -> None:
        self.allocated: list[Any] = []
        self.launches: list[Any] = []
        self.is_complete = True
        """False once torch's operators have also worked on its tensors."""


class _State(threading.local):
    lanes: list[list] | None = None
    """For each call so far, its waiting launches in order."""
    send: Callable[[list], None] | None = None
    """Makes several launches as one."""
    recording: Recording | None = None


state = _State()


def abreast(works: Iterable[Callable[[], _T]], send: Callable[[list], None]) -> list[_T]:
    """Do each work. Their first launches are sent as one, then their second, and so on."""
    state.lanes, state.send, results = [], send, []
    try:
        for work in works:
            state.lanes.append([])
            results.append(work())
        _send_waiting()
    finally:
        state.lanes = None
    return results


def flush() -> None:
    """Make the launches so far, since torch's operators are about to work on their results."""
    if state.recording is not None:
        state.recording.is_complete = False
    _send_waiting()


def _send_waiting() -> None:
    if not (lanes := state.lanes) or state.send is None:
        return
    state.lanes = None
    try:
        for row in zip_longest(*lanes):
            state.send([launch for launch in row if launch is not None])
    finally:
        state.lanes = [[]]


@contextmanager
def diverted(recording: Recording | None = None) -> Iterator[None]:
    """Launches leave at once meanwhile, and only this ``recording`` hears of them."""
    before = state.lanes, state.recording
    state.lanes, state.recording = None, recording
    try:
        yield
    finally:
        state.lanes, state.recording = before
