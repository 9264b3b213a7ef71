"""One bounded cache for filter banks, grids and other constants that depend on a size.

Constants live here and not in buffers, so ``.half()`` cannot round them and no ``state_dict``
holds them.
"""

import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from torchiqa.core import devices
from torchiqa.core.tracing import WARM_UP, is_capturing, is_eager

MAX_BYTES = 512 * 2**20
MAX_ENTRIES = 512


def _tensors(value: Any) -> list[Tensor]:
    if isinstance(value, Tensor):
        return [value]
    return [t for part in value for t in _tensors(part)] if isinstance(value, tuple) else []


class _Entry:
    """A value, and for one on a GPU the streams that may read it."""

    def __init__(self, value: Any) -> None:
        self.value, self.size = value, sum(t.nbytes for t in _tensors(value))
        self.on_gpu = [t for t in _tensors(value) if t.is_cuda]
        if self.on_gpu:
            stream = torch.cuda.current_stream(self.on_gpu[0].device)
            self.streams, self.built = {stream}, stream.record_event()

    def admit_current_stream(self) -> None:
        """The stream waits until the value is built, and its memory outlasts the stream's work."""
        stream = torch.cuda.current_stream(self.on_gpu[0].device)
        if stream not in self.streams:
            stream.wait_event(self.built)
            for tensor in self.on_gpu:
                tensor.record_stream(stream)
            self.streams.add(stream)


class _State(threading.local):
    keeps = True


_entries: OrderedDict[Hashable, _Entry] = OrderedDict()
_captured: dict[Hashable, _Entry] = {}
"""Never freed: a CUDA graph holds their addresses, and does not say when it is done with them."""
_state = _State()
_Builder = TypeVar("_Builder", bound=Callable[..., Any])


def held_bytes() -> int:
    return sum(entry.size for entry in list(_entries.values()))


@contextmanager
def keeping_nothing() -> Iterator[None]:
    """For code that may run in a compiled graph's memory pool, which nothing may outlive."""
    before, _state.keeps = _state.keeps, False
    try:
        yield
    finally:
        _state.keeps = before


def cached(build: _Builder) -> _Builder:
    """Remember ``build``'s tensors by its positional arguments. Callers must not change them.

    If the last argument is a device with no float64, the host builds them, and they are narrowed.
    """

    def built(arguments: tuple) -> Any:
        device = arguments[-1] if arguments else None
        if isinstance(device, torch.device) and not devices.has_float64(device):
            return devices.moved(build(*arguments[:-1], devices.HOST), device)
        return build(*arguments)

    @functools.wraps(build)
    def lookup(*arguments: Hashable) -> Any:
        if not is_eager():
            return built(arguments)
        key, capturing = (build, arguments), is_capturing()
        # Single dict operations are atomic, and no lock means none to inherit across a fork.
        entry = _captured.get(key) or _entries.pop(key, None)
        if entry is None:
            # A tensor made in inference mode could never be used for training afterwards.
            with torch.inference_mode(False), torch.no_grad():
                value = built(arguments)
            if capturing or not _state.keeps:  # A capture's tensors are filled only by a replay.
                return value
            _entries[key] = _Entry(value)
            while len(_entries) > 1 and (len(_entries) > MAX_ENTRIES or held_bytes() > MAX_BYTES):
                _entries.popitem(last=False)
            return value
        if capturing:  # A capture may not wait for outside events; starting one waits for all.
            return _captured.setdefault(key, entry).value
        if key not in _captured:
            _entries[key] = entry
        if entry.on_gpu:
            entry.admit_current_stream()
        return entry.value

    return cast(_Builder, lookup)


@cached
def constant(values: tuple, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Numbers as a tensor, copied to each device once."""
    if is_eager() and is_capturing():  # A capture cannot copy from the host.
        raise RuntimeError(WARM_UP)
    return torch.tensor(values, dtype=dtype, device=device)


def numbers(values: tuple, like: Tensor) -> Tensor:
    """As the channels of a (1, K, 1, 1) input of a formula. Some may be learned tensors."""
    if any(isinstance(value, Tensor) for value in values):
        zero = like.new_zeros(())
        return (
            torch.stack([(zero + value).reshape(()) for value in values]).to(like).view(1, -1, 1, 1)
        )
    return constant(values, like.dtype, like.device).view(1, -1, 1, 1)
