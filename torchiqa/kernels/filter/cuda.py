"""Correlation with a small stencil whose size is known only at run time."""

import triton
import triton.language as tl
from torch import Tensor

from torchiqa.core.cache import constant
from torchiqa.core.filters import Stencil, Taps
from torchiqa.kernels.runtime.cuda.launch import BLOCK, kernel, programs, source
from torchiqa.kernels.runtime.cuda.reading import place, read

_MOST_READS = 25
"""Up to so many for each input sample, a separable filter takes one pass and not two."""


@kernel
def _correlate(
    x_at, x_image: tl.int64, x_channel: tl.int64, x_row: tl.int64, x_step: tl.int64, taps, out,
    channels: tl.int32, height: tl.int32, width: tl.int32, tall: tl.int32, wide: tl.int32,
    rows: tl.int32, columns: tl.int32, stride_down: tl.int32, stride_across: tl.int32,
    above: tl.int32, before: tl.int32,
    PADDING: tl.constexpr, BLOCK: tl.constexpr, FLOAT: tl.constexpr,
):  # fmt: skip
    n, c, i, j, live, flat = place(channels, height, width, BLOCK)
    x = (x_at + n * x_image + c * x_channel, x_row, x_step, tall, wide)
    i, j = i * stride_down - above, j * stride_across - before
    result = tl.zeros((BLOCK,), FLOAT)
    for row in range(rows):
        for column in range(columns):
            value = read(x, i + row, j + column, 1.0, 0.0, PADDING, FLOAT)
            result += value * tl.load(taps + row * columns + column)
    tl.store(out + flat, result, mask=live)


@triton.jit
def _copy(index, length, before, after, WHICH: tl.constexpr, REPEAT: tl.constexpr):
    """In the padded axis, the sample's own place or that of a mirror image, and if there is one."""
    if WHICH == 0:
        return index + before, index == index
    elif WHICH == 1:
        beyond = index + REPEAT
        return before - beyond, (beyond > 0) & (beyond <= before)
    else:
        beyond = length - 1 - index + REPEAT
        return before + length - 1 + beyond, (beyond > 0) & (beyond <= after)


@kernel
def _fold(
    g_at, g_image: tl.int64, g_channel: tl.int64, g_row: tl.int64, g_step: tl.int64, out,
    channels: tl.int32, height: tl.int32, width: tl.int32,
    top: tl.int32, bottom: tl.int32, left: tl.int32, right: tl.int32,
    REPEAT: tl.constexpr, BLOCK: tl.constexpr, FLOAT: tl.constexpr,
):  # fmt: skip
    n, c, i, j, live, flat = place(channels, height, width, BLOCK)
    g_at, result = g_at + n * g_image + c * g_channel, tl.zeros((BLOCK,), FLOAT)
    for k in tl.static_range(9):
        row, row_there = _copy(i, height, top, bottom, k // 3, REPEAT)
        column, column_there = _copy(j, width, left, right, k % 3, REPEAT)
        there = live & row_there & column_there
        result += tl.load(g_at + row * g_row + column * g_step, mask=there, other=0)
    tl.store(out + flat, result, mask=live)


def fold(padded: Tensor, margins: tuple, repeats_edge: bool, out: Tensor) -> None:
    """Add each mirrored margin, which is shorter than the side, to the samples that it shows."""
    _fold(
        programs(out), out, *source(padded), out, *out.shape[1:], *margins[0], *margins[1],
        REPEAT=int(repeats_edge), BLOCK=BLOCK,
    )  # fmt: skip


def _pass(x: Tensor, rows: tuple[Taps, ...], padding: int, walk: tuple, out: Tensor) -> None:
    _correlate(
        programs(out), out, *source(x), constant(rows, out.dtype, x.device), out,
        *out.shape[1:], *x.shape[2:], len(rows), len(rows[0]), *walk,
        PADDING=padding, BLOCK=BLOCK,
    )  # fmt: skip


def correlate(
    x: Tensor, stencil: Stencil, padding: int, stride: int, above: int, before: int, out: Tensor
) -> None:
    """The same as the CPU's."""
    if not stencil.separable:
        _pass(x, stencil.rows, padding, (stride, stride, above, before), out)
        return
    down, across = stencil.rows
    if len(down) * len(across) <= _MOST_READS * stride**2:
        rows = tuple(tuple(a * b for b in across) for a in down)
        _pass(x, rows, padding, (stride, stride, above, before), out)
        return
    middle = out.new_empty(*out.shape[:3], x.shape[3])
    _pass(x, tuple((tap,) for tap in down), padding, (stride, 1, above, 0), middle)
    _pass(middle, (across,), padding, (1, stride, 0, before), out)
