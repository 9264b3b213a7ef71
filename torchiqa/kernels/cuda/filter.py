"""Correlation with a small stencil whose size is known only at run time."""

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
from torchiqa.transforms.filters import Stencil, Taps


@kernel
def _correlate(
    x_at, x_image: tl.int64, x_channel: tl.int64, x_row: tl.int64, x_step: tl.int64, taps, out,
    channels: tl.int64, height: tl.int64, width: tl.int64, tall: tl.int64, wide: tl.int64,
    rows: tl.int64, columns: tl.int64, stride_down: tl.int64, stride_across: tl.int64,
    above: tl.int64, before: tl.int64,
    PADDING: tl.constexpr, BLOCK: tl.constexpr, FLOAT: tl.constexpr,
):  # fmt: skip
    n, c, i, j, live, flat = place(channels, height, width, BLOCK)
    x = (x_at + n * x_image + c * x_channel, x_row, x_step, tall.to(tl.int32), wide.to(tl.int32))
    i, j = (i * stride_down - above).to(tl.int32), (j * stride_across - before).to(tl.int32)
    result = tl.zeros((BLOCK,), FLOAT)
    for row in range(rows.to(tl.int32)):
        for column in range(columns.to(tl.int32)):
            value = read(x, i + row, j + column, live, 1.0, 0.0, PADDING, FLOAT)
            result += value * tl.load(taps + row * columns + column)
    tl.store(out + flat, result, mask=live)


def _pass(x: Tensor, rows: tuple[Taps, ...], padding: int, walk: tuple, out: Tensor) -> None:
    launch(
        _correlate, programs(out), x, *source(x), constant(rows, out.dtype, x.device), out,
        *out.shape[1:], *x.shape[2:], len(rows), len(rows[0]), *walk,
        PADDING=padding, BLOCK=BLOCK, FLOAT=FLOATS[out.dtype],
    )  # fmt: skip


def correlate(
    x: Tensor, stencil: Stencil, padding: int, stride: int, above: int, before: int, out: Tensor
) -> None:
    """The same as ``kernels.cpu.filter.correlate``."""
    if not stencil.separable:
        _pass(x, stencil.rows, padding, (stride, stride, above, before), out)
        return
    down, across = stencil.rows
    middle = out.new_empty(*out.shape[:3], x.shape[3])
    _pass(x, tuple((tap,) for tap in down), padding, (stride, 1, above, 0), middle)
    _pass(middle, (across,), padding, (1, stride, 0, before), out)
