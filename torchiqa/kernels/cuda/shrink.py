"""Grey conversion with block means, and its transpose."""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from torchiqa.core.cache import constant
from torchiqa.kernels.cuda.launch import (
    BLOCK,
    FLOATS,
    ZEROS,
    inside,
    kernel,
    launch,
    place,
    programs,
    read,
    source,
)
from torchiqa.kernels.kernel import Operands


@kernel
def _shrink(
    x_at, x_image: tl.int64, x_channel: tl.int64, x_row: tl.int64, x_step: tl.int64, numbers, out,
    channels: tl.int64, height: tl.int64, width: tl.int64, tall: tl.int64, wide: tl.int64,
    factor: tl.int64, PADDING: tl.constexpr, GREY: tl.constexpr, ROUNDED: tl.constexpr,
    BLOCK: tl.constexpr, FLOAT: tl.constexpr,
):  # fmt: skip
    n, c, i, j, live, flat = place(channels, height, width, BLOCK)
    factor, tall, wide = factor.to(tl.int32), tall.to(tl.int32), wide.to(tl.int32)
    gain, shift = tl.load(numbers), tl.load(numbers + 1)
    result = tl.zeros((BLOCK,), FLOAT)
    for k in range(factor * factor):
        row = i * factor - (factor - 1) // 2 + k // factor
        column = j * factor - (factor - 1) // 2 + k % factor
        value = tl.zeros((BLOCK,), FLOAT)
        for part in tl.static_range(3 if GREY else 1):
            plane = (x_at + n * x_image + (c + part) * x_channel, x_row, x_step, tall, wide)
            level = read(plane, row, column, live, gain, shift, PADDING, FLOAT)
            value += level * tl.load(numbers + 2 + part) if GREY else level
        value += tl.load(numbers + 5)
        if ROUNDED:
            value = tl.floor(value + 0.5)
        there = inside(row, tall, PADDING)[1] & inside(column, wide, PADDING)[1]
        result += tl.where(there, value, 0.0)
    tl.store(out + flat, result / (factor * factor), mask=live)


def forward(operands: Operands, settings: Any, out: Tensor) -> None:
    x = operands.x.expand(-1, 3, -1, -1) if settings.grey else operands.x
    mix = (settings.red, settings.green, settings.blue, settings.offset)
    numbers = constant((*operands.affine[:2], *mix), out.dtype, x.device)
    launch(
        _shrink, programs(out), x, *source(x), numbers, out, *out.shape[1:], *x.shape[2:],
        settings.factor, PADDING=1 + settings.mirrored, GREY=settings.grey,
        ROUNDED=settings.rounded, BLOCK=BLOCK, FLOAT=FLOATS[out.dtype],
    )  # fmt: skip


@triton.jit
def _block(index, length, blocks, factor, TWIN: tl.constexpr):
    """The block that holds a sample; or the one that holds its mirror image, or -1."""
    before = (factor - 1) // 2
    if TWIN:
        last = tl.where(2 * length - 1 - index < blocks * factor - before, blocks - 1, -1)
        return tl.where(index < before, 0, last)
    else:
        return (index + before) // factor


@kernel
def _spread(
    g_at, g_image: tl.int64, g_channel: tl.int64, g_row: tl.int64, g_step: tl.int64, mix, out, own,
    channels: tl.int64, height: tl.int64, width: tl.int64, tall: tl.int64, wide: tl.int64,
    factor: tl.int64, MIRRORED: tl.constexpr, MIXED: tl.constexpr, OWN: tl.constexpr,
    BLOCK: tl.constexpr, FLOAT: tl.constexpr,
):  # fmt: skip
    n, c, i, j, live, flat = place(channels, height, width, BLOCK)
    factor = factor.to(tl.int32)
    plane = (g_at + n * g_image + (0 if MIXED else c) * g_channel, g_row, g_step, tall, wide)
    result = tl.zeros((BLOCK,), FLOAT)
    for k in tl.static_range(4 if MIRRORED else 1):
        row = _block(i, height, tall, factor, k // 2)
        column = _block(j, width, wide, factor, k % 2)
        result += read(plane, row, column, live, 1.0, 0.0, ZEROS, FLOAT)
    result *= tl.load(mix + (c if MIXED else 0)) / (factor * factor)
    if OWN:
        result += tl.load(out + flat, mask=live) * tl.load(own + n * channels + c)
    tl.store(out + flat, result, mask=live)


def spread(coarse: Tensor, settings: Any, gain: float, out: Tensor, own: Tensor | None) -> None:
    """The same as ``kernels.cpu.shrink.spread``."""
    mixed = out.shape[1] != coarse.shape[1]
    shares = (settings.red, settings.green, settings.blue) if settings.grey else (1.0,)
    mix = tuple(gain * share for share in (shares if mixed else (sum(shares),)))
    launch(
        _spread, programs(out), out, *source(coarse), constant(mix, out.dtype, out.device), out,
        out if own is None else own, *out.shape[1:], *coarse.shape[2:], settings.factor,
        MIRRORED=settings.mirrored, MIXED=mixed, OWN=own is not None, BLOCK=BLOCK,
        FLOAT=FLOATS[out.dtype],
    )  # fmt: skip
