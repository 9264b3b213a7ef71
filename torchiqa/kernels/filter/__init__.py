"""Correlation with a small stencil, in one pass."""

from importlib import import_module
from typing import Any, NamedTuple

from torch import Tensor

from torchiqa import moved
from torchiqa.core import filters
from torchiqa.core.filters import Stencil
from torchiqa.kernels.runtime import loading, queue
from torchiqa.kernels.runtime.dispatch import attach
from torchiqa.kernels.runtime.kernel import Kernel, Operands, Shapes

WIDEST, WIDEST_SEPARABLE = 32, 65


def is_too_wide(stencil: Stencil) -> bool:
    return max(stencil.size) > (WIDEST_SEPARABLE if stencil.separable else WIDEST)


class Settings(NamedTuple):
    stencil: Stencil
    padding: str
    stride: int

    def margins(self) -> tuple[filters.Margins, filters.Margins]:
        height, width = self.stencil.size
        return filters.margins(height, self.padding), filters.margins(width, self.padding)


class Filter(Kernel):
    formula, Settings = "core.filters.correlation", Settings
    probe = Settings(filters.separable((1.0, 2.0, 4.0)), "reflect", 2)
    merges = True

    def shapes(self, x: Tensor, settings: Any, keep: bool) -> Shapes:
        sides = zip(x.shape[2:], settings.margins(), settings.stencil.size, strict=True)
        return [(*x.shape[:2], *((n + sum(m) - k) // settings.stride + 1 for n, m, k in sides))]

    def forward(
        self, code: Any, operands: Operands, settings: Any, out: Tensor, *kept: Tensor
    ) -> None:
        (top, _), (left, _) = settings.margins()
        padding = filters.PADDINGS.index(settings.padding)
        code.correlate(operands.x, settings.stencil, padding, settings.stride, top, left, out)

    def backward(
        self, code: Any, operands: Operands, settings: Any, upstream: Tensor, *kept: Tensor
    ) -> Tensor:
        n, c, height, width = operands.x.shape
        stencil, padding, stride = settings
        (top, bottom), (left, right) = settings.margins()
        reach = [size - 1 for size in stencil.size]
        if padding in ("valid", "zeros"):
            gradient = operands.empty(operands.x.shape)
            code.spread(
                upstream, stencil.flipped(), stride, reach[0] - top, reach[1] - left, gradient
            )
            return gradient
        gradient = operands.empty((n, c, top + height + bottom, left + width + right))
        code.spread(upstream, stencil.flipped(), stride, *reach, gradient)
        return folded(gradient, settings.margins(), padding)

    def obstacle(self, x: Tensor, settings: Any) -> str | None:
        too_wide = is_too_wide(settings.stencil) or settings.stride > 4
        return "the filter or its stride is too wide" if too_wide else None


def folded(padded: Tensor, margins: Any, padding: str) -> Tensor:
    """From the gradient of padded planes to that of the planes. It may change ``padded``."""
    sides = [side - sum(added) for side, added in zip(padded.shape[2:], margins, strict=True)]
    widest = max(map(max, margins))
    mirrored = padding != "replicate" or widest == 1
    if mirrored and loading.family(padded.device) == "cuda" and widest < min(sides):
        out = padded.new_empty(*padded.shape[:2], *sides)
        import_module(f"{__name__}.cuda").fold(padded, margins, padding != "reflect", out)
        return out
    queue.flush()
    for dim, (before, _), side in zip((-2, -1), margins, sides, strict=True):
        padded = _fold(padded, dim, before, side, padding)
    return padded


def _fold(padded: Tensor, dim: int, before: int, length: int, padding: str) -> Tensor:
    """Add the gradient of each margin sample to the sample that it copies."""
    inside = padded.narrow(dim, before, length)
    for start, stop in ((-before, 0), (length, padded.shape[dim] - before)):
        for first, size, step in filters.copied(start, stop, length, padding):
            margin, start = padded.narrow(dim, start + before, size), start + size
            if step == 0:
                inside.narrow(dim, first, 1).add_(margin.sum(dim, keepdim=True))
            else:
                inside.narrow(dim, first, size).add_(
                    margin.flip(dim) if step < 0 else margin.clone()
                )
    return inside


class Size(NamedTuple):
    height: int
    width: int


class Stuffed(Kernel):
    formula, Settings, probe = "core.filters.stuffed", Size, Size(53, 76)
    devices, merges = ("cuda",), True

    def shapes(self, x: Tensor, settings: Any, keep: bool) -> Shapes:
        return [(*x.shape[:2], *settings)]

    def forward(
        self, code: Any, operands: Operands, settings: Any, out: Tensor, *kept: Tensor
    ) -> None:
        code.spread(operands.x, Stencil(((1.0,),)), 2, 0, 0, out)

    def backward(
        self, code: Any, operands: Operands, settings: Any, upstream: Tensor, *kept: Tensor
    ) -> Tensor:
        return upstream[..., ::2, ::2]


FILTER, STUFFED = attach(Filter()), attach(Stuffed())
__getattr__ = moved.names(__name__, "Correlator")
