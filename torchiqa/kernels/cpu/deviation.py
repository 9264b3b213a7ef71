"""The deviation of each image's map, and its gradient."""

import math
from typing import Any

from torch import Tensor

from torchiqa.kernels.cpu import vector as v
from torchiqa.kernels.cpu.launch import ZERO, address, inline, kernel, launch
from torchiqa.kernels.cpu.rows import pieces
from torchiqa.kernels.cpu.vector import LANES, ahead
from torchiqa.kernels.deviation import LEAST_DEVIATION, Settings

BLOCK = 1024
"""Values summed in the working precision before the sum moves to float64."""
PIECE = 2**15
"""Values whose gradient one thread writes at a time."""


@inline
def _mean(values: Any, size: int) -> float:
    """Summing differences from the first value gives a flat map its exact mean."""
    summed, first = 0.0, values[0]
    for block in range(0, size, BLOCK):
        a = b = v.splat(0, values)
        for j in range(block, min(block + BLOCK, size), LANES):
            a, b = b, a + v.keep(v.load_part(values, j, size - j) - first, size - j)
        summed += v.total(a + b)
    return first + summed / size


@inline
def _errors(values: Any, size: int, center: float, signed: bool) -> tuple[float, float, float]:
    """The means of the errors' squares, sizes and, if ``signed``, signs."""
    squares = sizes = signs = 0.0
    for block in range(0, size, BLOCK):
        a = b = c = v.splat(0, values)
        for j in range(block, min(block + BLOCK, size), LANES):
            error = v.keep(v.load_part(values, j, size - j) - center, size - j)
            a, b = a + error * error, b + v.absolute(error)
            if signed:
                c += v.sign(error)
        squares, sizes, signs = squares + v.total(a), sizes + v.total(b), signs + v.total(c)
    return squares / size, sizes / size, signs / size


@kernel
def _forward(counter: int, scratch: int, zero: Any, layout: Any, numbers: Any) -> None:
    """What is kept is the centre, and the gradient's terms by error, by sign and constant."""
    images, size, x_address, out_address, kept_address = layout
    standard, absolute, given, c, k = numbers  # NaN stands for what is not given.
    centered = math.isnan(given)
    while True:
        n = v.claim(counter)
        if n >= images:
            break
        values = ahead(v.pointer(x_address, zero), n * size)
        center = _mean(values, size) if centered else given
        signed = centered and kept_address != 0 and absolute != 0
        squares, sizes, signs = _errors(values, size, center, signed)
        root = math.sqrt(squares)
        result = standard * root + absolute * sizes if standard else sizes
        by_deviation, by_mean = 1.0, 0.0
        if not math.isnan(c):
            floored = result < LEAST_DEVIATION
            s = LEAST_DEVIATION if floored else result
            t = (center - c) * math.sqrt(size) / s
            slope = 1 / ((1 + abs(t + k - 1)) * s)
            by_deviation, by_mean = 0.0 if floored else -slope * t, slope * math.sqrt(size)
            result = math.copysign(math.log1p(abs(t + k - 1)), t + k - 1)
        v.pointer(out_address, zero)[n] = result
        if kept_address:
            kept = ahead(v.pointer(kept_address, zero), 4 * n)
            kept[0] = center
            kept[1] = by_deviation * standard / (size * root) if root != 0 else 0.0
            kept[2] = by_deviation * absolute / size
            kept[3] = (by_mean - by_deviation * absolute * signs) / size


@kernel
def _backward(counter: int, scratch: int, zero: Any, layout: Any) -> None:
    images, size, x_address, kept_address, upstream_address, out_address = layout
    each = pieces(size, PIECE)
    while True:
        tile = v.claim(counter)
        if tile >= images * each:
            break
        n, first = tile // each, tile % each * PIECE
        values = ahead(v.pointer(x_address, zero), n * size)
        out = ahead(v.pointer(out_address, zero), n * size)
        kept, up = ahead(v.pointer(kept_address, zero), 4 * n), v.pointer(upstream_address, zero)[n]
        center, by_error, by_sign, base = kept[0], kept[1] * up, kept[2] * up, kept[3] * up
        for j in range(first, min(first + PIECE, size), LANES):
            error = v.load_part(values, j, size - j) - center
            v.store_part(out, j, error * by_error + v.sign(error) * by_sign + base, size - j)


def forward(x: Tensor, settings: Settings, out: Tensor, kept: Tensor | None) -> None:
    alpha, center, sample, test = settings
    n, size = x.shape[0], x.numel() // x.shape[0]
    standard = alpha * (size / max(size - 1, 1)) ** 0.5 if sample else alpha
    c, k = test or (math.nan, 0.0)
    launch(
        _forward,
        x.numel() // 2 * (n > 1),
        ZERO[x.dtype],
        (n, size, x.data_ptr(), out.data_ptr(), address(kept)),
        (standard, 1 - alpha, math.nan if center is None else center, c, k),
    )


def backward(x: Tensor, kept: Tensor, upstream: Tensor, gradient: Tensor) -> None:
    layout = (x.shape[0], x.numel() // x.shape[0], *map(address, (x, kept, upstream, gradient)))
    launch(_backward, x.numel() // 2, ZERO[x.dtype], layout)
