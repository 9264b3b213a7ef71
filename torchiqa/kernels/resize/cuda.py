"""Weighted sums of rows or columns that a table names, gathered and so without atomics."""

import triton.language as tl
from torch import Tensor

from torchiqa.kernels.runtime.cuda.indexing import place
from torchiqa.kernels.runtime.cuda.launch import BLOCK, Real, kernel, programs, source


@kernel
def _weigh(
    x_at, x_image: tl.int64, x_channel: tl.int64, x_row: tl.int64, x_step: tl.int64,
    index, weights, out, channels: tl.int32, height: tl.int32, width: tl.int32, taps: tl.int32,
    gain: Real, offset: Real, DOWN: tl.constexpr, BLOCK: tl.constexpr, FLOAT: tl.constexpr,
):  # fmt: skip
    n, c, i, j, live, flat = place(channels, height, width, BLOCK)
    line = x_at + n * x_image + c * x_channel + (j * x_step if DOWN else i * x_row)
    result = tl.zeros((BLOCK,), FLOAT)
    for k in range(taps):
        entry = k * height + i if DOWN else k * width + j
        at = tl.load(index + entry, mask=live, other=0) * (x_row if DOWN else x_step)
        result += tl.load(line + at, mask=live).to(FLOAT) * tl.load(weights + entry, mask=live)
    tl.store(out + flat, result * gain + offset, mask=live)


def weigh(x: Tensor, affine: tuple, index: Tensor, weights: Tensor, dim: int, out: Tensor) -> None:
    """The same as the CPU's."""
    _weigh(
        programs(out), out, *source(x), index.contiguous(), weights.contiguous(), out,
        *out.shape[1:], len(index), *affine, DOWN=dim == -2, BLOCK=BLOCK,
    )  # fmt: skip
