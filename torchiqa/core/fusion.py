"""Mark the functions that faster code may run in place of.

A *formula* is a plain torch function, and defines its result. A *kernel* is faster code for one
formula. A formula knows no kernel: each has a ``Slot``, which ``torchiqa.kernels`` fills.

- ``fusable`` marks a formula that has a kernel written for it.
- ``on_pixels`` and ``on_sums`` mark formulas from which a compiler makes the kernels.
- ``fused`` marks a user's formula, for the same compiler.
- ``together`` and ``each`` run several calls of marked formulas in the launches of one.
"""

import functools
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from torch import Tensor
from torch.overrides import handle_torch_function

from torchiqa.core import services
from torchiqa.core.tracing import is_eager

BACKENDS = ("auto", "portable", "fused")
EACH, PARTS, TOTALS = range(3)
"""What a compiled formula gives: a result at each position; those results' sums over parts of the
image; or results of its inputs' sums."""


class Job(NamedTuple):
    """A call that a kernel has agreed to run: its plan, and the tensors that go into that."""

    plan: Any
    inputs: tuple


class Slot:
    """Where the kernels leave a function for the core to call."""

    function: Callable[..., Any] | None = None


compiler, grouper, runner = Slot(), Slot(), Slot()
"""``compiler`` makes the ``Job`` of a formula on pixels or sums. ``grouper`` runs ``together``.
``runner`` makes what runs a user's formula."""


class _State(threading.local):
    backend = "auto"
    watched = False
    """Whether a user's formula is running, and its calls of torch are being noted."""


state = _State()


@contextmanager
def using(backend: str) -> Iterator[None]:
    """The backend of this thread's formulas meanwhile. A metric sets it from its option."""
    before, state.backend = state.backend, backend
    try:
        yield
    finally:
        state.backend = before


def _job(slot: Slot, *arguments: Any) -> Job | None:
    if slot.function is None or state.backend == "portable" or state.watched:
        return None
    return slot.function(*arguments)


def _levels(images: Iterable[Any]) -> list:
    return [i if i is None or isinstance(i, Tensor) else i.levels() for i in images]


def _same(result: Any) -> Any:
    return result


def fusable(formula: Callable[..., Any], takes_pictures: bool = False) -> Callable[..., Any]:
    """For a formula with images first and numbers as keywords.

    An image may also be a ``Picture``, which a kernel reads as it is stored, and the formula gets
    as levels. If a number is a tensor, such as a learned option, the formula runs.
    """
    slot = Slot()

    @functools.wraps(formula)
    def call(*images: Any, **numbers: Any) -> Any:
        if state.watched:  # It is noted as one call, as torch's own functions are.
            return handle_torch_function(call, (), *images, **numbers)
        job = _job(slot, images, numbers)
        if job is not None and (result := job.plan.run(job.inputs)) is not None:
            return result
        return formula(*(images if takes_pictures else _levels(images)), **numbers)

    def as_job(*images: Any, **numbers: Any) -> tuple[Job | None, Callable]:
        """For ``together``: the job, and what makes the formula's result of the job's."""
        return _job(slot, images, numbers), _same

    vars(call).update(slot=slot, as_job=as_job)
    return call


