"""Weighted sums of rows or columns that a table names."""

from typing import Any

from torch import Tensor

from torchiqa.kernels.cpu import vector as v
from torchiqa.kernels.cpu.launch import ZERO, kernel, launch, source
from torchiqa.kernels.cpu.rows import ZEROS, read_row, tile_at, tile_count
from torchiqa.kernels.cpu.vector import LANES, ahead, load, store

TALL, WIDE = 32, 2048


@kernel
def _weigh(
    counter: int,
    scratch: int,
    zero: Any,
    x: Any,
    affine: Any,
    index: Any,
    weights: Any,
    layout: Any,
) -> None:
    tiles, channels, height, width, down, out_address = layout
    sums = v.pointer(scratch, zero)
    row = ahead(sums, WIDE + LANES)
    while True:
        tile = v.claim(counter)
        if tile >= tiles:
            break
        n, c, top, bottom, left, right = tile_at(tile, channels, height, width, TALL, WIDE)
        count = right - left
        for i in range(top, bottom):
            for j in range(0, count, LANES):
                store(sums, j, v.splat(0, sums))
            if not down:
                read_row(x, n, c, i, (0, x[3], ZEROS), affine, row)
            for k in range(len(index)):
                if not down:
                    for j in range(count):
                        sums[j] += row[index[k, left + j]] * weights[k, left + j]
                elif weights[k, i]:
                    read_row(x, n, c, index[k, i], (left, count, ZEROS), affine, row)
                    for j in range(0, count, LANES):
                        store(sums, j, load(sums, j) + load(row, j) * weights[k, i])
            out = ahead(v.pointer(out_address, zero), ((n * channels + c) * height + i) * width)
            for j in range(0, count, LANES):
                v.store_part(out, left + j, load(sums, j), count - j)


def weigh(x: Tensor, affine: tuple, index: Tensor, weights: Tensor, dim: int, out: Tensor) -> None:
    """``out[i] = Σ_k weights[k, i] * x[index[k, i]]`` along ``dim``, which is -2 or -1."""
    n, channels, height, width = out.shape
    tiles = tile_count(n * channels, height, width, TALL, WIDE)
    layout = (tiles, channels, height, width, int(dim == -2), out.data_ptr())
    tables = index.numpy(), weights.numpy()
    launch(_weigh, out.numel() * len(index), ZERO[out.dtype], source(x), affine, *tables, layout)
