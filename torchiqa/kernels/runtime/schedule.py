"""Remember what a plan does on a GPU, so that a later call only allocates and launches.

A kernel's *host code* is the Python that works out its grids and arguments. For inputs of one kind
it does the same on every call, and takes longer than a small launch does. So the first call records
it, as a *schedule*: the tensors to allocate, and each launch with the places of its arguments.

Host code that also uses torch's operators or a cached constant has no schedule, and runs each time.
"""

from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from torchiqa.kernels.runtime import queue

Tensors = Sequence[Tensor | None]

_BLOCK = 512
"""In bytes. torch starts each tensor on a GPU at a multiple of this, and so does the scratch."""


class _NotRepeatable(Exception):
    """A tensor of the recording cannot be found again from the inputs."""


class Schedule:
    """A call's *tensors* are its inputs, its new results, and one *scratch* for all other memory.

    Launches pick arguments from one list: the stream, addresses in those tensors, and numbers.
    """

    def __init__(self, inputs: Tensors, recording: queue.Recording, results: Tensors) -> None:
        first = recording.launches[0]
        self._device, self._current_stream = first.like.device, first.stream_finder()
        self._card = self._device.index
        returned = [t for t in recording.allocated if any(_share_memory(t, r) for r in results)]
        self._allocations = [(tuple(t.shape), t.dtype) for t in returned]
        # For each tensor of the recording: which of a call's tensors holds it, and from what byte.
        known = [(t, k, 0) for k, t in enumerate([*inputs, *returned]) if t is not None]
        scratch, size = len(inputs) + len(returned), 0
        for tensor in recording.allocated:
            if not any(tensor is t for t in returned):
                known.append((tensor, scratch, size))
                size += -(-tensor.nbytes // _BLOCK) * _BLOCK
        if size:
            self._allocations.append(((size,), torch.uint8))
        self._results = [None if t is None else _as_view(known, t) for t in results]

        launches = [launch.for_launcher() for launch in recording.launches]
        given = [argument for _, arguments in launches for argument in arguments]
        places = {id(a): _place(known, a) for a in given if isinstance(a, Tensor)}
        self._addresses = list(dict.fromkeys(places.values()))
        self._numbers: list[Any] = []

        def index(argument: Any) -> int:
            if argument is queue.STREAM:
                return len(self._addresses)
            if isinstance(argument, Tensor):
                return self._addresses.index(places[id(argument)])
            self._numbers.append(argument)
            return len(self._addresses) + len(self._numbers)

        self._launches = [(run, itemgetter(*map(index, arguments))) for run, arguments in launches]
        self._compiled = [launch.compiled for launch in recording.launches]  # To keep them loaded.

    def __call__(self, inputs: Tensors) -> list:
        if self._card is not None and self._card != torch.cuda.current_device():
            with torch.cuda.device(self._card):
                return self(inputs)
        tensors: list[Any] = list(inputs)
        for shape, dtype in self._allocations:
            tensors.append(torch.empty(shape, dtype=dtype, device=self._device))
        values = [tensors[k].data_ptr() + offset for k, offset in self._addresses]
        values.append(self._current_stream())
        values += self._numbers
        for run, arguments_in in self._launches:
            run(*arguments_in(values))
        found: list[Tensor | None] = []
        for result in self._results:
            if result is None:
                found.append(None)
                continue
            whole, view = tensors[result[0]], result[1]
            if view is not None:
                whole = whole.as_strided(view[0], view[1], whole.storage_offset() + view[2])
            found.append(whole)
        return found


def _share_memory(a: Tensor, b: Tensor | None) -> bool:
    return b is not None and a.untyped_storage() is b.untyped_storage()


def _owner(known: Sequence[tuple[Tensor, int, int]], tensor: Tensor) -> tuple[Tensor, int, int]:
    """The entry of the tensor that it is, or is a view of."""
    owners = [entry for entry in known if _share_memory(entry[0], tensor)]
    if len(owners) != 1 or owners[0][0].dtype != tensor.dtype:
        raise _NotRepeatable
    return owners[0]


def _place(known: Sequence[tuple[Tensor, int, int]], tensor: Tensor) -> tuple[int, int]:
    owner, k, start = _owner(known, tensor)
    return k, start + tensor.data_ptr() - owner.data_ptr()


def _as_view(known: Sequence[tuple[Tensor, int, int]], tensor: Tensor) -> tuple[int, tuple | None]:
    """Which of a call's tensors gives a result; and unless it is that one, how to view it."""
    owner, k, _ = _owner(known, tensor)
    view = tuple(tensor.shape), tensor.stride(), tensor.storage_offset() - owner.storage_offset()
    return k, None if view == (tuple(owner.shape), owner.stride(), 0) else view


def _told_apart(inputs: Tensors) -> list[Tensor | None]:
    """The same, but no two have one storage, so that each view of them shows which it is of.

    Two that share their memory now may not do so in a later call.
    """
    found: list[Tensor | None] = []
    for t in inputs:
        if t is not None and any(_share_memory(t, other) for other in found):
            same_memory = t.untyped_storage()[:]
            t = t.new_empty(0).set_(same_memory, t.storage_offset(), t.shape, t.stride())
        found.append(t)
    return found


def recorded(work: Callable[[Tensors], list], inputs: Tensors) -> tuple[list, Schedule | None]:
    """The results of ``work(inputs)``; and its schedule, if it has one."""
    distinct = _told_apart(inputs)
    with queue.diverted(recording := queue.Recording()):
        results = work(distinct)
    launches = recording.launches
    if not recording.is_complete or not launches or not all(one.can_repeat() for one in launches):
        return results, None
    try:
        return results, Schedule(distinct, recording, results)
    except _NotRepeatable:
        return results, None
