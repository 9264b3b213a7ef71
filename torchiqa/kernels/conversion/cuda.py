"""A copy in another precision."""

import torch
import triton.language as tl
from torch import Tensor

from torchiqa.kernels.runtime import memory
from torchiqa.kernels.runtime.cuda.indexing import place
from torchiqa.kernels.runtime.cuda.launch import BLOCK, kernel, programs, source


@kernel
def _convert(
    x_at, x_image: tl.int64, x_channel: tl.int64, x_row: tl.int64, x_step: tl.int64, out,
    channels: tl.int32, height: tl.int32, width: tl.int32, BLOCK: tl.constexpr, FLOAT: tl.constexpr,
):  # fmt: skip
    n, c, i, j, live, flat = place(channels, height, width, BLOCK)
    value = tl.load(x_at + n * x_image + c * x_channel + i * x_row + j * x_step, mask=live)
    tl.store(out + flat, value.to(FLOAT), mask=live)


def converted(x: Tensor, dtype: torch.dtype) -> Tensor:
    out = memory.empty(x, x.shape, dtype)
    _convert(programs(out), out, *source(x), out, *out.shape[1:], BLOCK=BLOCK)
    return out
