"""Run a formula in one pass, and its gradient in one or two more. ``tape`` says what one is."""

import functools
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchiqa.core import cache, filters, fusion, private, safe
from torchiqa.core.picture import Picture
from torchiqa.kernels import filter as filtering
from torchiqa.kernels.jit import plans, tape
from torchiqa.kernels.jit.passes import EACH, PARTS, TOTALS, Pass, Sizes
from torchiqa.kernels.runtime import loading
from torchiqa.kernels.runtime.kernel import Kernel, Operands, portable_gradients

_MODES = {"each": EACH, "parts": PARTS, "totals": TOTALS}


class _Call(NamedTuple):
    formula: Callable
    options: tuple[tuple[str, Any], ...] = ()
    mode: int = EACH
    scaled: tuple[int, ...] = ()
    """Inputs that become levels by the gains and offsets in one more input."""

    def bound(self, *inputs: Any) -> Any:
        given = list(inputs[:-1] if self.scaled else inputs)
        for k, t in enumerate(self.scaled):
            gain, offset = inputs[-1][:, 2 * k : 2 * k + 2].split(1, 1)
            given[t] = given[t] * gain + offset
        return self.formula(*given, **dict(self.options))

    def portable(self, inputs: Sequence[Tensor]) -> Tensor:
        if self.mode == TOTALS:
            inputs = [t.sum(3, keepdim=True) for t in inputs]
        with fusion.using("portable"):
            result = self.bound(*inputs)
        return result.sum((2, 3), keepdim=True) if self.mode == PARTS else result


class _Compiled:
    """A call's passes, for inputs with these numbers of channels."""

    def __init__(self, code: Any, call: _Call, channels: tuple, dtype: torch.dtype) -> None:
        self.code, self.call, self.channels, self.dtype = code, call, channels, dtype
        self.value = Pass(code, plans.value(self._recording()), dtype, call.mode)
        self._gradients: dict[tuple, tuple] = {}

    def _recording(self) -> tape.Recording:
        with fusion.using("portable"):
            return tape.record(self.call.bound, self.channels, self.dtype)

    def sizes(self, inputs: Sequence[Tensor]) -> Sizes | None:
        """``None`` if the inputs do not broadcast."""
        shapes, plan = [t.shape for t in inputs], self.value.plan
        n = max(shape[0] for shape in shapes)
        if any(shape[0] not in (1, n) for shape in shapes):
            return None
        if self.call.mode == TOTALS:
            return Sizes(n, (1, 1), (1, 1))
        if not plan.windows:
            size = _common([shape[2:] for shape in shapes])
            return size and Sizes(n, size, size)
        early, late = ([shapes[t][2:] for t in reads] for reads in self.value.reads)
        if (planes := _common(early)) is None:
            return None
        lost = {w.stencil.size if plan.padding == "valid" else (1, 1) for w in plan.windows}
        (tall, wide), *others = lost
        out = planes[0] - tall + 1, planes[1] - wide + 1
        return (
            None
            if others or _common([out, *late]) != out or min(out) < 1
            else Sizes(n, planes, out)
        )

    def gradients(
        self,
        inputs: Sequence[Tensor],
        sizes: Sizes,
        filtered: list,
        upstream: Tensor,
        wanted: tuple,
    ) -> list[Tensor | None]:
        if wanted not in self._gradients:
            how = plans.gradient(self._recording(), wanted)
            modes = TOTALS if self.call.mode == TOTALS else EACH, EACH, EACH
            steps = zip((how.slopes, how.spread, how.finish), modes, strict=True)
            self._gradients[wanted] = (
                how,
                *(p and Pass(self.code, p, self.dtype, m) for p, m in steps),
            )
        how, first, spread, finish = self._gradients[wanted]
        # Every part of a sum has the same upstream gradient.
        slopes = first(
            [*inputs, upstream[..., :1] if self.call.mode == PARTS else upstream], sizes, filtered
        )
        found = {t: slopes[:, at : at + self.channels[t]] for t, at in how.direct.items()}
        if spread:
            given, (n, planes, out) = [*inputs, slopes], sizes
            if finish:
                padded: Any = tuple(
                    side + sum(m) for side, m in zip(planes, how.margins, strict=True)
                )
                stacked = spread(given, Sizes(n, out, padded), [])
                given.append(filtering.folded(stacked, how.margins, self.value.plan.padding))
                stacked = finish(given, Sizes(n, planes, planes), [])
            else:
                stacked = spread(given, Sizes(n, out, planes), [])
            parts = stacked.split([self.channels[t] for t in how.windowed], 1)
            found.update(zip(how.windowed, parts, strict=True))
        if self.call.mode == TOTALS:
            found = {t: g.expand(-1, -1, -1, inputs[t].shape[3]) for t, g in found.items()}
        return [found[t].sum_to_size(x.shape) if t in found else None for t, x in enumerate(inputs)]


