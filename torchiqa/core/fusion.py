"""Mark formulas that a kernel may run in their place.

A formula is a plain torch function, and defines its result. It knows no kernel: each kernel in
``torchiqa.kernels`` names the formula that it implements, and enters itself in ``KERNELS``.
"""

import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from torch import Tensor

BACKENDS = ("auto", "portable", "fused")
KERNELS: dict[str, Callable[..., Tensor | None]] = {}
"""By the formula's path within the package. One that cannot serve a call returns ``None``."""
ON_PIXELS = "on_pixels"
"""The key of the compiler for any formula on pixels."""


class _State(threading.local):
    backend = "auto"


state = _State()


@contextmanager
def using(backend: str) -> Iterator[None]:
    """The backend of this thread's formulas meanwhile. A metric sets it from its option."""
    before, state.backend = state.backend, backend
    try:
        yield
    finally:
        state.backend = before


@functools.cache
def attach_kernels() -> None:
    """This loads no compiler. Every module calls it when it is made."""
    import_module("torchiqa.kernels")


def fusable(formula: Callable[..., Tensor], hands_on: bool = False) -> Callable[..., Tensor]:
    """For a formula with images first and numbers as keywords.

    An image may also be a ``Picture``, which a kernel reads as it is stored, and the formula gets
    as levels. If a number is a tensor, such as a learned option, the formula runs.
    """
    name = f"{formula.__module__.removeprefix('torchiqa.')}.{formula.__name__}"

    @functools.wraps(formula)
    def call(*images: Any, **numbers: Any) -> Tensor:
        if state.backend != "portable" and name in KERNELS:
            result = KERNELS[name](images, numbers)
            if result is not None:
                return result
        if hands_on:
            return formula(*images, **numbers)
        tensors = [i if i is None or isinstance(i, Tensor) else i.levels() for i in images]
        return formula(*tensors, **numbers)

    return call


def fusable_outer(formula: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """For a formula that only hands its images to another fusable one. They are not copied."""
    return fusable(formula, hands_on=True)


def on_pixels(formula: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """For a formula of (N, C, H, W) tensors that mixes channels but never positions.

    It is compiled into one pass, and its gradient into another. The inputs broadcast. With
    ``summed=True`` the result is each channel's sum over positions: (N, K). Each value of the other
    keywords compiles anew, so numbers that follow the image's size go in tensors.
    """

    @functools.wraps(formula)
    def call(*inputs: Tensor, summed: bool = False, **options: Any) -> Tensor:
        if state.backend != "portable" and ON_PIXELS in KERNELS:
            result = KERNELS[ON_PIXELS](formula, inputs, options, summed)
            if result is not None:
                return result
        result = formula(*inputs, **options)
        return result.flatten(2).sum(2) if summed else result

    return call
