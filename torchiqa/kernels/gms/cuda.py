"""Gradient magnitude similarity as a map or as pooled sums, and the gradient of either.

A warp walks down 32 columns. Each lane reads its own pixel, turns it grey and halves the image on
the way if asked, and gets its neighbours from the lanes beside it.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchiqa.core import safe
from torchiqa.core.filters import PADDINGS
from torchiqa.kernels.gms import split
from torchiqa.kernels.runtime import memory
from torchiqa.kernels.runtime.cuda.indexing import SYMMETRIC, clamp, inside, read, tile, total
from torchiqa.kernels.runtime.cuda.launch import Real, band_height, kernel, pieces, source
from torchiqa.kernels.runtime.kernel import Operands
from torchiqa.kernels.shrink import GREYS
from torchiqa.kernels.shrink import Settings as Shrinking

WIDE = tl.constexpr(32)
_RESIDENT = 24
_AS_GIVEN = Shrinking("channels", 1, "symmetric")
_NOISE = tl.constexpr(safe.NOISE)


@triton.jit
def _neighbours(value):
    lane = tl.arange(0, WIDE)
    before, after = tl.maximum(lane - 1, 0), tl.minimum(lane + 1, WIDE - 1)
    return tl.gather(value, before, 0), value, tl.gather(value, after, 0)


@triton.jit
def _pixel(image, mix, i, j, size, FACTOR: tl.constexpr, MIRRORED: tl.constexpr):
    """The level of the shrunk image at a place inside it. ``mix`` is an offset, then gains."""
    pointer, channel_step, row_step, step = image
    result = tl.zeros((WIDE,), mix[0].dtype)
    for k in tl.static_range(FACTOR * FACTOR):
        row, column = i * FACTOR + k // FACTOR, j * FACTOR + k % FACTOR
        at = pointer + clamp(row, 0, size[0] - 1) * row_step + clamp(column, 0, size[1] - 1) * step
        value = mix[0]
        for c in tl.static_range(len(mix) - 1):
            value = tl.fma(tl.load(at + c * channel_step).to(result.dtype), mix[c + 1], value)
        if k > 0 and not MIRRORED:
            value = tl.where((row < size[0]) & (column < size[1]), value, 0.0)
        result = value if k == 0 else result + value
    return result


@triton.jit
def _slopes(above, middle, below, side):
    """Differences across and down. Like terms are subtracted first, so flat areas give 0."""
    falling, rising, centre = above[0] - below[2], below[0] - above[2], 1 - 2 * side
    across = tl.fma(falling + rising, side, (middle[0] - middle[2]) * centre)
    down = tl.fma(falling - rising, side, (above[1] - below[1]) * centre)
    return across, down, tl.sqrt(tl.fma(across, across, down * down))


@triton.jit
def _spread(out, slope, mix, i, j, live, size, FACTOR: tl.constexpr, MIRRORED: tl.constexpr):
    """Write the gradient of the pixels behind one of the shrunk image."""
    if MIRRORED and FACTOR > 1:
        slope *= tl.where(2 * i + 1 == size[0], 2.0, 1.0) * tl.where(2 * j + 1 == size[1], 2.0, 1.0)
    for c in tl.static_range(len(mix) - 1):
        for k in tl.static_range(FACTOR * FACTOR):
            row, column = i * FACTOR + k // FACTOR, j * FACTOR + k % FACTOR
            at = out + tl.cast(size[0] * size[1], tl.int64) * c + (row * size[1] + column)
            tl.store(at, slope * mix[c + 1], mask=live & (row < size[0]) & (column < size[1]))


@triton.jit
def _mix(gain, offset, red, green, blue, GREY: tl.constexpr, FLOAT: tl.constexpr):
    gain, offset = tl.full((), gain, FLOAT), tl.full((), offset, FLOAT)
    return (offset, gain * red, gain * green, gain * blue) if GREY else (offset, gain)


@kernel
def _sweep(
    x_at, x_image: tl.int64, x_channel: tl.int64, x_row: tl.int64, x_step: tl.int64,
    y_at, y_image: tl.int64, y_channel: tl.int64, y_row: tl.int64, y_step: tl.int64,
    g_at, g_image: tl.int64, g_channel: tl.int64, g_row: tl.int64, g_step: tl.int64, kept, out,
    channels: tl.int32, rows: tl.int32, columns: tl.int32, strips: tl.int32, tall: tl.int32,
    gain_x: Real, offset_x: Real, gain_y: Real, offset_y: Real, red: Real, green: Real, blue: Real,
    side: Real, constant: Real, masking: Real,
    PADDING: tl.constexpr, FACTOR: tl.constexpr, MIRRORED: tl.constexpr, GREY: tl.constexpr,
    POOLED: tl.constexpr, GRADIENT: tl.constexpr, FLOAT: tl.constexpr,
):  # fmt: skip
    """``g`` is the upstream gradient: of each position, or of each image if ``POOLED``."""
    inset: tl.constexpr = 1 if PADDING == 0 else 0
    halo: tl.constexpr = 2 if GRADIENT else 1
    size, height, width = (rows, columns), tl.cdiv(rows, FACTOR), tl.cdiv(columns, FACTOR)
    plane, n, c, strip, top, bottom = tile(channels, height, strips, tall)
    lane = tl.arange(0, WIDE)
    j = strip * (WIDE - 2 * halo) - halo + lane
    owned = (lane >= halo) & (lane < WIDE - halo) & (j < width)
    mapped = (j >= inset) & (j < width - inset)
    column, column_there = inside(j, width, PADDING)
    x = (x_at + n * x_image + c * x_channel, x_channel, x_row, x_step)
    y = (y_at + n * y_image + c * y_channel, y_channel, y_row, y_step)
    g_at += n * g_image + c * g_channel
    g = (g_at, g_row, g_step, height - 2 * inset, width - 2 * inset)
    mix_x = _mix(gain_x, offset_x, red, green, blue, GREY, FLOAT)
    mix_y = _mix(gain_y, offset_y, red, green, blue, GREY, FLOAT)
    side = tl.full((), side, FLOAT)
    if POOLED and GRADIENT:
        kept += n.to(tl.int64) * 3
        centre = tl.load(kept)
        by_mean, by_spread = tl.load(kept + 1) * tl.load(g_at), tl.load(kept + 2) * tl.load(g_at)

    zeros = tl.zeros((WIDE,), FLOAT)
    # Triton would not carry a row through the loop if it began as the very value that replaces it.
    x_above, y_above = (zeros,) * 3, (zeros,) * 3
    x_middle, y_middle = (tl.zeros((WIDE,), FLOAT),) * 3, (tl.zeros((WIDE,), FLOAT),) * 3
    origin, sums, squares, due, coming = zeros, zeros, zeros, zeros, zeros
    first, last = tl.maximum(top, inset), tl.minimum(bottom, height - inset)
    for newest in range(top - halo, bottom + halo):
        row, row_there = inside(newest, height, PADDING)
        there, i = row_there & column_there, newest - 1
        x_new = tl.where(there, _pixel(x, mix_x, row, column, size, FACTOR, MIRRORED), 0.0)
        y_new = tl.where(there, _pixel(y, mix_y, row, column, size, FACTOR, MIRRORED), 0.0)
        x_below, y_below = _neighbours(x_new), _neighbours(y_new)
        across, down, a = _slopes(x_above, x_middle, x_below, side)
        b = _slopes(y_above, y_middle, y_below, side)[2]
        x_above, x_middle, y_above, y_middle = x_middle, x_below, y_middle, y_below
        inverse = 1 / (a * (a - masking * b) + b * b + constant)
        lost = (a - b) * (a - b) * inverse

        mine = (i >= first) & (i < last)
        if GRADIENT:
            if POOLED:
                weight = by_mean + by_spread * (lost - centre)
            else:
                weight = -read(g, i - inset, j - inset, 1.0, 0.0, PADDING, FLOAT)
            slope = (2 * (a - b) - lost * (2 * a - masking * b)) * inverse
            slope = tl.where(a < _NOISE, 0.0, slope / a)
            by_across, by_down = slope * weight * across, slope * weight * down
            if PADDING != SYMMETRIC:
                counted = mapped & (i >= inset) & (i < height - inset)
                by_across, by_down = tl.where(counted, by_across, 0), tl.where(counted, by_down, 0)
            by_acrosses, by_downs = _neighbours(by_across), _neighbours(by_down)
            sideways = by_acrosses[2] - by_acrosses[0]
            upward = (by_downs[0] + by_downs[2]) * side + by_down * (1 - 2 * side)
            found = due + (sideways * side + upward)
            due, coming = coming + sideways * (1 - 2 * side), sideways * side - upward
            planes = out + plane * (len(mix_x) - 1) * (rows * columns)
            _spread(planes, found, mix_x, i - 1, j, owned & (i > top), size, FACTOR, MIRRORED)
        elif POOLED:
            # Sums about the column's first value keep a small deviation from cancelling.
            origin = tl.where(i == first, lost, origin)
            change = tl.where(mine, lost - origin, 0.0)
            sums, squares = sums + change, squares + change * change
        else:
            at = (plane * (height - 2 * inset) + i - inset) * (width - 2 * inset) - inset
            tl.store(out + at + j, 1 - lost, mask=mine & mapped & owned)
    if POOLED and not GRADIENT:
        count, start = tl.maximum(last - first, 0).to(tl.float64), origin.to(tl.float64)
        plain = sums + count * start
        square = squares + start * (sums + plain)
        tl.store(out + tl.program_id(0), tl.sum(tl.where(mapped & owned, plain, 0.0)))
        at = out + tl.num_programs(0) + tl.program_id(0)
        tl.store(at, tl.sum(tl.where(mapped & owned, square, 0.0)))


@kernel
def _finish(
    partial, out, kept, tiles: tl.int32, count: tl.int64, divisor: tl.int64,
    DEVIATION: tl.constexpr, LOSS: tl.constexpr, KEEP: tl.constexpr, FLOAT: tl.constexpr,
):  # fmt: skip
    """The slope by one position's shortfall is kept as ``a + b (shortfall - centre)``."""
    n, zero = tl.program_id(0), tl.zeros((), tl.float64)
    mean = total(partial, n, tiles) / count
    if DEVIATION:
        centre = zero if LOSS else mean
        variance = (
            total(partial, tl.num_programs(0) + n, tiles) - count * centre * centre
        ) / divisor
        result = tl.sqrt(tl.where(variance < 0, 0.0, variance))
        slopes = (centre, zero, tl.where(result == 0, 0.0, 1 / (result * divisor)))
    else:
        result = mean if LOSS else 1 - mean
        slopes = (zero, (zero + (1 if LOSS else -1)) / count, zero)
    tl.store(out + n, result.to(FLOAT))
    for k in tl.static_range(3 if KEEP else 0):
        tl.store(kept + n.to(tl.int64) * 3 + k, slopes[k].to(FLOAT))


