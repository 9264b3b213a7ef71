"""Run a formula in one pass, and its gradient in one or two more. ``tape`` says what one is."""

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from torchiqa.core import cache, filters, fusion, private, safe
from torchiqa.core.picture import Picture
from torchiqa.kernels.jit.calls import Call, Compiled, compiled_call
from torchiqa.kernels.jit.passes import EACH, PARTS, TOTALS, Sizes
from torchiqa.kernels.runtime import loading
from torchiqa.kernels.runtime.jobs import Job
from torchiqa.kernels.runtime.kernel import Kernel, Operands, portable_gradients

_MODES = {"each": EACH, "parts": PARTS, "totals": TOTALS}


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, compiled: Compiled, sizes: Sizes, *inputs: Tensor) -> Tensor:
        filtered: list[Tensor] = []
        result = compiled.value(inputs, sizes, filtered)
        ctx.compiled, ctx.sizes = compiled, sizes
        ctx.save_for_backward(*inputs, *filtered)
        return result

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple:
        saved, wanted, compiled = ctx.saved_tensors, ctx.needs_input_grad[2:], ctx.compiled
        inputs, filtered = saved[: len(wanted)], list(saved[len(wanted) :])
        # Every part of a sum has the same upstream gradient.
        upstream = upstream[..., :1] if compiled.call.mode == PARTS else upstream
        if not torch.is_grad_enabled() and private.mode(upstream) <= private.TRACED:
            with suppress(loading.Unavailable):
                return (
                    None,
                    None,
                    *compiled.gradients(inputs, ctx.sizes, filtered, upstream, wanted),
                )
        return None, None, *portable_gradients(compiled.call.portable, inputs, upstream, wanted)


def every_step(x: Tensor, y: Tensor) -> Tensor:
    """A formula that uses each kind of step, for the check on first use."""
    chosen = ((x < y) | ~(x <= 0.5)) ^ ((y > 0.3) & (x >= 0.2))
    curved = (
        safe.power(x, 0.7) + safe.sqrt((x - y).abs() + 0.1) * (-y).expm1() + x.log1p() / (y + 2)
    )
    return torch.where(chosen, curved, x.minimum(y).detach() * x).sum(1, keepdim=True)


def _windowed(x: Tensor, y: Tensor) -> Tensor:
    return filters.correlate(x * y, filters.separable((1.0, 2.0, 4.0)), "zeros").square() + x


class _Probe(Kernel):
    formula, probe = fusion.ON_PIXELS, Call(every_step)

    def portable(self, operands: Operands, settings: Call) -> Tensor:
        return settings.portable((operands.x, operands.other))

    def _parts(self, code: Any, operands: Operands, call: Call) -> tuple[Any, tuple, Sizes]:
        inputs = operands.x, operands.other
        compiled: Any = compiled_call(code, call, tuple(t.shape[1] for t in inputs), operands.dtype)
        return compiled, inputs, compiled.sizes(inputs)

    def fused(self, code: Any, operands: Operands, settings: Any, keep: bool) -> list:
        compiled, inputs, sizes = self._parts(code, operands, settings)
        return [compiled.value(inputs, sizes, [])]

    def fused_gradient(
        self, code: Any, operands: Operands, settings: Any, upstream: Tensor, kept: list[Tensor]
    ) -> Any:
        compiled, inputs, sizes = self._parts(code, operands, settings)
        return compiled.gradients(inputs, sizes, [], upstream, (True, False))[0]


class _WindowProbe(_Probe):
    formula, probe = "on_windows", Call(_windowed)


_PROBE, _WINDOW_PROBE = _Probe(), _WindowProbe()


def run(
    formula: Callable,
    inputs: Sequence[Any],
    options: dict[str, Any],
    mode: str,
    later: bool = False,
) -> Any:
    """The formula's result, or for ``later`` its ``Job``; ``None`` if it must run as it is."""
    inputs = list(inputs)
    scaled: dict[int, tuple[float, float]] = {}
    for t, given in enumerate(inputs):
        if isinstance(given, Picture):
            if private.mode(given.data) != private.EAGER:
                return None
            in_place = given.data.dtype == given.dtype and (given.gain, given.offset) != (1, 0)
            inputs[t] = given.data if in_place else given.levels()
            scaled |= {t: (given.gain, given.offset)} if in_place else {}
    first = inputs[0]
    if not isinstance(first, Tensor) or private.mode(*inputs) != private.EAGER:
        return None
    inputs += [cache.numbers(sum(scaled.values(), ()), first)] if scaled else []
    if first.dtype not in (torch.float32, torch.float64) or not all(
        t.dim() == 4 and t.numel() and t.dtype == first.dtype and t.device == first.device
        for t in inputs
    ):
        return None
    if any(
        isinstance(value, Tensor) or not isinstance(value, Hashable) for value in options.values()
    ):
        return None
    if (code := loading.load(_PROBE, first.device)) is None:
        return None
    call = Call(formula, tuple(options.items()), _MODES[mode], tuple(scaled))
    compiled = compiled_call(code, call, tuple(t.shape[1] for t in inputs), first.dtype)
    if compiled is None or (sizes := compiled.sizes(inputs)) is None:
        return None
    if compiled.value.plan.windows and loading.load(_WINDOW_PROBE, first.device) is None:
        return None
    if later:
        return Job(_Fused, (compiled, sizes, *inputs))
    with suppress(loading.Unavailable):
        if torch.is_grad_enabled() and any(t.requires_grad for t in inputs):
            return _Fused.apply(compiled, sizes, *inputs)
        return compiled.value(inputs, sizes, [])
    return None


fusion.KERNELS[fusion.ON_PIXELS] = run
