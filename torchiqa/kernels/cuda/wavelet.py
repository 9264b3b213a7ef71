"""One level of a four-tap wavelet with circular borders, and its transpose."""

from typing import Any

import triton.language as tl
from torch import Tensor

from torchiqa.core.cache import constant
from torchiqa.kernels.cuda.launch import BLOCK, FLOATS, kernel, launch, place, programs, source


@kernel
def _split(
    x_at, x_image: tl.int64, x_channel: tl.int64, x_row: tl.int64, x_step: tl.int64, taps, out,
    channels: tl.int64, height: tl.int64, width: tl.int64, BLOCK: tl.constexpr, FLOAT: tl.constexpr,
):  # fmt: skip
    n, c, i, j, live, flat = place(channels, height, width, BLOCK)
    plane, tall, wide = (
        x_at + n * x_image + c * x_channel,
        2 * height.to(tl.int32),
        2 * width.to(tl.int32),
    )
    zeros = tl.zeros((BLOCK,), FLOAT)
    approximation, horizontal, vertical, diagonal = zeros, zeros, zeros, zeros
    for across in tl.static_range(4):
        column, low, high = plane + (2 * j - 1 + across + wide) % wide * x_step, zeros, zeros
        for down in tl.static_range(4):
            value = tl.load(column + (2 * i - 1 + down + tall) % tall * x_row, mask=live, other=0)
            low, high = low + value * tl.load(taps + down), high + value * tl.load(taps + 4 + down)
        smooth, sharp = tl.load(taps + across), tl.load(taps + 4 + across)
        approximation, horizontal = approximation + low * smooth, horizontal + high * smooth
        vertical, diagonal = vertical + low * sharp, diagonal + high * sharp
    out += flat + 3 * (n * channels + c) * height * width
    bands = (approximation, horizontal, vertical, diagonal)
    for k in tl.static_range(4):
        tl.store(out + k * height * width, bands[k], mask=live)


@kernel
def _merge(
    g_at, g_image: tl.int64, g_channel: tl.int64, g_row: tl.int64, g_step: tl.int64, taps, out,
    channels: tl.int64, height: tl.int64, width: tl.int64, BLOCK: tl.constexpr, FLOAT: tl.constexpr,
):  # fmt: skip
    n, c, i, j, live, flat = place(channels, height, width, BLOCK)
    bands, tall, wide = (
        g_at + n * g_image + 4 * c * g_channel,
        height.to(tl.int32) // 2,
        width.to(tl.int32) // 2,
    )
    result = tl.zeros((BLOCK,), FLOAT)
    for k in tl.static_range(4):
        down, across = (i + 1) % 2 + 2 * (k // 2), (j + 1) % 2 + 2 * (k % 2)
        row, column = ((i + 1 - down) // 2 + tall) % tall, ((j + 1 - across) // 2 + wide) % wide
        for band in tl.static_range(4):
            value = tl.load(
                bands + band * g_channel + row * g_row + column * g_step, mask=live, other=0
            )
            result += (
                value
                * tl.load(taps + 4 * (band % 2) + down)
                * tl.load(taps + 4 * (band // 2) + across)
            )
    tl.store(out + flat, result, mask=live)


def _launch(function: Any, given: Tensor, taps: tuple, walked: Tensor, out: Tensor) -> None:
    launch(
        function, programs(walked), out, *source(given), constant(taps, out.dtype, out.device), out,
        *walked.shape[1:], BLOCK=BLOCK, FLOAT=FLOATS[out.dtype],
    )  # fmt: skip


def split(x: Tensor, taps: tuple[float, ...], out: Tensor) -> None:
    """The same as ``kernels.cpu.wavelet.split``."""
    _launch(_split, x, taps, out[:, ::4], out)


def merge(bands: Tensor, taps: tuple[float, ...], out: Tensor) -> None:
    _launch(_merge, bands, taps, out, out)
