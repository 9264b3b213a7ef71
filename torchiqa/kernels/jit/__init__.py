"""Run a formula on pixels in one pass, and its gradient in another. ``tape`` says what one is."""

import functools
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchiqa.core import fusion, private, safe
from torchiqa.kernels.jit import tape
from torchiqa.kernels.runtime import loading
from torchiqa.kernels.runtime.kernel import Kernel, Operands, portable_gradients


class _Call(NamedTuple):
    formula: Callable
    options: tuple[tuple[str, Any], ...] = ()
    summed: bool = False

    def bound(self) -> Callable:
        return functools.partial(self.formula, **dict(self.options))

    def portable(self, inputs: Sequence[Tensor]) -> Tensor:
        with fusion.using("portable"):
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
        if not torch.is_grad_enabled() and private.mode(upstream) <= private.TRACED:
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
    formula, probe = fusion.ON_PIXELS, _Call(every_step)

    def portable(self, operands: Operands, settings: _Call) -> Tensor:
        return settings.portable((operands.x, operands.other))

    def fused(self, code: Any, operands: Operands, settings: Any, keep: bool) -> list:
        return [_launch(code, settings, (operands.x, operands.other), None)]

    def fused_gradient(
        self, code: Any, operands: Operands, settings: Any, upstream: Tensor, kept: list[Tensor]
    ) -> Any:
        return _gradients(code, settings, (operands.x, operands.other), upstream, (True, False))[0]


_PROBE = _Probe()


def run(
    formula: Callable, inputs: Sequence[Any], options: dict[str, Any], summed: bool
) -> Tensor | None:
    """The formula's result, or ``None`` if it must run as it is: under ``torch.compile``, say."""
    first = inputs[0]
    if not isinstance(first, Tensor) or private.mode(*inputs) != private.EAGER:
        return None
    if first.dtype not in (torch.float32, torch.float64) or not all(
        t.dim() == 4 and t.numel() and t.dtype == first.dtype for t in inputs
    ):
        return None
    if any(isinstance(value, Tensor) for value in options.values()):
        return None
    call = _Call(formula, tuple(options.items()), summed)
    if (code := loading.load(_PROBE, first.device)) is not None:
        with suppress(loading.Unavailable):
            if torch.is_grad_enabled() and any(t.requires_grad for t in inputs):
                return _Fused.apply(code, call, *inputs)
            return _launch(code, call, inputs, None)
    return None


fusion.KERNELS[fusion.ON_PIXELS] = run
