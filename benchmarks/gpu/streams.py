"""Stand-ins for CUDA's streams and graphs, on CPU tensors.

Work always runs at once. On a stream that is *held*, because it sleeps or is being captured, the
work is also recorded, and all that it wrote is spoiled when the program leaves the stream. Waking
or replaying does the work again. So a result is right only if it was properly waited for.
"""

import contextlib
import weakref

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from tests import ptx

_WAITS = (
    *("_local_scalar_dense", "is_nonzero", "equal", "nonzero", "masked_select", "bincount"),
    *("_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "lift_fresh"),
)
"""Operations that wait for the card. The last is an upload from a Python list."""


class _Address:
    """A tensor's place, which does not keep its memory alive."""

    def __init__(self, tensor):
        self.storage, self.dtype = weakref.ref(tensor.untyped_storage()), tensor.dtype
        self.layout = tensor.storage_offset(), tensor.shape, tensor.stride()
        self.is_conj, self.is_neg = tensor.is_conj(), tensor.is_neg()

    def tensor(self):
        storage = self.storage()
        assert storage is not None, "recorded work reads freed memory"
        found = torch.empty(0, dtype=self.dtype).set_(storage, *self.layout)
        found = found._neg_view() if self.is_neg else found
        return found.conj() if self.is_conj else found


BY_HANDLE = weakref.WeakValueDictionary()


class Stream:
    current = None

    def __init__(self, device=None):
        self.cuda_stream = id(self)
        self.steps, self.written, self.capturing = None, [], False
        BY_HANDLE[self.cuda_stream] = self

    def record(self, work, operands):
        """``work(*operands)`` is to run again, if the stream is held."""
        if self.steps is not None:
            self.steps.append((work, tree_map_only(torch.Tensor, _Address, operands)))

    def repeat(self):
        with torch.no_grad(), entered(DEFAULT):
            for work, operands in self.steps or ():
                work(*tree_map_only(_Address, _Address.tensor, operands))

    def spoil(self):
        for tensor in self.written:
            if tensor.is_floating_point() or tensor.is_complex():
                tensor.data.fill_(torch.nan)

    def synchronize(self):
        if not self.capturing:
            self.repeat()
            self.steps, self.written = None, []

    def query(self):
        return self.steps is None

    def record_event(self):
        return self

    def wait_event(self, event):
        event.synchronize()


DEFAULT = Stream.current = Stream()
_sleepers = []


def sleep(cycles):
    Stream.current.steps = []
    _sleepers.append(Stream.current)


def synchronize(device=None):
    while _sleepers:
        _sleepers.pop(0).synchronize()


class NoWaits(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        assert function.overloadpacket.__name__ not in _WAITS, f"{function} waits for the device"
        return function(*args, **(kwargs or {}))


class _Recorder(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        stream, name = Stream.current, function.overloadpacket.__name__
        result = function(*args, **(kwargs or {}))
        if name in _WAITS and stream.steps is not None:
            assert not stream.capturing, f"{function} waits for the device in a capture"
            stream.steps, stream.written = None, []
        aliases = function.is_view or torch.Tag.inplace_view in function.tags
        if stream.steps is None or aliases or name in ("_unsafe_view", "_efficientzerotensor"):
            return result
        stream.written += [t for t in tree_leaves(result) if isinstance(t, torch.Tensor)]

        def again(args, kwargs, result):
            fresh = tree_leaves(function(*args, **kwargs))
            for old, new in zip(tree_leaves(result), fresh, strict=True):
                if isinstance(old, torch.Tensor):
                    old.copy_(new)

        if "empty" not in name:
            stream.record(again, (args, kwargs or {}, result))
        return result


@contextlib.contextmanager
def entered(stream):
    before, Stream.current = Stream.current, stream
    try:
        yield
    finally:
        Stream.current = before


@contextlib.contextmanager
def on_stream(stream):
    with entered(stream), ptx.watched(_Recorder()):
        yield
    stream.spoil()


class Graph:
    def __init__(self):
        self.stream = Stream()
        self.stream.steps, self.stream.capturing = [], True
        self.replay = self.stream.repeat


def capture(cuda_graph):
    synchronize()
    return on_stream(cuda_graph.stream)
