"""Grey conversion with block means, and its transpose.

Where the factor is 1 or 2 and the rows are aligned, a thread takes four columns of a block's rows.
Otherwise it takes one pixel of the result.
"""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from torchiqa.core.filters import PADDINGS
from torchiqa.kernels.runtime.cuda import quads
from torchiqa.kernels.runtime.cuda.indexing import ZEROS, divided, inside, level, place, read
from torchiqa.kernels.runtime.cuda.launch import BLOCK, Real, kernel, pieces, programs, source
from torchiqa.kernels.runtime.cuda.quads import LANES
from torchiqa.kernels.runtime.kernel import Operands
from torchiqa.kernels.shrink import GREYS


@triton.jit
def _grey(levels, mix, ROUNDED: tl.constexpr):
    value = levels[0]
    if len(levels) == 3:
        value = levels[0] * mix[0] + levels[1] * mix[1] + levels[2] * mix[2] + mix[3]
    return tl.floor(value + 0.5) if ROUNDED else value


@triton.jit
def _quad(
    x_at, start, x_channel, at, live, numbers,
    LAYOUT: tl.constexpr, PARTS: tl.constexpr, ROUNDED: tl.constexpr, FLOAT: tl.constexpr,
):  # fmt: skip
    samples, greys = quads.load_channels(x_at, start, x_channel, at, live, LAYOUT, PARTS), ()
    for m in tl.static_range(4):
        levels = ()
        for part in tl.static_range(PARTS):
            levels = levels + (level(samples[part][m], numbers[0], numbers[1], FLOAT),)
        greys = greys + (_grey(levels, numbers[2], ROUNDED),)
    return greys


@kernel
def _shrink(
    x_at, x_image: tl.int64, x_channel: tl.int64, x_row: tl.int64, x_step: tl.int64, out,
    channels: tl.int32, height: tl.int32, width: tl.int32, tall: tl.int32, wide: tl.int32,
    factor: tl.int32, by_quads: tl.int32,
    gain: Real, shift: Real, red: Real, green: Real, blue: Real, offset: Real,
    LAYOUT: tl.constexpr, PADDING: tl.constexpr, PARTS: tl.constexpr, ROUNDED: tl.constexpr,
    BLOCK: tl.constexpr, FLOAT: tl.constexpr,
):  # fmt: skip
    mix = (red, green, blue, offset)
    numbers = (gain, shift, mix)
    if (by_quads != 0) & (LAYOUT > 0):
        image, channel, band, quad, whole, _ = place(channels, height, wide >> 2, LANES)
        start = image * x_image + channel * x_channel
        at, step = band * factor * (x_row >> 2) + quad * LAYOUT, x_row >> 2
        sums = _quad(x_at, start, x_channel, at, whole, numbers, LAYOUT, PARTS, ROUNDED, FLOAT)
        first = (image * channels + channel) * (height * width)
        if factor == 1:
            quads.store(out, first, band * (wide >> 2) + quad, sums, whole)
        else:
            next_row = _quad(
                x_at, start, x_channel, at + step, whole, numbers, LAYOUT, PARTS, ROUNDED, FLOAT
            )
            pair = out + first + (band * width + 2 * quad)
            tl.store(pair, (sums[0] + sums[1] + next_row[0] + next_row[1]) * 0.25, mask=whole)
            tl.store(pair + 1, (sums[2] + sums[3] + next_row[2] + next_row[3]) * 0.25, mask=whole)
    else:
        n, c, i, j, live, flat = place(channels, height, width, BLOCK)
        result = tl.zeros((BLOCK,), FLOAT)
        for k in range(factor * factor):
            row = i * factor - (factor - 1) // 2 + k // factor
            column = j * factor - (factor - 1) // 2 + k % factor
            levels = ()
            for part in tl.static_range(PARTS):
                plane = (x_at + n * x_image + (c + part) * x_channel, x_row, x_step, tall, wide)
                levels = levels + (read(plane, row, column, gain, shift, PADDING, FLOAT),)
            there = inside(row, tall, PADDING)[1] & inside(column, wide, PADDING)[1]
            result += tl.where(there, _grey(levels, mix, ROUNDED), 0.0)
        tl.store(out + flat, result / (factor * factor), mask=live)