def _common(sizes: Sequence[Sequence[int]]) -> Any:
    heights, widths = zip(*sizes, strict=True) if sizes else ((1,), (1,))
    size = max(heights), max(widths)
    return size if {*heights} <= {1, size[0]} and {*widths} <= {1, size[1]} else None


@functools.lru_cache(512)
def _compiled(code: Any, call: _Call, channels: tuple, dtype: torch.dtype) -> _Compiled | None:
    try:
        return _Compiled(code, call, channels, dtype)
    except (tape.Unsupported, AttributeError, TypeError) as error:
        warnings.warn(
            f"torchiqa uses its slower portable path for the formula {call.formula.__name__}, "
            f"which it cannot compile: {error}",
            stacklevel=2,
        )
        return None


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, compiled: _Compiled, sizes: Sizes, *inputs: Tensor) -> Tensor:
        filtered: list[Tensor] = []
        result = compiled.value(inputs, sizes, filtered)
        ctx.compiled, ctx.sizes = compiled, sizes
        ctx.save_for_backward(*inputs, *filtered)
        return result

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple:
        saved, wanted, compiled = ctx.saved_tensors, ctx.needs_input_grad[2:], ctx.compiled
        inputs, filtered = saved[: len(wanted)], list(saved[len(wanted) :])
        if not torch.is_grad_enabled() and private.mode(upstream) <= private.TRACED:
            with suppress(loading.Unavailable):
                return (
                    None,
                    None,
                    *compiled.gradients(inputs, ctx.sizes, filtered, upstream, wanted),
                )
        upstream = upstream[..., :1] if compiled.call.mode == PARTS else upstream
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
    formula, probe = fusion.ON_PIXELS, _Call(every_step)

    def portable(self, operands: Operands, settings: _Call) -> Tensor:
        return settings.portable((operands.x, operands.other))

    def _parts(self, code: Any, operands: Operands, call: _Call) -> tuple[Any, tuple, Sizes]:
        inputs = operands.x, operands.other
        compiled: Any = _compiled(code, call, tuple(t.shape[1] for t in inputs), operands.dtype)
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
    formula, probe = "on_windows", _Call(_windowed)


_PROBE, _WINDOW_PROBE = _Probe(), _WindowProbe()


def run(
    formula: Callable, inputs: Sequence[Any], options: dict[str, Any], mode: str
) -> Tensor | None:
    """The formula's result, or ``None`` if it must run as it is: under ``torch.compile``, say."""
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
    if any(isinstance(value, Tensor | list) for value in options.values()):
        return None
    if (code := loading.load(_PROBE, first.device)) is None:
        return None
    call = _Call(formula, tuple(options.items()), _MODES[mode], tuple(scaled))
    compiled = _compiled(code, call, tuple(t.shape[1] for t in inputs), first.dtype)
    if compiled is None or (sizes := compiled.sizes(inputs)) is None:
        return None
    if compiled.value.plan.windows and loading.load(_WINDOW_PROBE, first.device) is None:
        return None
    with suppress(loading.Unavailable):
        if torch.is_grad_enabled() and any(t.requires_grad for t in inputs):
            return _Fused.apply(compiled, sizes, *inputs)
        return compiled.value(inputs, sizes, [])
    return None


fusion.KERNELS[fusion.ON_PIXELS] = run
