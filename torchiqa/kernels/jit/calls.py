"""A call of a formula: its passes, the sizes that they run over, and its gradients."""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchiqa.core import fusion
from torchiqa.core.fusion import EACH, PARTS, TOTALS
from torchiqa.kernels import filter as filtering
from torchiqa.kernels.jit import plans, tape
from torchiqa.kernels.jit.passes import Pass, Sizes
from torchiqa.kernels.runtime import queue


class Call(NamedTuple):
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


class Compiled:
    """A call's passes, for inputs with these numbers of channels."""

    def __init__(self, code: Any, call: Call, channels: tuple, dtype: torch.dtype) -> None:
        self.code, self.call, self.channels, self.dtype = code, call, channels, dtype
        recording = self._recording()
        self.value = Pass(code, plans.value(recording), dtype, call.mode)
        self.filtered = {
            tuple(plans.tensors_of(recording.tape.program(planes)))
            for planes, _ in recording.tape.windows
        }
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
        if any(_common([shapes[t][2:] for t in reads]) != planes for reads in self.filtered):
            return None  # A filter pads its own plane, not the one that it broadcasts to.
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
        slopes = first([*inputs, upstream], sizes, filtered)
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
            for t, part in zip(how.windowed, parts, strict=True):
                if t in found and self.value.plan.padding == "valid":
                    queue.flush()
                    part = _summed(part, inputs[t]) + _summed(found[t], inputs[t])
                found[t] = part
        if self.call.mode == TOTALS:
            found = {t: g.expand(-1, -1, -1, inputs[t].shape[3]) for t, g in found.items()}
        return [_summed(found[t], x) if t in found else None for t, x in enumerate(inputs)]


def _summed(gradient: Tensor, x: Tensor) -> Tensor:
    """Over the axes along which x broadcasts."""
    if gradient.shape == x.shape:
        return gradient
    queue.flush()
    return gradient.sum_to_size(x.shape)


def _common(sizes: Sequence[Sequence[int]]) -> Any:
    heights, widths = zip(*sizes, strict=True) if sizes else ((1,), (1,))
    size = max(heights), max(widths)
    return size if {*heights} <= {1, size[0]} and {*widths} <= {1, size[1]} else None


@functools.lru_cache(512)
def compiled_call(code: Any, call: Call, channels: tuple, dtype: torch.dtype) -> Compiled | None:
    try:
        return Compiled(code, call, channels, dtype)
    except (tape.Unsupported, AttributeError, TypeError) as error:
        warnings.warn(
            f"torchiqa uses its slower portable path for the formula {call.formula.__name__}, "
            f"which it cannot compile: {error}",
            stacklevel=2,
        )
        return None
