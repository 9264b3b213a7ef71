"""The mean squared error, and its gradient."""

from typing import Any

import numpy as np
from torch import Tensor

from torchiqa.kernels.cpu import vector as v
from torchiqa.kernels.cpu.launch import ZERO, address, inline, kernel, launch, source
from torchiqa.kernels.cpu.presumed import presumed, rescale
from torchiqa.kernels.cpu.rows import ZEROS, add_up, read_row, row_at, tile_at, tile_count
from torchiqa.kernels.cpu.vector import LANES, ahead
from torchiqa.kernels.kernel import Operands

__all__ = ["backward", "forward", "rescale"]

TILE, SPAN = 2**16, 2**12
"""Samples that a thread claims at a time, and that are summed in the working precision."""
FAR = 1024
"""How many samples ahead to ask for."""


@inline
def _span(p: Any, q: Any, count: int, out: Any, slope: float, written: bool) -> float:
    """The sum of the squared errors. If ``written``, the errors times ``slope`` go to ``out``."""
    whole, rest = count - count % LANES, count % LANES
    last = v.load_part(p, whole, rest) - v.load_part(q, whole, rest)
    even, odd = last * last, v.splat(0, p)
    for j in range(0, whole, LANES):  # Two sums take turns, to hide the adder's delay.
        v.prefetch(p, j + FAR)
        v.prefetch(q, j + FAR)
        error = v.load(p, j) - v.load(q, j)
        even, odd = odd, even + error * error
        if written:
            v.prefetch(out, j + FAR)
            v.store(out, j, error * slope)
    if written:
        v.store_part(out, whole, last * slope, rest)
    return v.total(even + odd)


@kernel
def _sweep(
    counter: int, scratch: int, zero: Any, sources: Any, numbers: Any, layout: Any, partial: Any
) -> None:
    x, y = sources
    gain_x, offset_x, gain_y, offset_y, scale, share = numbers
    channels, tall, upstream_address, out_address = layout
    height, width = x[2], x[3]
    a = v.pointer(scratch, zero)
    b = ahead(a, SPAN + LANES)
    # Under one scaling, the error is a multiple of the raw values' difference.
    alike = gain_x == gain_y and offset_x == offset_y
    gain = gain_x if alike else 1.0
    while True:
        tile = v.claim(counter)
        if tile >= len(partial):
            break
        n, c, top, bottom, left, right = tile_at(tile, channels, height, width, tall, TILE)
        upstream = v.pointer(upstream_address, zero)[n] if upstream_address else share
        result, slope = 0.0, 2 * scale * gain * gain_x * upstream
        for i in range(top, bottom):
            out = ahead(v.pointer(out_address, zero), ((n * channels + c) * height + i) * width)
            for first in range(left, right, SPAN):
                span = (first, min(SPAN, right - first), ZEROS)
                if alike:
                    p, q = row_at(x, n, c, i, span, a), row_at(y, n, c, i, span, b)
                else:
                    p, q = a, b
                    read_row(x, n, c, i, span, (gain_x, offset_x), a)
                    read_row(y, n, c, i, span, (gain_y, offset_y), b)
                result += _span(p, q, span[1], ahead(out, first), slope, out_address != 0)
        partial[tile] = result * gain * gain * scale


def _run(operands: Operands, settings: Any, upstream: Tensor | None, out: Tensor | None) -> Any:
    n, channels, height, width = operands.x.shape
    size = channels * height * width
    x, y = source(operands.x), source(operands.y)
    if x[5:] == y[5:] == (height * width, width, 1):  # Each image is then one long row.
        channels, height, width = 1, 1, size
        x, y = (*x[:2], 1, size, x[4], 0, SPAN, 1), (*y[:2], 1, size, y[4], 0, SPAN, 1)
    tall = max(TILE // width, 1)
    partial = np.empty(tile_count(n * channels, height, width, tall, TILE))
    launch(
        _sweep,
        n * size // 2,
        ZERO[operands.dtype],
        (x, y),
        (*operands.affine, settings.scale**2 / size, presumed(n)),
        (channels, tall, address(upstream), address(out)),
        partial,
    )
    return partial


def forward(operands: Operands, settings: Any, out: Tensor, gradient: Tensor | None = None) -> None:
    """``gradient`` is for ``rescale``."""
    add_up(_run(operands, settings, None, gradient), 0.0, out)


def backward(operands: Operands, settings: Any, upstream: Tensor, gradient: Tensor) -> None:
    _run(operands, settings, upstream.contiguous(), gradient)
