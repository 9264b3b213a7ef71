"""Padding and small filters.

Filters are sums of shifted slices. Unlike a convolution, that cannot be rounded by TF32 or
autocast, and for one channel on a CPU it is also several times faster.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchiqa.core.cache import cached
from torchiqa.core.fusion import each, fusable, on_pixels, together
from torchiqa.core.part import stored

Taps = tuple[float, ...]
Margins = tuple[int, int]
Sizes = int | tuple[int, ...]
"""One size for every axis, or one for each."""
PADDINGS = ("valid", "zeros", "symmetric", "reflect", "replicate")


@stored
class Stencil(NamedTuple):
    """A filter's rows. If ``separable``, two rows: the vertical and the horizontal taps."""

    rows: tuple[Taps, ...]
    separable: bool = False

    @property
    def size(self) -> tuple[int, int]:
        return _size(self)

    def transposed(self) -> "Stencil":
        if self.separable:
            return Stencil(self.rows[::-1], True)
        return Stencil(tuple(zip(*self.rows, strict=True)))

    def flipped(self) -> "Stencil":
        """Turned by 180°, which makes a correlation a convolution."""
        rows = tuple(row[::-1] for row in self.rows)
        return Stencil(rows if self.separable else rows[::-1], self.separable)


def _size(stencil: Stencil) -> tuple[int, int]:
    if stencil.separable:
        return len(stencil.rows[0]), len(stencil.rows[1])
    return len(stencil.rows), len(stencil.rows[0])


def separable(down: Taps, across: Taps | None = None) -> Stencil:
    return Stencil((down, down if across is None else across), True)


def gaussian(size: int, sigma: float | Tensor) -> Any:
    """``Taps``; or a tensor of them, if ``sigma`` is one."""
    if isinstance(sigma, Tensor):
        wide = torch.promote_types(sigma.dtype, torch.float32)
        steps = torch.arange(size, device=sigma.device, dtype=wide) - (size - 1) / 2
        return (-steps.square() / (2 * sigma.square()).clamp(min=1e-6)).softmax(0)
    taps = [math.exp(-((i - (size - 1) / 2) ** 2) / (2 * sigma**2)) for i in range(size)]
    total = sum(taps)
    return tuple(tap / total for tap in taps)


def box(size: int) -> Taps:
    return (1 / size,) * size


def window_taps(size: int, sigma: float | Tensor) -> Any:
    """Gaussian, or uniform if ``sigma`` is 0."""
    return gaussian(size, sigma) if isinstance(sigma, Tensor) or sigma else box(size)


