"""The mean and the deviations of each image's map, and their gradient."""

import math
from typing import Any

from torch import Tensor

from torchiqa.kernels.cpu import vector as v
from torchiqa.kernels.cpu.launch import ZERO, address, kernel, launch
from torchiqa.kernels.cpu.vector import LANES, ahead

BLOCK = 1024
"""Values summed in the working precision before the sum moves to float64."""


@kernel
def _forward(counter: int, scratch: int, zero: Any, layout: Any) -> None:
    images, size, x_address, out_address, kept_address = layout
    out = v.pointer(out_address, zero)
    while True:
        n = v.claim(counter)
        if n >= images:
            break
        values = ahead(v.pointer(x_address, zero), n * size)
        # Summing differences from the first value gives a flat map its exact mean.
        summed = squared = spread = signs = 0.0
        for block in range(0, size, BLOCK):
            a = v.splat(0, out)
            for j in range(block, min(block + BLOCK, size), LANES):
                a += v.keep(v.load_part(values, j, size - j) - values[0], size - j)
            summed += v.total(a)
        out[n] = values[0] + summed / size
        mean = out[n]
        for block in range(0, size, BLOCK):
            a = b = c = v.splat(0, out)
            for j in range(block, min(block + BLOCK, size), LANES):
                error = v.keep(v.load_part(values, j, size - j) - mean, size - j)
                a, b, c = a + error * error, b + v.absolute(error), c + v.sign(error)
            squared, spread, signs = squared + v.total(a), spread + v.total(b), signs + v.total(c)
        out[images + n], out[2 * images + n] = math.sqrt(squared / size), spread / size
        if kept_address:
            kept = v.pointer(kept_address, zero)
            kept[n], kept[images + n], kept[2 * images + n] = mean, out[images + n], signs / size


@kernel
def _backward(counter: int, scratch: int, zero: Any, layout: Any) -> None:
    images, size, x_address, kept_address, upstream_address, out_address = layout
    kept, upstream = v.pointer(kept_address, zero), v.pointer(upstream_address, zero)
    while True:
        n = v.claim(counter)
        if n >= images:
            break
        values = ahead(v.pointer(x_address, zero), n * size)
        out = ahead(v.pointer(out_address, zero), n * size)
        mean, deviation, by_sign = kept[n], kept[images + n], upstream[2 * images + n] / size
        by_error = upstream[images + n] / (size * deviation) if deviation != 0 else 0.0
        base = upstream[n] / size - by_sign * kept[2 * images + n]
        for j in range(0, size, LANES):
            error = v.load_part(values, j, size - j) - mean
            v.store_part(out, j, error * by_error + v.sign(error) * by_sign + base, size - j)


def _launch(function: Any, x: Tensor, *tensors: Tensor | None) -> None:
    n = x.shape[0]
    layout = (n, x.numel() // n, x.data_ptr(), *map(address, tensors))
    launch(function, x.numel() // 2 * (n > 1), ZERO[x.dtype], layout)


def forward(x: Tensor, out: Tensor, kept: Tensor | None) -> None:
    _launch(_forward, x, out, kept)


def backward(x: Tensor, kept: Tensor, upstream: Tensor, gradient: Tensor) -> None:
    _launch(_backward, x, kept, upstream, gradient)
