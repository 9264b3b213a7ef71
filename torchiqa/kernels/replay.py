"""Repeat a score's CPU kernels without the Python around them.

Checking inputs and choosing kernels takes longer than scoring a small image, and gives the same
answer for the same shapes. So when a metric meets like inputs several times in a row, its launches
are recorded, and later calls only put new addresses into them.

A record is kept only if the launches are the whole computation: each kernel read the inputs or an
earlier kernel's untouched result, and the last one wrote the scores.
"""

import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torchiqa.core.configured import Configured
from torchiqa.core.tracing import is_eager
from torchiqa.kernels.kernel import Kernel, Operands

CALLS_BEFORE_RECORDING = 2
MOST_HELD_BYTES = 2**23
"""A record keeps its intermediate results. Beside larger ones, Python's time does not count."""


class _Current(threading.local):
    record: "Record | None" = None
    launches: list | None = None


current = _Current()


@contextmanager
def noting() -> Iterator[list]:
    """This thread's CPU launches meanwhile, each ready to run again."""
    before, current.launches = current.launches, []
    try:
        yield current.launches
    finally:
        current.launches = before


class Record:
    """The launches of one call on the inputs ``x`` and ``y``."""

    def __init__(self, x: Tensor, y: Tensor) -> None:
        self._inputs = x.data_ptr(), y.data_ptr()
        self._launches: list = []
        self._results: list[Tensor] = []
        self._whole = True

    def run(self, kernel: Kernel, code: Any, operands: Operands, settings: Any) -> Tensor:
        """The kernel's result, with its launches noted for as long as the record can serve."""
        if not self._whole:
            return kernel.fused(code, operands, settings, False)[0]
        known = (*self._inputs, *(result.data_ptr() for result in self._results))
        reads_known = operands.x.data_ptr() in known and operands.other.data_ptr() in known
        with noting() as launches:
            result = kernel.fused(code, operands, settings, False)[0]
        self._whole = (
            reads_known
            and operands.weight is None
            and bool(launches)
            and kernel.only_launches(operands)
            and sum(t.nbytes for t in (*self._results, result)) <= MOST_HELD_BYTES
        )
        if self._whole:
            self._results.append(result)
            self._launches += launches
        return result

    def close(self, scores: Tensor) -> bool:
        """Whether ``repeat`` would give these scores."""
        results = self._results
        if not (self._whole and results and results[-1] is scores):
            return False
        if any(t._version for t in results):
            return False
        self._places = [
            (launch.frame, place, role)
            for role, address in enumerate((*self._inputs, scores.data_ptr()))
            for launch in self._launches
            for place in launch.places(address)
        ]
        results[-1] = torch.empty_like(scores)
        return True

    def repeat(self, x: Tensor, y: Tensor) -> Tensor:
        scores = torch.empty_like(self._results[-1])
        addresses = x.data_ptr(), y.data_ptr(), scores.data_ptr()
        for frame, place, role in self._places:
            frame[place] = addresses[role]
        for launch in self._launches:
            launch.run()
        return scores


def _likeness(x: Any, y: Any) -> tuple | None:
    """All that the launches depend on beside the addresses, or ``None`` if they cannot serve."""
    if not (type(x) is type(y) is Tensor and x.is_cpu and y.is_cpu and is_eager()):
        return None
    if (x.requires_grad or y.requires_grad) and torch.is_grad_enabled():
        return None
    try:
        if x.is_neg() or y.is_neg() or not (x.data_ptr() and y.data_ptr()):
            return None
        layout = x.shape, x.stride(), x.dtype, y.shape, y.stride(), y.dtype
    except RuntimeError:  # It is not a strided block of memory.
        return None
    return layout, torch.get_num_threads(), Configured.edits


class _Run:
    """Calls in a row on like inputs."""

    def __init__(self, metric: Configured, likeness: tuple) -> None:
        self.owner, self.likeness, self.calls = weakref.ref(metric), likeness, 0
        self.idle: list[Record] = []


class Replayer:
    """One metric's record. A copy of the metric starts with none."""

    def __init__(self) -> None:
        self._run: _Run | None = None

    def __reduce__(self) -> tuple:
        return Replayer, ()

    def score(self, metric: Configured, work: Callable[..., Tensor], x: Any, y: Any) -> Tensor:
        """The metric's ``work(x, y)``, which must not choose its steps by the pixels' values."""
        if (likeness := _likeness(x, y)) is None:
            return work(x, y)
        run = self._run
        # A shallow copy of the metric shares this object, and may have other options.
        if run is None or run.likeness != likeness or run.owner() is not metric:
            run = self._run = _Run(metric, likeness)
        try:
            record = run.idle.pop()  # No other thread can use it until it is put back.
        except IndexError:
            pass
        else:
            scores = record.repeat(x, y)
            run.idle.append(record)
            return scores
        if x.data_ptr() != y.data_ptr():  # Equal addresses could not be told apart.
            run.calls += 1
            if run.calls == CALLS_BEFORE_RECORDING + 1 and _is_ours(metric):
                return _record(work, x, y, run.idle)
        return work(x, y)


def _is_ours(metric: Configured) -> bool:
    """Outside code may do anything, so it runs on each call."""
    return all(type(part).__module__.startswith("torchiqa.") for part in metric.modules())


def _record(work: Callable, x: Tensor, y: Tensor, kept: list[Record]) -> Tensor:
    record = current.record = Record(x, y)
    try:
        # Tensors made in inference mode do not count their changes.
        with torch.inference_mode(False), torch.no_grad():
            scores = work(x, y)
    finally:
        current.record = None
    if record.close(scores):
        kept.append(record)
    return scores