def fusable_outer(formula: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """For a formula that only hands its images to another fusable one. They are not copied."""
    return fusable(formula, takes_pictures=True)


class Sums(NamedTuple):
    """Each channel's sum over positions, in parts for ``on_sums`` to add: (N, K, 1, B)."""

    parts: Tensor


def _total(parts: Tensor) -> Tensor:
    return parts[..., 0, 0] if parts.shape[3] == 1 else parts.sum((2, 3))


def _one_part(result: Tensor) -> Tensor:
    return result.flatten(2).sum(2)[..., None, None]


_AS_ASKED: dict[bool | str, Callable] = {False: _same, True: _total, "later": Sums}


def on_pixels(formula: Callable[..., Tensor]) -> Callable[..., Any]:
    """For a formula of (N, C, H, W) tensors that gives each position's values from those near it.

    It may mix channels, and mix positions through ``filters.correlate``. It is compiled, and so is
    its gradient. The inputs broadcast, and a ``Picture`` among them arrives as levels.

    With ``summed=True`` the result is each channel's sum over positions, (N, K). With
    ``summed="later"`` it is their ``Sums``. Each value of the other keywords compiles anew, so
    numbers that follow the image's size go in tensors.
    """

    def as_job(*inputs: Any, summed: bool | str = False, **options: Any) -> tuple:
        return _job(compiler, formula, inputs, options, PARTS if summed else EACH), _AS_ASKED[
            summed
        ]

    @functools.wraps(formula)
    def call(*inputs: Any, summed: bool | str = False, **options: Any) -> Any:
        job, finish = as_job(*inputs, summed=summed, **options)
        if job is None or (result := job.plan.run(job.inputs)) is None:
            result = formula(*_levels(inputs), **options)
            result = _one_part(result) if summed else result
        return finish(result)

    vars(call)["as_job"] = as_job
    return call


def fused(formula: Callable[..., Tensor]) -> Callable[..., Any]:
    """Compile a formula and its gradient. Calling it with ``summed=True`` gives each channel's sum.

    The result is what the formula gives in plain torch, to within rounding. What the compiler
    cannot do runs as plain torch, with a warning that says why.

    Args:
        formula: A function of (N, C, H, W) tensors that gives each position's values from those
            near it.
    """
    services.load_kernels()
    run: Any = runner.function and runner.function(formula)

    @functools.wraps(formula, updated=())
    def call(*args: Any, summed: bool | str = False, **kwargs: Any) -> Any:
        if not is_eager() or state.backend == "portable" or state.watched:
            result, has_parts = formula(*args, **kwargs), False
        else:
            result, has_parts = run(args, kwargs, bool(summed))
        if summed and not (isinstance(result, Tensor) and result.dim() > 2):
            raise TypeError("summed=True needs a formula that returns one (N, C, H, W) tensor.")
        return _AS_ASKED[summed](_one_part(result) if summed and not has_parts else result)

    return call


def _scores(result: Tensor) -> Tensor:
    return result.flatten() if result.shape[1] == 1 else result.flatten(1)


def on_sums(formula: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """For the formula that turns ``Sums`` into a score: (N,), or (N, K) if it gives K channels.

    It gets each input as (N, K, 1, 1). An input may also be such a tensor. On a GPU, one launch
    then finishes the sums and does all the arithmetic on them.
    """

    def parts_of(inputs: tuple) -> list[Tensor]:
        return [t.parts if isinstance(t, Sums) else t for t in inputs]

    def as_job(*inputs: Sums | Tensor, **options: Any) -> tuple:
        return _job(compiler, formula, parts_of(inputs), options, TOTALS), _scores

    @functools.wraps(formula)
    def call(*inputs: Sums | Tensor, **options: Any) -> Tensor:
        job, _ = as_job(*inputs, **options)
        if job is None or (result := job.plan.run(job.inputs)) is None:
            result = formula(*(t.sum(3, keepdim=True) for t in parts_of(inputs)), **options)
        return _scores(result)

    vars(call)["as_job"] = as_job
    return call


@on_sums
def quotient(sums: Tensor, divisor: Tensor) -> Tensor:
    return sums / divisor


def together(calls: Iterable[functools.partial]) -> list:
    """The results of independent calls of marked formulas. On a GPU they share their launches."""
    listed = list(calls)
    is_plain = state.backend == "portable" or state.watched
    if len(listed) > 1 and not is_plain and grouper.function is not None:
        results = grouper.function(listed)
        if results is not None:
            return results
    return [call() for call in listed]


def each(formula: Callable[..., Any], *columns: Iterable, **options: Any) -> list:
    """``together`` for one formula, as ``map`` would call it: on each scale, say, or each image."""
    rows = zip(*columns, strict=True)
    return together([functools.partial(formula, *row, **options) for row in rows])
