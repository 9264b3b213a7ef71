"""SSIM's map, sums and gradient in one launch.

A thread owns a column and walks down a tile. The filter across reads neighbours through the
cache, and the filter down keeps its window in registers. For the gradient's filter across, threads
trade one row through a small buffer. Borders follow the CPU kernel.
"""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from torchiqa.core.cache import constant
from torchiqa.core.picture import PEAK
from torchiqa.kernels.cuda import shrink
from torchiqa.kernels.cuda.launch import FLOATS, SYMMETRIC, kernel, launch, read, source
from torchiqa.kernels.kernel import Operands

__all__ = ["shrink", "sweep"]

TALL, WIDE = 48, 128


@triton.jit
def _pushed(window, value, SIZE: tl.constexpr):
    moved = ()
    for k in tl.static_range(1, SIZE):
        moved = moved + (window[k],)
    return moved + (value,)


@triton.jit
def _filtered(window, taps, SIZE: tl.constexpr):
    result = window[SIZE // 2] * taps[SIZE // 2]
    for k in tl.static_range(SIZE // 2):
        result += (window[k] + window[SIZE - 1 - k]) * taps[k]
    return result


@triton.jit
def _sum_and_difference(x, y, i, j, live, affine, PADDING: tl.constexpr, FLOAT: tl.constexpr):
    a = read(x, i, j, live, affine[0], affine[1], PADDING, FLOAT)
    b = read(y, i, j, live, affine[2], affine[3], PADDING, FLOAT)
    return a + b - 1, a - b


@kernel
def _sweep(
    x_at, x_image: tl.int64, x_channel: tl.int64, x_row: tl.int64, x_step: tl.int64,
    y_at, y_image: tl.int64, y_channel: tl.int64, y_row: tl.int64, y_step: tl.int64,
    w_at, w_image: tl.int64, w_channel: tl.int64, w_row: tl.int64, w_step: tl.int64,
    numbers, partial, out, trade,
    channels: tl.int64, height: tl.int64, width: tl.int64, share: tl.float64, l1: tl.float64,
    SIZE: tl.constexpr, PADDING: tl.constexpr, LUMINANCE: tl.constexpr, WEIGHTED: tl.constexpr,
    LOCAL: tl.constexpr, GRADIENT: tl.constexpr, L1: tl.constexpr,
    TALL: tl.constexpr, WIDE: tl.constexpr, FLOAT: tl.constexpr,
):  # fmt: skip
    radius: tl.constexpr = SIZE // 2
    inset: tl.constexpr = radius if PADDING == 0 else 0
    halo: tl.constexpr = radius if GRADIENT else 0
    height, width = height.to(tl.int32), width.to(tl.int32)
    share, l1 = tl.full((), share, FLOAT), tl.full((), l1, FLOAT)
    affine = (tl.load(numbers), tl.load(numbers + 1), tl.load(numbers + 2), tl.load(numbers + 3))
    c1, c2 = tl.load(numbers + 4), tl.load(numbers + 5)
    taps = ()
    for k in tl.static_range(radius + 1):
        taps = taps + (tl.load(numbers + 6 + k),)

    tile, down, across = tl.program_id(0), tl.cdiv(height, TALL), tl.cdiv(width, WIDE - 2 * halo)
    plane = (tile // (down * across)).to(tl.int64)
    n, c = plane // channels, plane % channels
    top = tile // across % down * TALL
    bottom = tl.minimum(top + TALL, height)
    lane = tl.arange(0, WIDE)
    j = tile % across * (WIDE - 2 * halo) - halo + lane
    live = j < width + halo
    owned = (lane >= halo) & (lane < WIDE - halo) & (j < width)
    mapped = (j >= inset) & (j < width - inset)
    x = (x_at + n * x_image + c * x_channel, x_row, x_step, height, width)
    y = (y_at + n * y_image + c * y_channel, y_row, y_step, height, width)
    weights = (
        w_at + n * w_image + c * w_channel,
        w_row,
        w_step,
        height - 2 * inset,
        width - 2 * inset,
    )
    trade += tile.to(tl.int64) * 6 * WIDE + lane

    result = tl.zeros((WIDE,), FLOAT)
    empty = ()
    for _ in tl.static_range(SIZE):
        empty = empty + (result,)
    means_s, means_d, squares_s, squares_d = empty, empty, empty, empty
    by_means, by_squares_s, by_squares_d = empty, empty, empty
    for newest in range(top - halo - radius, bottom + halo + radius):
        mean_s, mean_d, square_s, square_d = empty[0], empty[0], empty[0], empty[0]
        for k in tl.static_range(SIZE):
            s, d = _sum_and_difference(x, y, newest, j + k - radius, live, affine, PADDING, FLOAT)
            tap = taps[k if k <= radius else SIZE - 1 - k]
            mean_s, square_s = mean_s + tap * s, square_s + tap * s * s
            mean_d, square_d = mean_d + tap * d, square_d + tap * d * d
            if L1 and k == radius:
                result += tl.where(owned & (newest >= top) & (newest < bottom), l1 * tl.abs(d), 0.0)
        means_s, squares_s = _pushed(means_s, mean_s, SIZE), _pushed(squares_s, square_s, SIZE)
        means_d, squares_d = _pushed(means_d, mean_d, SIZE), _pushed(squares_d, square_d, SIZE)

        i = newest - radius
        mean_s, mean_d = _filtered(means_s, taps, SIZE), _filtered(means_d, taps, SIZE)
        variance_s = _filtered(squares_s, taps, SIZE) - mean_s * mean_s
        variance_d = _filtered(squares_d, taps, SIZE) - mean_d * mean_d
        variance_d = tl.where(variance_d < 0, 0.0, variance_d)
        m = mean_s + 1
        over_b = 1 / (variance_s + variance_d + 2 * c2)
        over_a = 2 / (m * m + mean_d * mean_d + 2 * c1) if LUMINANCE else empty[0]
        dimmed, lost = mean_d * mean_d * over_a, 2 * variance_d * over_b
        shortfall = dimmed + lost * (1 - dimmed)
        counted = live if PADDING == SYMMETRIC else mapped & (i >= inset) & (i < height - inset)
        weight = share
        if WEIGHTED:
            weight = share * read(weights, i - inset, j - inset, live, 1.0, 0.0, PADDING, FLOAT)
        mine = counted & owned & (i >= top) & (i < bottom)
        if LOCAL:
            row = plane * (height - 2 * inset) + i - inset
            tl.store(out + row * (width - 2 * inset) + j - inset, 1 - shortfall, mask=mine)
        else:
            result += tl.where(mine, weight * shortfall, 0.0)

        if GRADIENT:
            common = 2 * weight * (1 - dimmed) * over_b
            by_s, by_d = -common * lost, common * (2 - lost)
            by_mean = weight * (1 - lost) * over_a * (mean_d * (2 - dimmed) - m * dimmed)
            by_mean -= mean_s * by_s + mean_d * by_d
            by_means = _pushed(by_means, tl.where(counted, by_mean, 0.0), SIZE)
            by_squares_s = _pushed(by_squares_s, tl.where(counted, by_s, 0.0), SIZE)
            by_squares_d = _pushed(by_squares_d, tl.where(counted, by_d, 0.0), SIZE)
            if i - radius >= top:
                # Rows alternate between two buffers, so one barrier a row is enough.
                shared = trade + (newest & 1) * 3 * WIDE
                tl.store(shared, _filtered(by_means, taps, SIZE))
                tl.store(shared + WIDE, _filtered(by_squares_s, taps, SIZE))
                tl.store(shared + 2 * WIDE, _filtered(by_squares_d, taps, SIZE))
                tl.debug_barrier()
                here_s, here_d = _sum_and_difference(
                    x, y, i - radius, j, owned, affine, PADDING, FLOAT
                )
                slope = empty[0]
                for k in tl.static_range(SIZE):
                    near = shared + k - radius
                    term = tl.load(near, mask=owned, other=0)
                    term += here_s * tl.load(near + WIDE, mask=owned, other=0)
                    term += here_d * tl.load(near + 2 * WIDE, mask=owned, other=0)
                    slope += term * taps[k if k <= radius else SIZE - 1 - k]
                if L1:
                    slope += tl.where(here_d < 0, -l1, tl.where(here_d > 0, l1, 0.0))
                tl.store(
                    out + (plane * height + i - radius) * width + j, slope * affine[0], mask=owned
                )
    tl.store(partial + tile, tl.sum(result.to(tl.float64)))


def sweep(
    operands: Operands,
    settings: Any,
    share: float,
    l1: float,
    local: Tensor | None = None,
    sums: Tensor | None = None,
    gradient: Tensor | None = None,
) -> None:
    """The same as ``kernels.cpu.ssim.sweep``."""
    x, dtype = operands.x, operands.dtype
    n, channels, height, width = x.shape
    radius = settings.window // 2
    wide = WIDE - 2 * radius * (gradient is not None)
    tiles = n * channels * triton.cdiv(height, TALL) * triton.cdiv(width, wide)
    scaled = (number / PEAK for number in operands.affine)
    numbers = constant((*scaled, settings.c1, settings.c2, *settings.taps()), dtype, x.device)
    partial = x.new_empty(tiles, dtype=float)  # type: ignore[call-overload]
    weight = x if operands.weight is None else operands.weight.expand(n, channels, -1, -1)
    out = next((t for t in (local, gradient) if t is not None), numbers)
    trade = numbers if gradient is None else operands.empty((tiles, 6, WIDE))
    launch(
        _sweep, tiles, x,
        *source(x), *source(operands.other), *source(weight), numbers, partial, out, trade,
        channels, height, width, share, l1,
        SIZE=settings.window, PADDING=settings.padding, LUMINANCE=settings.luminance,
        WEIGHTED=operands.weight is not None, LOCAL=local is not None,
        GRADIENT=gradient is not None, L1=l1 != 0, TALL=TALL, WIDE=WIDE, FLOAT=FLOATS[dtype],
    )  # fmt: skip
    if sums is not None:
        # Tiles are added in a fixed order, with no atomics, so that runs repeat exactly.
        sums.copy_(partial.view(*sums.shape, -1).sum(-1).add_(settings.base))


def rescale(gradient: Tensor, upstream: Tensor) -> Tensor:
    """Always a pass, since a look at ``upstream`` would wait for the device."""
    return gradient.mul_(upstream.view(-1, 1, 1, 1))