def margins(size: int, padding: str) -> Margins:
    """Samples added before and after. An even filter leans forward, as in MATLAB."""
    return (0, 0) if padding == "valid" else ((size - 1) // 2, size // 2)


def source_index(index: Tensor, length: int, padding: str) -> Tensor:
    """Where each position of a padded axis takes its sample from."""
    if padding == "replicate" or length == 1:
        return index.clamp(0, length - 1)
    if padding == "circular":
        return index % length
    period = 2 * length if padding == "symmetric" else 2 * length - 2
    index = index % period
    return torch.where(index < length, index, period - index - (padding == "symmetric") * 1)


class Run(NamedTuple):
    """``size`` positions that copy the samples from ``first``: in order (``step`` 1), in reverse
    (-1), or that one alone (0)."""

    first: int
    size: int
    step: int


def copied(start: int, stop: int, length: int, padding: str) -> list[Run]:
    """``source_index`` for the positions of one margin, as runs.

    Slices have a gradient that repeats exactly on a GPU, where indexing adds by atomics.
    """
    if padding == "replicate" or length == 1:
        return [Run(0 if start < 0 else length - 1, stop - start, 0)] if start < stop else []
    runs, lap = [], length - (padding == "reflect")
    while start < stop:
        turn, place = start // lap, start % lap
        size = min(lap - place, stop - start)
        backward = padding != "circular" and turn % 2 == 1
        runs.append(Run(length - place - size, size, -1) if backward else Run(place, size, 1))
        start += size
    return runs


def pad_axis(x: Tensor, dim: int, added: Margins, padding: str) -> Tensor:
    """``symmetric`` repeats the edge sample and ``reflect`` does not. ``dim`` is negative."""
    before, after = added
    if before == after == 0:
        return x
    if padding == "zeros":
        return F.pad(x, [0, 0] * (-dim - 1) + [before, after])
    skip = int(padding == "reflect")
    if padding in ("symmetric", "reflect") and max(added) + skip <= x.shape[dim]:
        # The usual case, in steps that an exporter can follow for any size.
        first, last = x.narrow(dim, skip, before), x.narrow(dim, x.shape[dim] - skip - after, after)
        return torch.cat([first.flip(dim), x, last.flip(dim)], dim)
    head, tail = (
        [_run(x, dim, run) for run in copied(start, stop, x.shape[dim], padding)]
        for start, stop in ((-before, 0), (x.shape[dim], x.shape[dim] + after))
    )
    return torch.cat([*head, x, *tail], dim)


def _run(x: Tensor, dim: int, run: Run) -> Tensor:
    if run.step == 0:
        return x.narrow(dim, run.first, 1).expand(*x.shape[:dim], run.size, *[-1] * (-dim - 1))
    samples = x.narrow(dim, run.first, run.size)
    return samples.flip(dim) if run.step < 0 else samples


def pad(x: Tensor, rows: Margins, columns: Margins, padding: str) -> Tensor:
    return pad_axis(pad_axis(x, -1, columns, padding), -2, rows, padding)


def per_axis(value: Any, axes: int) -> tuple:
    """``value`` for each of so many axes, unless it has one for each already."""
    each = isinstance(value, tuple) or (isinstance(value, Tensor) and value.numel() > 1)
    return tuple(value) if each else (value,) * axes


def crop(x: Tensor, border: Sizes) -> Tensor:
    if not border:
        return x
    inner: list[Any] = [slice(b, -b or None) for b in per_axis(border, x.dim() - 2)]
    return x[(..., *inner)]


def window(x: Tensor, dim: int, start: int, size: int, stride: int) -> Tensor:
    """The sample at offset ``start`` of each window of ``size`` along ``dim``."""
    chosen = slice(start, x.shape[dim] - size + start + 1, stride)
    return x[(slice(None),) * (x.dim() + dim) + (chosen,)]


def correlate_axis(x: Tensor, taps: Any, dim: int, stride: int = 1) -> Tensor:
    """Valid positions only. ``dim`` is negative."""
    taps = taps.to(x.device) if isinstance(taps, Tensor) else taps
    total = window(x, dim, 0, len(taps), stride) * taps[0]
    for k in range(1, len(taps)):
        if isinstance(taps, Tensor):
            total = total + window(x, dim, k, len(taps), stride) * taps[k]
        elif taps[k]:
            total = total.add(window(x, dim, k, len(taps), stride), alpha=taps[k])
    return total


def correlate(x: Tensor, stencil: Stencil, padding: str = "valid", stride: int = 1) -> Tensor:
    """Correlate each plane with ``stencil``, and keep every ``stride``-th row and column."""
    if hasattr(x, "correlated"):  # It stands for a tensor while a formula is compiled.
        return x.correlated(stencil, padding, stride)
    return correlation(x, stencil=stencil, padding=padding, stride=stride)


def correlate_each(
    filtered: list[tuple[Tensor, Stencil]], padding: str = "valid", stride: int = 1
) -> list[Tensor]:
    """``correlate`` for each image and its stencil, in one launch."""
    options: dict[str, Any] = {"padding": padding, "stride": stride}
    return together([partial(correlation, x, stencil=s, **options) for x, s in filtered])


@fusable
def correlation(x: Tensor, *, stencil: Stencil, padding: str, stride: int) -> Tensor:
    height, width = _size(stencil)  # torch 2.8 cannot compile a NamedTuple's property.
    x = pad(x, margins(height, padding), margins(width, padding), padding)
    if stencil.separable:
        down, across = stencil.rows
        return correlate_axis(correlate_axis(x, down, -2, stride), across, -1, stride)
    total = correlate_axis(window(x, -2, 0, height, stride), stencil.rows[0], -1, stride)
    for i in range(1, height):
        rows = window(x, -2, i, height, stride)
        total = total + correlate_axis(rows, stencil.rows[i], -1, stride)
    return total


@cached
def share_inside(
    stencil: Stencil, height: int, width: int, dtype: torch.dtype, device: torch.device
) -> Tensor:
    """At each position, how much of a separable window that sums to 1 lies on the image."""
    down, across = (
        blur_axes(torch.ones(side, dtype=torch.float64, device=device), [taps], "zeros")
        for side, taps in zip((height, width), stencil.rows, strict=True)
    )
    return torch.outer(down, across).to(dtype)[None, None]


@fusable
def stuffed(x: Tensor, *, height: int, width: int) -> Tensor:
    """Planes of this size, with x at the even rows and columns and zeros between."""
    out = x.new_zeros(*x.shape[:2], height, width)
    out[..., ::2, ::2] = x
    return out


@on_pixels
def difference(a: Tensor, b: Tensor) -> Tensor:
    return a - b


def centred(planes: list[Tensor]) -> list[Tensor]:
    """Each less its first pixel. That keeps float32 accurate, and makes a flat one exactly 0."""
    return each(difference, planes, [x[..., :1, :1].detach() for x in planes])


def blur(x: Tensor, taps: Taps, padding: str, stride: int = 1) -> Tensor:
    """Filter every spatial axis of images or volumes with ``taps``."""
    return blur_axes(x, [taps] * (x.dim() - 2), padding, stride)


def blur_axes(x: Tensor, taps: list, padding: str, stride: int = 1) -> Tensor:
    """The same with its own taps for each axis."""
    for dim, own in enumerate(taps, -len(taps)):
        x = correlate_axis(pad_axis(x, dim, margins(len(own), padding), padding), own, dim, stride)
    return x


def shrink(x: Tensor, factor: int, padding: str) -> Tensor:
    """Means of ``factor``-sided blocks, placed as the authors' MATLAB programs place them."""
    return x if factor == 1 else blur(x, box(factor), padding, factor)


def automatic_factor(height: int, width: int) -> int:
    """The authors' rule: shrink until the shorter side is near 256. Halves round up."""
    return max(1, (int(min(height, width)) + 128) // 256)
