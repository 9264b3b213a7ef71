"""Gradient magnitude similarity, and its gradient."""

from typing import Any

from torch import Tensor

from torchiqa.kernels.cpu import vector as v
from torchiqa.kernels.cpu.launch import ZERO, inline, kernel, launch, source
from torchiqa.kernels.cpu.rows import read_row, tile_at, tile_count
from torchiqa.kernels.cpu.vector import LANES, ahead, load, store
from torchiqa.kernels.kernel import Operands

TALL, WIDE = 128, 512
ROW = WIDE + 3 * LANES


@inline
def _row(ring: Any, i: int) -> Any:
    """Row ``i`` of a ring of four, each with two planes."""
    return ahead(ring, (i & 3) * 2 * ROW)


@inline
def _slopes(ring: Any, i: int, j: int, side: float) -> tuple[Any, Any]:
    """Differences across and down, centred on row ``i`` and column ``j + 1``."""
    above, level, below = _row(ring, i - 1), _row(ring, i), _row(ring, i + 1)
    falling, rising = load(above, j) - load(below, j + 2), load(below, j) - load(above, j + 2)
    across = (falling + rising) * side + (load(level, j) - load(level, j + 2)) * (1 - 2 * side)
    down = (falling - rising) * side + (load(above, j + 1) - load(below, j + 1)) * (1 - 2 * side)
    return across, down


@kernel
def _sweep(counter: int, scratch: int, zero: Any, sources: Any, numbers: Any, layout: Any) -> None:
    """Write the map, or, given an upstream gradient, the gradient for x."""
    x, y, upstream = sources
    gain_x, offset_x, gain_y, offset_y, side, constant, masking = numbers
    tiles, channels, height, width, padding, out_address = layout
    inset, halo = 1 if padding == 0 else 0, 1 if upstream[0] else 0
    weight = v.pointer(scratch, zero)
    ring, slopes = ahead(weight, ROW), ahead(weight, 9 * ROW)
    while True:
        tile = v.claim(counter)
        if tile >= tiles:
            break
        n, c, top, bottom, left, right = tile_at(tile, channels, height, width, TALL, WIDE)
        plane = ahead(v.pointer(out_address, zero), (n * channels + c) * height * width + left)
        shift = -1 if halo else inset  # From the output's indices to the image's.
        first, count = left + shift, right - left + 2 * halo
        for i in range(top + shift - 2, bottom + shift + 2 * halo):
            span = (first - 1, count + 2, padding)
            read_row(x, n, c, i + 1, span, (gain_x, offset_x), _row(ring, i + 1))
            read_row(y, n, c, i + 1, span, (gain_y, offset_y), ahead(_row(ring, i + 1), ROW))
            if i < top + shift:
                continue
            if halo:
                span = (first - inset, count, padding)
                read_row(upstream, n, c, i - inset, span, (gain_x, 0.0), weight)
            for j in range(0, count, LANES):
                across, down = _slopes(ring, i, j, side)
                other_across, other_down = _slopes(ring, i, ROW + j, side)
                a = v.sqrt(across * across + down * down)
                b = v.sqrt(other_across * other_across + other_down * other_down)
                inverse = 1 / (a * (a - masking * b) + b * b + constant)
                lost = (a - b) * (a - b) * inverse
                if halo:
                    slope = (lost * (2 * a - masking * b) - 2 * (a - b)) * inverse
                    slope = v.if_less(-a, 0, slope * load(weight, j) / a, a)
                    store(_row(slopes, i), j, slope * across)
                    store(_row(slopes, i), ROW + j, slope * down)
                else:
                    v.store_part(plane, (i - shift) * width + j, 1 - lost, count - j)
            if halo and i > top:
                # The operators are odd, so their transposes are their negatives.
                for j in range(0, right - left, LANES):
                    result = (
                        _slopes(slopes, i - 1, j, side)[0]
                        + _slopes(slopes, i - 1, ROW + j, side)[1]
                    )
                    v.store_part(plane, (i - 1) * width + j, -result, right - left - j)


def _run(operands: Operands, settings: Any, upstream: Tensor | None, out: Tensor) -> None:
    n, channels, height, width = out.shape
    tiles = tile_count(n * channels, height, width, TALL, WIDE)
    launch(
        _sweep,
        out.numel() * 2,
        ZERO[operands.dtype],
        (source(operands.x), source(operands.y), source(upstream)),
        (*operands.affine, settings.side, settings.constant, settings.masking),
        (tiles, channels, height, width, settings.padding, out.data_ptr()),
    )


def forward(operands: Operands, settings: Any, out: Tensor) -> None:
    _run(operands, settings, None, out)


backward = _run
