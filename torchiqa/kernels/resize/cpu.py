"""Weighted sums of rows or columns that a table names."""

from typing import Any

from torch import Tensor

from torchiqa.kernels.runtime.cpu import vector as v
from torchiqa.kernels.runtime.cpu.launch import ZERO, kernel, launch, source
from torchiqa.kernels.runtime.cpu.rows import ZEROS, row_at, tile_at, tile_count
from torchiqa.kernels.runtime.cpu.vector import LANES, ahead, load, store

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
    spare = ahead(sums, WIDE + LANES)
    while True:
        tile = v.claim(counter)
        if tile >= tiles:
            break
        n, c, top, bottom, left, right = tile_at(tile, channels, height, width, TALL, WIDE)
        count = right - left
        for i in range(top, bottom):
            for j in range(0, count, LANES):
                store(sums, j, v.splat(0, sums))
            if down:
                for k in range(len(index)):
                    row, weight = (
                        row_at(x, n, c, index[k, i], (left, count, ZEROS), spare),
                        weights[k, i],
                    )
                    for j in range(0, count if weight else 0, LANES):
                        v.prefetch(row, j + x[6])
                        store(sums, j, load(sums, j) + v.load_part(row, j, count - j) * weight)
            else:
                row = row_at(x, n, c, i, (0, x[3], ZEROS), spare)
                for k in range(len(index)):
                    places = ahead(v.pointer(index.ctypes.data, k), k * width + left)
                    shares = ahead(v.pointer(weights.ctypes.data, zero), k * width + left)
                    for j in range(count):
                        sums[j] += row[places[j]] * shares[j]
            out = ahead(v.pointer(out_address, zero), ((n * channels + c) * height + i) * width)
            for j in range(0, count, LANES):
                v.store_part(out, left + j, load(sums, j) * affine[0] + affine[1], count - j)


def weigh(x: Tensor, affine: tuple, index: Tensor, weights: Tensor, dim: int, out: Tensor) -> None:
    """``out[i] = Σ_k weights[k, i] * x[index[k, i]]`` along ``dim``, which is -2 or -1.

    The result is then scaled by the gain and offset in ``affine``.
    """
    n, channels, height, width = out.shape
    tiles = tile_count(n * channels, height, width, TALL, WIDE)
    layout = (tiles, channels, height, width, int(dim == -2), out.data_ptr())
    tables = index.contiguous().numpy(), weights.contiguous().numpy()
    launch(_weigh, out.numel() * len(index), ZERO[out.dtype], source(x), affine, *tables, layout)
