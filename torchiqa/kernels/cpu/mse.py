"""The mean squared error, and its gradient."""

from typing import Any

import numpy as np
from torch import Tensor

from torchiqa.kernels.cpu import vector as v
from torchiqa.kernels.cpu.launch import ZERO, address, inline, kernel, launch, source
from torchiqa.kernels.cpu.rows import ZEROS, add_up, read_row, row_at, tile_at, tile_count
from torchiqa.kernels.cpu.vector import LANES, ahead
from torchiqa.kernels.kernel import Operands

TALL, WIDE = 64, 2048
FAR = 1024
"""How many samples ahead to ask for."""


@inline
def _error(p: Any, q: Any, j: int, count: int) -> Any:
    v.prefetch(p, j + FAR)
    v.prefetch(q, j + FAR)
    return v.load_part(p, j, count - j) - v.load_part(q, j, count - j)


@kernel
def _sweep(
    counter: int, scratch: int, zero: Any, sources: Any, numbers: Any, layout: Any, partial: Any
) -> None:
    x, y = sources
    gain_x, offset_x, gain_y, offset_y, scale = numbers
    channels, upstream_address, out_address = layout
    height, width = x[2], x[3]
    a = v.pointer(scratch, zero)
    b = ahead(a, WIDE + LANES)
    # Under one scaling, the error is a multiple of the raw values' difference.
    alike = gain_x == gain_y and offset_x == offset_y
    gain = gain_x if alike else 1.0
    while True:
        tile = v.claim(counter)
        if tile >= len(partial):
            break
        n, c, top, bottom, left, right = tile_at(tile, channels, height, width, TALL, WIDE)
        count, result = right - left, 0.0
        span, even, odd = (left, count, ZEROS), v.splat(0, a), v.splat(0, a)
        for i in range(top, bottom):
            if alike:
                p, q = row_at(x, n, c, i, span, a), row_at(y, n, c, i, span, b)
            else:
                p, q = a, b
                read_row(x, n, c, i, span, (gain_x, offset_x), a)
                read_row(y, n, c, i, span, (gain_y, offset_y), b)
            if out_address:
                slope = 2 * scale * gain * gain_x * v.pointer(upstream_address, zero)[n]
                out = ahead(v.pointer(out_address, zero), ((n * channels + c) * height + i) * width)
                for j in range(0, count, LANES):
                    v.prefetch(out, left + j + FAR)
                    v.store_part(out, left + j, _error(p, q, j, count) * slope, count - j)
                continue
            for j in range(0, count, LANES):  # Two sums take turns, to hide the adder's delay.
                error = _error(p, q, j, count)
                even, odd = odd, even + error * error
            if i % 8 == 7 or i == bottom - 1:
                result += v.total(even + odd)
                even = odd = v.splat(0, a)
        partial[tile] = result * gain * gain * scale


def _run(operands: Operands, settings: Any, upstream: Tensor | None, out: Tensor | None) -> Any:
    x = operands.x
    n, channels, height, width = x.shape
    partial = np.empty(tile_count(n * channels, height, width, TALL, WIDE))
    launch(
        _sweep,
        x.numel() // 2,
        ZERO[operands.dtype],
        (source(x), source(operands.y)),
        (*operands.affine, settings.scale**2 / (channels * height * width)),
        (channels, address(upstream), address(out)),
        partial,
    )
    return partial


def forward(operands: Operands, settings: Any, out: Tensor) -> None:
    add_up(_run(operands, settings, None, None), 0.0, out)


def backward(operands: Operands, settings: Any, upstream: Tensor, gradient: Tensor) -> None:
    _run(operands, settings, upstream.contiguous(), gradient)
