"""What kernels share: finding their place, reading padded pixels, and adding up partial sums."""

import triton
import triton.language as tl

ZEROS = tl.constexpr(1)
SYMMETRIC = tl.constexpr(2)
REFLECT = tl.constexpr(3)
REPLICATE = tl.constexpr(4)


@triton.jit
def clamp(index, low, high):
    return tl.minimum(tl.maximum(index, low), high)


@triton.jit
def inside(index, length, PADDING: tl.constexpr):
    """The sample that a position shows, and whether it shows one and not a zero."""
    if PADDING <= ZEROS:
        return clamp(index, 0, length - 1), (index >= 0) & (index < length)
    elif PADDING == REPLICATE:
        return clamp(index, 0, length - 1), index == index
    else:
        repeat: tl.constexpr = 1 if PADDING == SYMMETRIC else 0
        period = tl.maximum(2 * (length - 1 + repeat), 1)
        folded = tl.where(index < 0, -index - repeat, index) % period
        return tl.where(folded < length, folded, period - folded - repeat), index == index


@triton.jit
def level(value, gain, offset, FLOAT: tl.constexpr):
    """With one rounding that no compiler may move, so that equal samples get equal levels."""
    return tl.fma(value.to(FLOAT), tl.full((), gain, FLOAT), tl.full((), offset, FLOAT))


@triton.jit
def read(plane, i, j, gain, offset, PADDING: tl.constexpr, FLOAT: tl.constexpr):
    """Levels at any rows ``i`` and columns ``j`` of (pointer, row step, step, height, width)."""
    pointer, row_step, step, height, width = plane
    row, row_there = inside(i, height, PADDING)
    column, column_there = inside(j, width, PADDING)
    value = level(tl.load(pointer + row * row_step + column * step), gain, offset, FLOAT)
    return tl.where(row_there & column_there, value, 0.0)


@triton.jit
def divided(number, divisor):
    """Quotient and remainder of numbers that are not negative. Unsigned division is shorter."""
    quotient = (number.to(tl.uint32) // tl.cast(divisor, tl.uint32)).to(tl.int32)
    return quotient, number - quotient * divisor


@triton.jit
def place(channels, height, width, BLOCK: tl.constexpr):
    """This program's image, channel, rows, columns, live lanes and flat offsets."""
    plane, block = divided(tl.program_id(0), tl.cdiv(height * width, BLOCK))
    at = block * BLOCK + tl.arange(0, BLOCK)
    n, c = divided(plane, channels)
    i, j = divided(at, width)
    flat = plane.to(tl.int64) * (height * width) + at
    return n.to(tl.int64), c.to(tl.int64), i, j, at < height * width, flat


@triton.jit
def tile(channels, height, strips, tall):
    """This program's plane, image, channel, strip, first row and end row."""
    rest, strip = divided(tl.program_id(0), strips)
    plane, band = divided(rest, tl.cdiv(height, tall))
    n, c = divided(plane, channels)
    top = band * tall
    return plane.to(tl.int64), n, c, strip, top, tl.minimum(top + tall, height)


@triton.jit
def total(partial, row, count):
    """The sum of one row of ``count`` numbers, in float64 and in a fixed order."""
    lane = tl.arange(0, 128)
    partial += tl.cast(row, tl.int64) * count
    sums = tl.zeros((128,), tl.float64)
    for first in range(0, count, 128):
        sums += tl.load(partial + first + lane, mask=first + lane < count, other=0).to(tl.float64)
    return tl.sum(sums)
