"""Mark formulas that a kernel may run in their place.

A formula is a plain torch function, and defines its result. It knows no kernel: each kernel in
``torchiqa.kernels`` names the formula that it implements, and enters itself in ``KERNELS``.
"""

import functools
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any, NamedTuple

from torch import Tensor

BACKENDS = ("auto", "portable", "fused")
KERNELS: dict[str, Callable[..., Any]] = {}
"""By the formula's path within the package. One that cannot serve a call returns ``None``."""
ON_PIXELS = "on_pixels"
"""The key of the compiler for any formula on pixels."""
TOGETHER = "together"
"""The key of what runs several calls at once. It asks each formula's ``route`` for its kernel's
key and arguments, and for what makes the formula's result of the kernel's."""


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

    vars(call)["route"] = lambda *images, **numbers: (name, (images, numbers), lambda out: out)
    return call


def fusable_outer(formula: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """For a formula that only hands its images to another fusable one. They are not copied."""
    return fusable(formula, hands_on=True)


class Sums(NamedTuple):
    """Each channel's sum over positions, in parts for ``on_sums`` to add: (N, K, 1, B)."""

    parts: Tensor


def _compiled(formula: Callable, inputs: Any, options: dict[str, Any], mode: str) -> Tensor | None:
    if state.backend == "portable" or ON_PIXELS not in KERNELS:
        return None
    return KERNELS[ON_PIXELS](formula, inputs, options, mode)


def _as_asked(summed: bool | str, result: Tensor) -> Any:
    if summed == "later":
        return Sums(result)
    if summed:
        return result[..., 0, 0] if result.shape[3] == 1 else result.sum((2, 3))
    return result


def on_pixels(formula: Callable[..., Tensor]) -> Callable[..., Any]:
    """For a formula of (N, C, H, W) tensors that gives each position's values from those near it.

    It may mix channels, and mix positions through ``filters.correlate``. It is compiled, and so is
    its gradient. The inputs broadcast, and a ``Picture`` among them arrives as levels.

    With ``summed=True`` the result is each channel's sum over
    positions: (N, K); with ``summed="later"``, their ``Sums``. Each value of the other keywords
    compiles anew, so numbers that follow the image's size go in tensors.
    """

    @functools.wraps(formula)
    def call(*inputs: Any, summed: bool | str = False, **options: Any) -> Any:
        result = _compiled(formula, inputs, options, "parts" if summed else "each")
        if result is None:
            result = formula(
                *(i if isinstance(i, Tensor) else i.levels() for i in inputs), **options
            )
            result = result.flatten(2).sum(2)[..., None, None] if summed else result
        return _as_asked(summed, result) if summed else result

    def route(*inputs: Any, summed: bool | str = False, **options: Any) -> tuple:
        arguments = formula, inputs, options, "parts" if summed else "each"
        return ON_PIXELS, arguments, functools.partial(_as_asked, summed)

    vars(call)["route"] = route
    return call


def fused(formula: Callable[..., Tensor]) -> Callable[..., Any]:
    """Compile a formula and its gradient. Calling it with ``summed=True`` gives each channel's sum.

    Args:
        formula: A function of (N, C, H, W) tensors that gives each position's values from those
            near it. Numbers come as keywords.
    """
    attach_kernels()
    return on_pixels(formula)


def on_sums(formula: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """For the formula that turns ``Sums`` into a score: (N,), or (N, K) if it gives K channels.

    It gets each input as (N, K, 1, 1). An input may also be such a tensor. On a GPU, one launch
    then finishes the sums and does all the arithmetic on them.
    """

    @functools.wraps(formula)
    def call(*inputs: Sums | Tensor, **options: Any) -> Tensor:
        parts = [t.parts if isinstance(t, Sums) else t for t in inputs]
        result = _compiled(formula, parts, options, "totals")
        if result is None:
            result = formula(*(t.sum(3, keepdim=True) for t in parts), **options)
        return result.flatten(1).squeeze(1)

    def route(*inputs: Sums | Tensor, **options: Any) -> tuple:
        parts = [t.parts if isinstance(t, Sums) else t for t in inputs]
        return ON_PIXELS, (formula, parts, options, "totals"), lambda out: out.flatten(1).squeeze(1)

    vars(call)["route"] = route
    return call


@on_sums
def quotient(sums: Tensor, divisor: Tensor) -> Tensor:
    return sums / divisor


def together(calls: Iterable[functools.partial]) -> list:
    """The results of independent calls of marked formulas. On a GPU they share their launches."""
    listed = list(calls)
    if len(listed) > 1 and state.backend != "portable" and TOGETHER in KERNELS:
        results = KERNELS[TOGETHER](listed)
        if results is not None:
            return results
    return [call() for call in listed]


def each(formula: Callable[..., Any], *columns: Iterable, **options: Any) -> list:
    """``together`` for one formula, as ``map`` would call it: on each scale, say, or each image."""
    rows = zip(*columns, strict=True)
    return together([functools.partial(formula, *row, **options) for row in rows])