def _quad_programs(fine: Tensor, coarse: Tensor, factor: int) -> int:
    """How many programs the path by quads needs, or 0 if it cannot serve."""
    if factor > 2 or fine.shape[2] % factor or not quads.rows_are_aligned(fine):
        return 0
    n, channels, height, _ = coarse.shape
    return n * channels * pieces(height * fine.shape[3] // 4, LANES.value)


def forward(operands: Operands, settings: Any, out: Tensor) -> None:
    (mix, offset, rounded), grey = GREYS[settings.color], settings.color != "channels"
    x = operands.x.expand(-1, 3, -1, -1) if grey else operands.x
    layout = quads.layout(x) if grey else int(x.stride(3) == 1)
    by_quads = layout and _quad_programs(x, out, settings.factor)
    _shrink(
        by_quads or programs(out), out, *source(x), out, *out.shape[1:], *x.shape[2:],
        settings.factor, by_quads, *operands.affine[:2],
        *mix, offset,
        LAYOUT=layout, PADDING=PADDINGS.index(settings.padding), PARTS=3 if grey else 1,
        ROUNDED=rounded, BLOCK=BLOCK,
    )  # fmt: skip


@triton.jit
def _block(index, length, blocks, factor, TWIN: tl.constexpr):
    """The block that holds a sample; or the one that holds its mirror image, or -1."""
    before = (factor - 1) // 2
    if TWIN:
        last = tl.where(2 * length - 1 - index < blocks * factor - before, blocks - 1, -1)
        return tl.where(index < before, 0, last)
    else:
        return divided(index + before, factor)[0]


@kernel
def _spread(
    g_at, g_image: tl.int64, g_channel: tl.int64, g_row: tl.int64, g_step: tl.int64, out,
    channels: tl.int32, height: tl.int32, width: tl.int32, tall: tl.int32, wide: tl.int32,
    factor: tl.int32, by_quads: tl.int32, red: Real, green: Real, blue: Real,
    MIRRORED: tl.constexpr, PARTS: tl.constexpr, BLOCK: tl.constexpr, FLOAT: tl.constexpr,
):  # fmt: skip
    """Each of ``channels`` coarse planes goes to ``PARTS`` fine ones."""
    mix, size = (red, green, blue), tl.cast(height * width, tl.int64)
    if by_quads != 0:
        image, channel, band, quad, whole, _ = place(channels, tall, width >> 2, LANES)
        coarse, found = g_at + image * g_image + channel * g_channel + band * g_row, ()
        for m in tl.static_range(4):
            found = found + (tl.load(coarse + (4 * quad + m >> factor - 1) * g_step, mask=whole),)
        for part in tl.static_range(PARTS):
            share, at = mix[part], band * factor * (width >> 2) + quad
            values = (found[0] * share, found[1] * share, found[2] * share, found[3] * share)
            start = ((image * channels + channel) * PARTS + part) * size
            quads.store(out, start, at, values, whole)
            quads.store(out, start, at + (width >> 2), values, whole & (factor == 2))
    else:
        n, c, i, j, live, flat = place(channels, height, width, BLOCK)
        plane = (g_at + n * g_image + c * g_channel, g_row, g_step, tall, wide)
        result = tl.zeros((BLOCK,), FLOAT)
        for k in tl.static_range(4 if MIRRORED else 1):
            row = _block(i, height, tall, factor, k // 2)
            column = _block(j, width, wide, factor, k % 2)
            result += read(plane, row, column, 1.0, 0.0, ZEROS, FLOAT)
        for part in tl.static_range(PARTS):
            tl.store(out + flat + (n * (PARTS - 1) + part) * size, result * mix[part], mask=live)


def spread(coarse: Tensor, settings: Any, gain: float, out: Tensor) -> None:
    """The same as the CPU's."""
    parts, factor = out.shape[1] // coarse.shape[1], settings.factor
    shares = GREYS[settings.color].weights
    mix = (gain * share / factor**2 for share in (shares if parts == 3 else (sum(shares),) * 3))
    by_quads = _quad_programs(out, coarse, factor)
    _spread(
        by_quads or programs(out) // parts, out, *source(coarse), out, coarse.shape[1],
        *out.shape[2:], *coarse.shape[2:], factor, by_quads, *mix,
        MIRRORED=settings.padding == "symmetric", PARTS=parts, BLOCK=BLOCK,
    )  # fmt: skip
