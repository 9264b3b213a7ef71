"""The mean squared error, and its gradient."""

from typing import Any

import numpy as np
from torch import Tensor

from torchiqa.kernels.cpu import vector as v
from torchiqa.kernels.cpu.launch import ZERO, address, kernel, launch, source
from torchiqa.kernels.cpu.rows import ZEROS, add_up, read_row, tile_at, tile_count
from torchiqa.kernels.cpu.vector import LANES, ahead, load
from torchiqa.kernels.kernel import Operands

TALL, WIDE = 64, 2048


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
    # Rows that need no conversion are read where they lie.
    native = 2 if isinstance(zero, np.float32) else 3
    direct = (
        x[1] == y[1] == native and x[7] == y[7] == 1 and gain_x == gain_y and offset_x == offset_y
    )
    while True:
        tile = v.claim(counter)
        if tile >= len(partial):
            break
        n, c, top, bottom, left, right = tile_at(tile, channels, height, width, TALL, WIDE)
        count, result = right - left, 0.0
        for i in range(top, bottom):
            if direct and count % LANES == 0:
                p = ahead(v.pointer(x[0], zero), n * x[4] + c * x[5] + i * x[6] + left)
                q = ahead(v.pointer(y[0], zero), n * y[4] + c * y[5] + i * y[6] + left)
                gain = gain_x
            else:
                read_row(x, n, c, i, (left, count, ZEROS), (gain_x, offset_x), a)
                read_row(y, n, c, i, (left, count, ZEROS), (gain_y, offset_y), b)
                p, q, gain = a, b, 1.0
            if out_address:
                slope = 2 * scale * gain * gain_x * v.pointer(upstream_address, zero)[n]
                out = ahead(v.pointer(out_address, zero), ((n * channels + c) * height + i) * width)
                for j in range(0, count, LANES):
                    v.store_part(out, left + j, (load(p, j) - load(q, j)) * slope, count - j)
            else:
                part = v.splat(0, a)
                for j in range(0, count, LANES):
                    error = v.keep(load(p, j) - load(q, j), count - j)
                    part += error * error
                result += v.total(part) * gain * gain
        partial[tile] = result * scale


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
    partial = _run(operands, settings, None, None)
    add_up(partial, out.numel(), 0.0, ZERO[operands.dtype], out.data_ptr())


def backward(operands: Operands, settings: Any, upstream: Tensor, gradient: Tensor) -> None:
    _run(operands, settings, upstream.contiguous(), gradient)
