"""One bounded cache for filter banks, grids and other constants that depend on a size.

Constants live here and not in buffers, so ``.half()`` cannot round them and no ``state_dict``
holds them.
"""

import functools
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from torchiqa.core.tracing import is_eager

MAX_BYTES = 512 * 2**20
MAX_ENTRIES = 512

_entries: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()
_Builder = TypeVar("_Builder", bound=Callable[..., Any])


def _size(value: Any) -> int:
    if isinstance(value, Tensor):
        return value.nbytes
    return sum(map(_size, value)) if isinstance(value, tuple) else 0


def held_bytes() -> int:
    return sum(size for _, size in list(_entries.values()))


def cached(build: _Builder) -> _Builder:
    """Remember ``build``'s tensors by its positional arguments. Callers must not change them."""

    @functools.wraps(build)
    def lookup(*arguments: Hashable) -> Any:
        if not is_eager():
            return build(*arguments)
        key = (build, arguments)
        # Single dict operations are atomic, and no lock means none to inherit across a fork.
        entry = _entries.pop(key, None)
        if entry is not None:
            _entries[key] = entry
            return entry[0]
        # A tensor made in inference mode could never be used for training afterwards.
        with torch.inference_mode(False), torch.no_grad():
            value = build(*arguments)
        _entries[key] = (value, _size(value))
        while len(_entries) > 1 and (len(_entries) > MAX_ENTRIES or held_bytes() > MAX_BYTES):
            _entries.popitem(last=False)
        return value

    return cast(_Builder, lookup)


@cached
def constant(values: tuple, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Numbers as a tensor, copied to each device once."""
    return torch.tensor(values, dtype=dtype, device=device)
