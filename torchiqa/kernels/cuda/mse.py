"""The mean squared error, and its gradient."""

from typing import Any

import triton.language as tl
from torch import Tensor

from torchiqa.core.cache import constant
from torchiqa.kernels.cuda.launch import (
    BLOCK,
    FLOATS,
    ZEROS,
    kernel,
    launch,
    place,
    programs,
    read,
    source,
)
from torchiqa.kernels.kernel import Operands


@kernel
def _sweep(
    x_at, x_image: tl.int64, x_channel: tl.int64, x_row: tl.int64, x_step: tl.int64,
    y_at, y_image: tl.int64, y_channel: tl.int64, y_row: tl.int64, y_step: tl.int64,
    numbers, upstream, out, channels: tl.int64, height: tl.int64, width: tl.int64,
    GRADIENT: tl.constexpr, BLOCK: tl.constexpr, FLOAT: tl.constexpr,
):  # fmt: skip
    n, c, i, j, live, flat = place(channels, height, width, BLOCK)
    x = (x_at + n * x_image + c * x_channel, x_row, x_step, height, width)
    y = (y_at + n * y_image + c * y_channel, y_row, y_step, height, width)
    error = read(x, i, j, live, tl.load(numbers), tl.load(numbers + 1), ZEROS, FLOAT)
    error -= read(y, i, j, live, tl.load(numbers + 2), tl.load(numbers + 3), ZEROS, FLOAT)
    scale = tl.load(numbers + 4) / (channels * height * width)
    if GRADIENT:
        slope = 2 * scale * tl.load(numbers) * tl.load(upstream + n)
        tl.store(out + flat, error * slope, mask=live)
    else:
        tl.store(out + tl.program_id(0), tl.sum(error * error) * scale)


def _run(operands: Operands, settings: Any, upstream: Tensor | None, out: Tensor) -> None:
    x = operands.x
    numbers = constant((*operands.affine, settings.scale**2), out.dtype, x.device)
    launch(
        _sweep, programs(x), x, *source(x), *source(operands.other), numbers,
        out if upstream is None else upstream.contiguous(), out, *x.shape[1:],
        GRADIENT=upstream is not None, BLOCK=BLOCK, FLOAT=FLOATS[out.dtype],
    )  # fmt: skip


def forward(operands: Operands, settings: Any, out: Tensor) -> None:
    partial = operands.empty((programs(operands.x),))
    _run(operands, settings, None, partial)
    out.copy_(partial.view(len(out), -1).sum(1))


backward = _run
