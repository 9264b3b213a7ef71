"""MATLAB's ``imresize``. Torch's differs at the borders and in its cubic."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchiqa.core.cache import cached
from torchiqa.core.filters import source_index
from torchiqa.core.fusion import fusable, together
from torchiqa.core.inputs.pair import Picture

_SUPPORT = {"bilinear": 1, "bicubic": 2}


class Axis(NamedTuple):
    """Resizing of one axis. ``scale`` is ``size / length`` unless a program fixes it."""

    dim: int
    length: int
    size: int
    kind: str
    scale: float


def _kernel(distance: Tensor, kind: str) -> Tensor:
    t = distance.abs()
    if kind == "bilinear":
        return (1 - t).clamp(min=0)
    near, far = (1.5 * t - 2.5) * t * t + 1, ((-0.5 * t + 2.5) * t - 4) * t + 2  # Keys, a = -0.5
    return torch.where(t <= 1, near, far * (t < 2))


@cached
def axis_taps(axis: Axis, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """Source indices and weights, each (taps, size)."""
    stretch = min(axis.scale, 1)
    reach = _SUPPORT[axis.kind] / stretch
    # Counted from 1, in MATLAB's order of operations, which decides how 8-bit halves round.
    places = torch.arange(1, axis.size + 1, dtype=torch.float64, device=device)
    centres = places / axis.scale + 0.5 * (1 - 1 / axis.scale)
    steps = torch.arange(1, int(2 * reach + 0.999999) + 1, device=device)[:, None]
    index = (centres - reach).floor().long() + steps
    weights = _kernel((centres - index) * stretch, axis.kind)
    return source_index(index - 1, axis.length, "symmetric"), (weights / weights.sum(0)).to(dtype)


@fusable
def resize_axis(x: Tensor, *, axis: Axis) -> Tensor:
    index, weights = axis_taps(axis, x.dtype, x.device)
    weights = weights[..., None] if axis.dim == -2 else weights
    total = x.index_select(axis.dim, index[0]) * weights[0]
    for k in range(1, len(index)):
        total = torch.addcmul(total, x.index_select(axis.dim, index[k]), weights[k])
    return total


def axes(
    shape: Sequence[int], size: Sequence[int], kind: str, scale: float | None = None
) -> list[Axis]:
    """The axes that change. Columns are slower, so they are resized while the image is small."""
    dims = (-2, -1) if size[0] < shape[-2] else (-1, -2)
    sides = ((dim, int(shape[dim]), int(size[dim])) for dim in dims)
    return [Axis(dim, n, m, kind, scale or m / n) for dim, n, m in sides if n != m or scale]


def resize(
    x: Tensor | Picture, size: Sequence[int], kind: str, scale: float | None = None
) -> Tensor:
    """Antialiased, with mirrored borders and no clipping. ``kind`` is bilinear or bicubic."""
    return resize_each([x], [size], kind, scale)[0]


def resize_each(
    images: Sequence[Any], sizes: Sequence[Sequence[int]], kind: str, scale: float | None = None
) -> list[Tensor]:
    """Each image to its own size, with one launch for each axis."""
    found = list(images)
    shapes = [(x if isinstance(x, Tensor) else x.data).shape for x in found]
    plans = [axes(shape, size, kind, scale) for shape, size in zip(shapes, sizes, strict=True)]
    for turn in range(2):
        live = [k for k, plan in enumerate(plans) if turn < len(plan)]
        calls = [partial(resize_axis, found[k], axis=plans[k][turn]) for k in live]
        for k, x in zip(live, together(calls), strict=True):
            found[k] = x
    return [x if isinstance(x, Tensor) else x.levels() for x in found]


def rescale(x: Tensor, divisor: int) -> Tensor:
    """Bicubic, by exactly ``1 / divisor``, with sizes rounded up."""
    size = (-(-x.shape[-2] // divisor), -(-x.shape[-1] // divisor))
    return x if divisor == 1 else resize(x, size, "bicubic", 1 / divisor)
