"""Gradient magnitude similarity, and its gradient."""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from torchiqa.core.cache import constant
from torchiqa.kernels.cuda.launch import (
    BLOCK,
    FLOATS,
    kernel,
    launch,
    place,
    programs,
    read,
    source,
)
from torchiqa.kernels.kernel import Operands


@triton.jit
def _slopes(plane, i, j, live, gain, offset, side, PADDING: tl.constexpr, FLOAT: tl.constexpr):
    """Differences across and down. Like terms are subtracted first, so flat areas give 0."""
    near = ()
    for k in tl.static_range(9):
        near = near + (
            read(plane, i + k // 3 - 1, j + k % 3 - 1, live, gain, offset, PADDING, FLOAT),
        )
    falling, rising = near[0] - near[8], near[6] - near[2]
    across = (falling + rising) * side + (near[3] - near[5]) * (1 - 2 * side)
    return across, (falling - rising) * side + (near[1] - near[7]) * (1 - 2 * side)


@triton.jit
def _compare(x, y, i, j, live, numbers, PADDING: tl.constexpr, FLOAT: tl.constexpr):
    """``1 - GMS``, and the slopes of GMS by x's two differences."""
    side, constant, masking = tl.load(numbers + 4), tl.load(numbers + 5), tl.load(numbers + 6)
    gain_x, offset_x = tl.load(numbers), tl.load(numbers + 1)
    gain_y, offset_y = tl.load(numbers + 2), tl.load(numbers + 3)
    across, down = _slopes(x, i, j, live, gain_x, offset_x, side, PADDING, FLOAT)
    other_across, other_down = _slopes(y, i, j, live, gain_y, offset_y, side, PADDING, FLOAT)
    a = tl.sqrt(across * across + down * down)
    b = tl.sqrt(other_across * other_across + other_down * other_down)
    inverse = 1 / (a * (a - masking * b) + b * b + constant)
    lost = (a - b) * (a - b) * inverse
    slope = (lost * (2 * a - masking * b) - 2 * (a - b)) * inverse / tl.where(a > 0, a, 1.0)
    return lost, slope * across, slope * down


@kernel
def _sweep(
    x_at, x_image: tl.int64, x_channel: tl.int64, x_row: tl.int64, x_step: tl.int64,
    y_at, y_image: tl.int64, y_channel: tl.int64, y_row: tl.int64, y_step: tl.int64,
    g_at, g_image: tl.int64, g_channel: tl.int64, g_row: tl.int64, g_step: tl.int64,
    numbers, out, channels: tl.int64, height: tl.int64, width: tl.int64,
    PADDING: tl.constexpr, GRADIENT: tl.constexpr, BLOCK: tl.constexpr, FLOAT: tl.constexpr,
):  # fmt: skip
    inset: tl.constexpr = 1 if PADDING == 0 else 0
    lost_side: tl.constexpr = 0 if GRADIENT else 2 * inset
    n, c, i, j, live, flat = place(channels, height - lost_side, width - lost_side, BLOCK)
    height, width = height.to(tl.int32), width.to(tl.int32)
    x = (x_at + n * x_image + c * x_channel, x_row, x_step, height, width)
    y = (y_at + n * y_image + c * y_channel, y_row, y_step, height, width)
    if GRADIENT:
        g = (
            g_at + n * g_image + c * g_channel,
            g_row,
            g_step,
            height - 2 * inset,
            width - 2 * inset,
        )
        side = tl.load(numbers + 4)
        result = tl.zeros((BLOCK,), FLOAT)
        for k in range(9):  # Each window that sees this pixel is computed again.
            down, across = k // 3 - 1, k % 3 - 1
            _, by_across, by_down = _compare(
                x, y, i + down, j + across, live, numbers, PADDING, FLOAT
            )
            share = by_across * across * tl.where(down == 0, 1 - 2 * side, side)
            share += by_down * down * tl.where(across == 0, 1 - 2 * side, side)
            result += share * read(
                g, i + down - inset, j + across - inset, live, 1.0, 0.0, PADDING, FLOAT
            )
        result *= tl.load(numbers)
    else:
        result = 1 - _compare(x, y, i + inset, j + inset, live, numbers, PADDING, FLOAT)[0]
    tl.store(out + flat, result, mask=live)


def _run(operands: Operands, settings: Any, upstream: Tensor | None, out: Tensor) -> None:
    x = operands.x
    numbers = (*operands.affine, settings.side, settings.constant, settings.masking)
    launch(
        _sweep, programs(out), x, *source(x), *source(operands.other),
        *source(x if upstream is None else upstream), constant(numbers, out.dtype, x.device), out,
        *x.shape[1:], PADDING=settings.padding, GRADIENT=upstream is not None, BLOCK=BLOCK,
        FLOAT=FLOATS[out.dtype],
    )  # fmt: skip


def forward(operands: Operands, settings: Any, out: Tensor) -> None:
    _run(operands, settings, None, out)


backward = _run