def _run(
    operands: Operands,
    settings: Any,
    shrinking: Any,
    like: Tensor,
    upstream: Tensor | None,
    kept: Tensor | None,
    pooled: bool,
) -> Tensor:
    """Fills ``like``, unless it is to give partial sums: (2, N, tiles)."""
    x, factor, grey = operands.x, shrinking.factor, shrinking.color != "channels"
    n, channels, rows, columns = x.shape
    channels, height = 1 if grey else channels, pieces(rows, factor)
    halo = 1 if upstream is None else 2
    strips = pieces(pieces(columns, factor), WIDE.value - 2 * halo)
    tall = band_height(n * channels * strips, height, _RESIDENT, 2 * halo, x.device)
    tiles = channels * strips * pieces(height, tall)
    out = memory.empty(x, (2, n, tiles), torch.float64) if pooled and upstream is None else like
    mix, offset, _ = GREYS[shrinking.color]
    gain_x, offset_x, gain_y, offset_y = operands.affine
    offset_x, offset_y = (o * sum(mix) + offset for o in (offset_x, offset_y))
    steps = () if upstream is None else upstream.stride()
    _sweep(
        n * tiles, like, *source(x), *source(operands.other), out if upstream is None else upstream,
        *(*steps, 0, 0, 0, 0)[:4], out if kept is None else kept, out,
        channels, rows, columns, strips, tall,
        *(number / factor**2 for number in (gain_x, offset_x, gain_y, offset_y)), *mix,
        settings.side, settings.constant, settings.masking,
        PADDING=PADDINGS.index(settings.padding), FACTOR=factor,
        MIRRORED=shrinking.padding == "symmetric" or factor == 1,
        GREY=grey, POOLED=pooled, GRADIENT=upstream is not None, num_warps=1,
    )  # fmt: skip
    return out


def forward(operands: Operands, settings: Any, out: Tensor) -> None:
    _run(operands, settings, _AS_GIVEN, out, None, None, False)


def backward(operands: Operands, settings: Any, upstream: Tensor, gradient: Tensor) -> None:
    _run(operands, settings, _AS_GIVEN, gradient, upstream, None, False)


def pool(operands: Operands, settings: Any, out: Tensor, kept: Tensor | None = None) -> None:
    comparing, shrinking, count, divisor = split(operands.x, settings)
    partial = _run(operands, comparing, shrinking, out, None, None, True)
    _finish(
        len(out), out, partial, out, out if kept is None else kept, partial.shape[2], count,
        divisor, DEVIATION=settings.deviation, LOSS=settings.loss, KEEP=kept is not None,
    )  # fmt: skip


def unpool(
    operands: Operands, settings: Any, upstream: Tensor, gradient: Tensor, kept: Tensor
) -> None:
    _run(operands, *split(operands.x, settings)[:2], gradient, upstream, kept, True)
