"""Find a thread's tile, and read the rows of a tensor of any dtype and layout as padded floats."""

import functools
from typing import Any

import numpy as np

from torchiqa.kernels.runtime.cpu.launch import helper, inline, kernel
from torchiqa.kernels.runtime.cpu.vector import LANES, ahead, load_as, pointer, prefetch, store

VALID, ZEROS, SYMMETRIC, REFLECT, REPLICATE, CIRCULAR, MIXED = range(7)
"""``MIXED`` is ``REFLECT`` at the start and ``SYMMETRIC`` at the end."""


@inline
def pieces(length: int, most: int) -> int:
    return (length + most - 1) // most


@inline
def tile_at(
    index: int, channels: int, height: int, width: int, tall: int, wide: int
) -> tuple[int, int, int, int, int, int]:
    """(image, channel, top, bottom, left, right) of a tile of at most ``tall`` × ``wide``."""
    down, across = pieces(height, tall), pieces(width, wide)
    plane, place = index // (down * across), index % (down * across)
    rows, columns = pieces(height, down), pieces(pieces(width, across), LANES) * LANES
    top, left = place // across * rows, place % across * columns
    bottom, right = min(top + rows, height), min(left + columns, width)
    return plane // channels, plane % channels, top, bottom, left, right


@functools.lru_cache(256)
def tile_count(planes: int, height: int, width: int, tall: int, wide: int) -> int:
    return planes * -(-height // tall) * -(-width // wide)


@inline
def inside(index: int, length: int, padding: int) -> int:
    """The sample that position ``index`` shows, or -1 where it is a zero."""
    if 0 <= index < length:
        return index
    if padding <= ZEROS:
        return -1
    if padding == CIRCULAR:
        return index % length
    if padding == REPLICATE or length == 1:
        return 0 if index < 0 else length - 1
    repeat = 1 if padding == SYMMETRIC or (padding == MIXED and index > 0) else 0
    while not 0 <= index < length:
        index = -index - repeat if index < 0 else 2 * length - 2 + repeat - index
    return index


@inline
def _convert(row: Any, layout: Any, out: Any) -> None:
    step, width, first, count, padding, (gain, offset), row_step = layout
    start, stop = min(max(-first, 0), count), max(min(width - first, count), 0)
    if step == 1 and stop - start >= LANES:
        for j in range(start, stop - LANES, LANES):
            # A tile's rows lie far apart, where the processor does not foresee them.
            prefetch(row, first + j + 2 * row_step)
            store(out, j, load_as(row, first + j, out) * gain + offset)
        prefetch(row, first + stop - LANES + 2 * row_step)
        prefetch(row, first + stop + 2 * row_step)
        store(out, stop - LANES, load_as(row, first + stop - LANES, out) * gain + offset)
    else:
        for j in range(start, stop):
            out[j] = row[(first + j) * step]
        for j in range(start, stop, LANES):
            store(out, j, load_as(out, j, out) * gain + offset)
    for side in range(2):
        for j in range(max(start, stop) if side else 0, count if side else start):
            column = inside(first + j, width, padding)
            if column < 0:
                out[j] = 0
            elif start <= column - first < stop:
                out[j] = out[column - first]
            else:
                out[j] = row[column * step] * gain + offset


@helper
def read_row(source: Any, n: int, c: int, i: int, span: Any, affine: Any, out: Any) -> None:
    """Row ``i`` over ``span`` = (first column, count, padding), times a gain, plus an offset.

    Positions outside the image follow ``padding``. ``out`` needs ``LANES`` spare places. The dtype
    is chosen at run time, so that one compiled kernel reads them all.
    """
    base, code, height, width, image_step, channel_step, row_step, step = source
    first, count, padding = span
    i = inside(i, height, padding)
    if i < 0:
        for j in range(count):
            out[j] = 0
        return
    at = n * image_step + c * channel_step + i * row_step
    rest = (step, width, first, count, padding, affine, row_step)
    if code == 0:
        _convert(ahead(pointer(base, np.uint8(0)), at), rest, out)
    elif code == 1:
        _convert(ahead(pointer(base, np.uint16(0)), at), rest, out)
    elif code == 2:
        _convert(ahead(pointer(base, np.float32(0)), at), rest, out)
    else:
        _convert(ahead(pointer(base, np.float64(0)), at), rest, out)


@inline
def row_at(source: Any, n: int, c: int, i: int, span: Any, spare: Any) -> Any:
    """A row's unscaled values, for ``load_part``: where they lie if they can, else in ``spare``."""
    base, code, height, width, image_step, channel_step, row_step, step = source
    first, count, _ = span
    native = 2 if isinstance(spare[0], np.float32) else 3
    if code == native and step == 1 and 0 <= i < height and 0 <= first <= width - count:
        return ahead(pointer(base, spare), n * image_step + c * channel_step + i * row_step + first)
    read_row(source, n, c, i, span, (1.0, 0.0), spare)
    return spare


@kernel
def add_up(zero: Any, partial: Any, groups: int, base: float, out_address: int) -> None:
    """Write ``base`` plus the sum of each group of tiles, always in the same order."""
    out, size = pointer(out_address, zero), len(partial) // groups
    for group in range(groups):
        result = 0.0
        for tile in range(group * size, (group + 1) * size):
            result += partial[tile]
        out[group] = base + result
