"""Run a formula on pixels in one pass, and its gradient in another. ``tape`` says what one is."""

import functools
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchiqa.core import safe
from torchiqa.core.tracing import is_eager
from torchiqa.kernels import dispatch, loading, tape
from torchiqa.kernels.kernel import Kernel, Operands, portable_gradients


class _Call(NamedTuple):
    formula: Callable
    options: tuple[tuple[str, Any], ...] = ()
    summed: bool = False

    def bound(self) -> Callable:
        return functools.partial(self.formula, **dict(self.options))

    def portable(self, inputs: Sequence[Tensor]) -> Tensor:
        result = self.bound()(*inputs)
        return result.sum((2, 3)) if self.summed else result


@functools.lru_cache(512)
def _compiled(
    code: Any, call: _Call, channels: tuple, dtype: torch.dtype, wanted: tuple | None
) -> Any:
    if wanted is None:
        return code.Compiled(tape.value_program(call.bound(), channels, dtype), dtype, call.summed)
    return code.Compiled(tape.gradient_program(call.bound(), channels, dtype, wanted), dtype, False)


def _launch(code: Any, call: _Call, inputs: Sequence[Tensor], wanted: tuple | None) -> Tensor:
    shapes = [t.shape for t in inputs]
    n, channels, heights, widths = zip(*shapes, strict=True)
    own = channels if wanted is None else channels[:-1]
    compiled = _compiled(code, call, own, inputs[0].dtype, wanted)
    return compiled(inputs, max(n), max(heights), max(widths))


def _gradients(
    code: Any, call: _Call, inputs: Sequence[Tensor], upstream: Tensor, wanted: tuple
) -> list[Tensor | None]:
    upstream = upstream[..., None, None] if call.summed else upstream
    stacked = _launch(code, call, (*inputs, upstream), wanted)
    sizes = [t.shape[1] for t, want in zip(inputs, wanted, strict=True) if want]
    found = iter(stacked.split(sizes, 1))
    return [
        next(found).sum_to_size(t.shape) if want else None
        for t, want in zip(inputs, wanted, strict=True)
    ]


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, code: Any, call: _Call, *inputs: Tensor) -> Tensor:
        ctx.code, ctx.call = code, call
        ctx.save_for_backward(*inputs)
        return _launch(code, call, inputs, None)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple:
        inputs, wanted = ctx.saved_tensors, ctx.needs_input_grad[2:]
        if not torch.is_grad_enabled() and dispatch.has_memory(upstream):
            with suppress(loading.Unavailable):
                return None, None, *_gradients(ctx.code, ctx.call, inputs, upstream, wanted)
        return None, None, *portable_gradients(ctx.call.portable, inputs, upstream, wanted)


def every_step(x: Tensor, y: Tensor) -> Tensor:
    """A formula that uses each kind of step, for the check on first use."""
    chosen = ((x < y) | ~(x <= 0.5)) ^ ((y > 0.3) & (x >= 0.2))
    curved = (
        safe.power(x, 0.7) + safe.sqrt((x - y).abs() + 0.1) * (-y).expm1() + x.log1p() / (y + 2)
    )
    return torch.where(chosen, curved, x.minimum(y).detach() * x).sum(1, keepdim=True)


class _Probe(Kernel):
    name = module = "pointwise"

    def portable(self, operands: Operands, settings: _Call) -> Tensor:
        return settings.portable((operands.x, operands.other))

    def fused(
        self, code: Any, operands: Operands, settings: Any, keep: bool
    ) -> tuple[Tensor, list]:
        return _launch(code, settings, (operands.x, operands.other), None), []

    def fused_gradient(
        self, code: Any, operands: Operands, settings: Any, upstream: Tensor, kept: list[Tensor]
    ) -> Any:
        return _gradients(code, settings, (operands.x, operands.other), upstream, (True, False))[0]

    def probe(self) -> _Call:
        return _Call(every_step)


_PROBE = _Probe()


def _code(inputs: Sequence[Tensor], backend: str) -> Any:
    if backend == "portable" or not is_eager():
        return None
    first = inputs[0]
    if first.dtype not in (torch.float32, torch.float64) or not all(
        t.dim() == 4 and t.numel() and t.dtype == first.dtype and dispatch.has_memory(t)
        for t in inputs
    ):
        return None
    return loading.load(_PROBE, first.device)


def is_fused(x: Tensor, backend: str) -> bool:
    """Whether a formula of ``x`` would run as a kernel."""
    return _code((x,), backend) is not None


def run(
    formula: Callable, *inputs: Tensor, backend: str, summed: bool = False, **options: Any
) -> Tensor:
    """``formula(*inputs, **options)``; if ``summed``, each channel's sum over positions: (N, K).

    The inputs broadcast. Each value of ``options`` compiles a kernel of its own, so numbers that
    follow the image's size go in tensors. Under ``torch.compile`` the formula runs as it is.
    """
    call = _Call(formula, tuple(options.items()), summed)
    if (code := _code(inputs, backend)) is not None:
        with suppress(loading.Unavailable):
            if torch.is_grad_enabled() and any(t.requires_grad for t in inputs):
                return _Fused.apply(code, call, *inputs)
            return _launch(code, call, inputs, None)
    return call.portable(inputs)
