"""SSIM's map, sums and gradient in one launch.

A thread owns a column and walks down a tile. The filter across reads neighbours through the cache.
The filter down is in transposed form: each new row is added to the windows that are still open, so
no register is ever moved. For the gradient's filter across, threads trade one row through a small
buffer. Borders follow the CPU kernel.

The kernel is bound by its count of instructions, so it has a short variant for images of one range
whose pixels lie a few samples apart. That variant works in the images' own units. It slides each
window inside the image and changes the taps to match, so its loads need no masks, and their
addresses are constant offsets from one pointer a row.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchiqa.core.filters import PADDINGS
from torchiqa.core.inputs.pair import PEAK
from torchiqa.kernels import ssim
from torchiqa.kernels.runtime.cuda.indexing import (
    REFLECT,
    REPLICATE,
    SYMMETRIC,
    ZEROS,
    clamp,
    divided,
    inside,
    read,
    tile,
    total,
)
from torchiqa.kernels.runtime.cuda.launch import Real, band_height, kernel, pieces, source
from torchiqa.kernels.runtime.cuda.rescale_gradient import rescale
from torchiqa.kernels.runtime.kernel import Operands

__all__ = ["partial_sums", "rescale", "sweep"]

WIDE = tl.constexpr(128)
_LONGEST_STEP = 4
_MILD_GAINS = (1e-6, 1e6)
"""Between these, the squares of the images' own units neither overflow nor vanish in float32."""


@triton.jit
def _push(open_sums, value, taps):
    """Add a row to the open windows. Gives them, and the sum of the window that this row ends."""
    moved = ()
    for k in tl.static_range(1, len(open_sums)):
        moved = moved + (tl.fma(value, taps[k], open_sums[k]),)
    return moved + (value * taps[0],), tl.fma(value, taps[0], open_sums[0])


@triton.jit
def _slid_taps(j, first, width, taps, PADDING: tl.constexpr):
    """Taps for the columns from ``first`` that equal a padded window at ``j``; the zeros' share."""
    nothing = tl.zeros(j.shape, taps[0].dtype)
    slid, missing = (nothing,) * len(taps), nothing
    for m in tl.static_range(len(taps)):
        column, there = inside(j + m - len(taps) // 2, width, PADDING)
        place, added = tl.where(there, column - first, -1), ()
        for k in tl.static_range(len(taps)):
            added = added + (tl.where(place == k, slid[k] + taps[m], slid[k]),)
        slid, missing = added, tl.where(there, missing, missing + taps[m])
    return slid, missing


@triton.jit
def _paired_moments(pairs, taps):
    """The means of s, d, s² and d². Equal taps let each two samples share their products."""
    radius: tl.constexpr = len(taps) // 2
    s, d = pairs[radius]
    mean_s, mean_d = s * taps[radius], d * taps[radius]
    square_s, square_d = mean_s * s, mean_d * d
    for k in tl.static_range(radius):
        s, d = pairs[k]
        t, e = pairs[2 * radius - k]
        mean_s, square_s = mean_s + (s + t) * taps[k], square_s + (s * s + t * t) * taps[k]
        mean_d, square_d = mean_d + (d + e) * taps[k], square_d + (d * d + e * e) * taps[k]
    return mean_s, mean_d, square_s, square_d


@triton.jit
def _slid_moments(pairs, taps, zeros_s, zeros_square):
    mean_s, square_s = zeros_s, zeros_square
    mean_d = taps[0] * pairs[0][1]
    square_d = mean_d * pairs[0][1]
    for k in tl.static_range(len(taps)):
        s, d = pairs[k]
        mean_s, square_s = tl.fma(s, taps[k], mean_s), tl.fma(s * s, taps[k], square_s)
        if k > 0:
            mean_d, square_d = tl.fma(d, taps[k], mean_d), tl.fma(d * d, taps[k], square_d)
    return mean_s, mean_d, square_s, square_d


@triton.jit
def _inverse(value):
    """In float32 this takes two instructions where a division takes eight, and is within 4 ulp."""
    if value.dtype == tl.float32:
        root = tl.rsqrt(tl.abs(value))
        return root * root
    else:
        return 1 / value


@triton.jit
def _within(index, start, stop):
    return (index - start).to(tl.uint32) < tl.maximum(stop - start, 0).to(tl.uint32)


@triton.jit
def _edge_factor(index, length, factor):
    """``factor`` where a reflected axis shows its first or last sample, and 1 elsewhere."""
    return tl.where(index % tl.maximum(length - 1, 1) == 0, factor, 1.0)


@triton.jit
def _halve(image, gain, offset, out, plane, top, bottom, j, ours, FLOAT: tl.constexpr):
    """Write the tile's part of the next scale, on [0, 1]. Neighbouring lanes share a column."""
    tall, wide = (image[3] + 1) >> 1, (image[4] + 1) >> 1
    out, column = out + plane * (tall * wide), j >> 1
    for first in range(top >> 1, (bottom + 1) >> 1, 2):
        row, mean = first + (j & 1), tl.zeros((WIDE,), FLOAT)
        for k in tl.static_range(4):
            mean += read(
                image, 2 * row + k // 2, 2 * column + k % 2, gain, offset, REPLICATE, FLOAT
            )
        live = ours & (2 * row < bottom) & (column < wide)
        tl.store(out + (row * wide + column), mean * 0.25, mask=live)


@kernel
def _sweep(
    x_at, x_image: tl.int64, x_channel: tl.int64, x_row: tl.int64, x_step: tl.int64,
    y_at, y_image: tl.int64, y_channel: tl.int64, y_row: tl.int64, y_step: tl.int64,
    w_at, w_image: tl.int64, w_channel: tl.int64, w_row: tl.int64, w_step: tl.int64,
    partial, out, trade, half_x, half_y,
    channels: tl.int32, height: tl.int32, width: tl.int32, strips: tl.int32, tall: tl.int32,
    gain_x: Real, offset_x: Real, gain_y: Real, offset_y: Real, centre: Real, unit: Real,
    c1: Real, c2: Real, share: Real, l1: Real, slope: Real, l1_slope: Real,
    TAPS: tl.constexpr, PADDING: tl.constexpr, X_STEP: tl.constexpr, Y_STEP: tl.constexpr,
    LUMINANCE: tl.constexpr, WEIGHTED: tl.constexpr, LOCAL: tl.constexpr, GRADIENT: tl.constexpr,
    L1: tl.constexpr, APART: tl.constexpr, HALVE: tl.constexpr, FLOAT: tl.constexpr,
):  # fmt: skip
    """``unit`` is the range, and ``s = x + y - centre``."""
    SHORT: tl.constexpr = X_STEP > 0
    SIZE: tl.constexpr = len(TAPS)
    radius: tl.constexpr = SIZE // 2
    inset: tl.constexpr = radius if PADDING == 0 else 0
    halo: tl.constexpr = radius if GRADIENT else 0
    taps = ()
    for k in tl.static_range(SIZE):
        taps = taps + (tl.full((), TAPS[k], FLOAT),)

    plane, n, c, strip, top, bottom = tile(channels, height, strips, tall)
    lane = tl.arange(0, WIDE)
    j = strip * (WIDE - 2 * halo) - halo + lane
    ours = (lane >= halo) & (lane < WIDE - halo)
    owned, mapped = ours & (j < width), _within(j, inset, width - inset)
    x_at += n * x_image + c * x_channel
    y_at += n * y_image + c * y_channel
    if SHORT:
        x_row, y_row, x_step, y_step = x_row.to(tl.int32), y_row.to(tl.int32), X_STEP, Y_STEP
    x, y = (x_at, x_row, x_step, height, width), (y_at, y_row, y_step, height, width)
    w_at += n * w_image + c * w_channel
    weights = (w_at, w_row, w_step, height - 2 * inset, width - 2 * inset)
    if HALVE:
        _halve(x, gain_x, offset_x, half_x, plane, top, bottom, j, ours, FLOAT)
        _halve(y, gain_y, offset_y, half_y, plane, top, bottom, j, ours, FLOAT)
    if SHORT:
        here = inside(j, width, PADDING)[0]
        first = clamp(here - radius, 0, width - SIZE)
        if PADDING > 0:
            slid, missing = _slid_taps(here, first, width, taps, PADDING)
            zeros_s, zeros_square = -missing * unit, missing * unit * unit
    out += plane * ((height - 2 * inset) * (width - 2 * inset) if LOCAL else height * width)
    # A tile's buffer holds a row of pairs, which move as one, and then a row of single numbers.
    trade = tl.multiple_of(trade + tl.program_id(0).to(tl.int64) * (3 * WIDE), 16)
    near, both = clamp(lane - radius, 0, WIDE - SIZE), tl.arange(0, 2)[None, :]
    own_pair, near_pairs = trade + (2 * lane[:, None] + both), trade + (2 * near[:, None] + both)

    result, error = tl.zeros((WIDE,), FLOAT), tl.zeros((WIDE,), FLOAT)
    empty = (result,) * (SIZE - 1)
    means_s, means_d, squares_s, squares_d = empty, empty, empty, empty
    by_means, by_squares_s, by_squares_d = empty, empty, empty
    for newest in range(top - halo - radius, bottom + halo + radius):
        pairs = ()
        if SHORT:
            row, there = inside(newest, height, PADDING)
            xs, ys = x_at + (row * x_row + first * X_STEP), y_at + (row * y_row + first * Y_STEP)
        for k in tl.static_range(SIZE):
            if SHORT:
                a, b = tl.load(xs + k * X_STEP).to(FLOAT), tl.load(ys + k * Y_STEP).to(FLOAT)
            else:
                a = read(x, newest, j + k - radius, gain_x, offset_x, PADDING, FLOAT)
                b = read(y, newest, j + k - radius, gain_y, offset_y, PADDING, FLOAT)
            pairs = pairs + ((a + b - centre, a - b),)
        if SHORT and PADDING > 0:
            mean_s, mean_d, square_s, square_d = _slid_moments(pairs, slid, zeros_s, zeros_square)
            mean_s, square_s = (
                tl.where(there, mean_s, -unit),
                tl.where(there, square_s, unit * unit),
            )
            mean_d, square_d = tl.where(there, mean_d, 0.0), tl.where(there, square_d, 0.0)
        else:
            mean_s, mean_d, square_s, square_d = _paired_moments(pairs, taps)
        if L1 and not GRADIENT:
            d = pairs[radius][1]
            if SHORT:
                d = tl.load(xs + (here - first) * X_STEP).to(FLOAT)
                d -= tl.load(ys + (here - first) * Y_STEP).to(FLOAT)
            error = tl.where(_within(newest, top, bottom), error + tl.abs(d), error)
        means_s, mean_s = _push(means_s, mean_s, taps)
        means_d, mean_d = _push(means_d, mean_d, taps)
        squares_s, square_s = _push(squares_s, square_s, taps)
        squares_d, square_d = _push(squares_d, square_d, taps)

        i = newest - radius
        variance_d = square_d - mean_d * mean_d
        variance_d = tl.where(variance_d < 0, 0.0, variance_d)
        m = mean_s + unit
        over_b = _inverse((tl.maximum(square_s - mean_s * mean_s, 0.0) + variance_d) * 0.5 + c2)
        lost = variance_d * over_b
        shortfall, common = lost, over_b
        if LUMINANCE:
            over_a = _inverse((m * m + mean_d * mean_d) * 0.5 + c1)
            dimmed = mean_d * mean_d * over_a
            shortfall, common = dimmed + lost * (1 - dimmed), over_b * (1 - dimmed)
        if WEIGHTED:
            weight = read(weights, i - inset, j - inset, 1.0, 0.0, PADDING, FLOAT)
            shortfall *= weight
        mine = _within(i, tl.maximum(top, inset), tl.minimum(bottom, height - inset))
        if LOCAL:
            at = (i - inset) * (width - 2 * inset) + j - inset
            tl.store(out + at, 1 - shortfall, mask=mine & mapped)
        else:
            result = tl.where(mine, result + shortfall, result)

        if GRADIENT:
            by_s = -common * lost
            by_d = 2 * common + by_s
            by_mean = -mean_s * by_s - mean_d * by_d
            if LUMINANCE:
                by_mean += (1 - lost) * over_a * (mean_d * (2 - dimmed) - m * dimmed)
            if WEIGHTED:
                by_mean, by_s, by_d = by_mean * weight, by_s * weight, by_d * weight
            if PADDING == REFLECT:
                twice = _edge_factor(i, height, 2.0) * _edge_factor(j, width, 2.0)
                by_mean, by_s, by_d = by_mean * twice, by_s * twice, by_d * twice
            elif PADDING != SYMMETRIC:
                counted = mapped & _within(i, inset, height - inset)
                by_mean = tl.where(counted, by_mean, 0.0)
                by_s, by_d = tl.where(counted, by_s, 0.0), tl.where(counted, by_d, 0.0)
            by_means, by_mean = _push(by_means, by_mean, taps)
            by_squares_s, by_s = _push(by_squares_s, by_s, taps)
            by_squares_d, by_d = _push(by_squares_d, by_d, taps)
            done = i - radius
            if done >= top:
                tl.debug_barrier()
                tl.store(own_pair, tl.join(by_s, by_d))
                tl.store(trade + 2 * WIDE + lane, by_mean)
                if SHORT:
                    a = tl.load(x_at + (done * x_row + here * X_STEP)).to(FLOAT)
                    b = tl.load(y_at + (done * y_row + here * Y_STEP)).to(FLOAT)
                else:
                    a = read(x, done, j, gain_x, offset_x, ZEROS, FLOAT)
                    b = read(y, done, j, gain_y, offset_y, ZEROS, FLOAT)
                tl.debug_barrier()
                by_mean, by_s, by_d = empty[0], empty[0], empty[0]
                for k in tl.static_range(SIZE):
                    near_s, near_d = tl.split(tl.load(near_pairs + 2 * k))
                    by_s, by_d = by_s + taps[k] * near_s, by_d + taps[k] * near_d
                    by_mean += taps[k] * tl.load(trade + near + (2 * WIDE + k))
                found = (by_mean + (a + b - centre) * by_s + (a - b) * by_d) * slope
                if PADDING == REFLECT:
                    found *= _edge_factor(done, height, 0.5) * _edge_factor(j, width, 0.5)
                if L1:
                    error += tl.abs(a - b)
                    found = tl.where(a > b, found + l1_slope, found)
                    found = tl.where(a < b, found - l1_slope, found)
                tl.store(out + (done * width + j), found, mask=owned)
    if not LOCAL:
        result, partial = tl.where(mapped, result * share, 0.0), partial + tl.program_id(0)
        tl.store(partial, tl.sum(tl.where(owned, result + error * l1, 0.0)))
        if APART:
            tl.store(partial + tl.num_programs(0), tl.sum(tl.where(owned, result, 0.0)))
            tl.store(partial + 2 * tl.num_programs(0), tl.sum(tl.where(owned, error * l1, 0.0)))


@kernel
def _finish(
    partial, out, terms, results: tl.int32, images: tl.int32, count: tl.int32, base: Real,
    FLOAT: tl.constexpr,
):  # fmt: skip
    """``partial`` has a row of ``count`` sums for each image, and perhaps such rows for two terms.

    Each of the ``results`` is the mean of equally many images. Any further program gives a term.
    """
    row = tl.program_id(0)
    if row < results:
        each = images // results
        tl.store(out + row, (total(partial, row, count * each) / each + base).to(FLOAT))
    else:
        term, n = divided(row - results, images)
        tl.store(terms + 2 * n + term, total(partial, row - results + images, count).to(FLOAT))


def _steps(operands: Operands, settings: Any, local: bool) -> tuple[int, int]:
    """The distance between pixels in x and in y, if the short variant serves; else zeros."""
    x, y, affine = operands.x, operands.other, operands.affine
    steps, (_, _, height, width) = (x.stride(3), y.stride(3)), x.shape
    short = (
        min(steps) > 0
        and max(steps) <= _LONGEST_STEP
        and affine[:2] == affine[2:]
        and _MILD_GAINS[0] < affine[0] / PEAK < _MILD_GAINS[1]
        and width >= settings.window
        and height * max(x.stride(2), y.stride(2)) + width * _LONGEST_STEP < 2**31
        and not (
            local and settings.padding != "valid"
        )  # A NaN would spread through taps that are 0.
    )
    return steps if short else (0, 0)


def partial_sums(
    operands: Operands,
    settings: Any,
    share: float,
    l1: float = 0.0,
    local: Tensor | None = None,
    gradient: Tensor | None = None,
    upstream: float = 1.0,
    halves: tuple[Tensor, Tensor] | None = None,
    apart: bool = False,
) -> Tensor:
    """Each tile's sum, as (planes, tiles). ``halves`` get both images at half size, on [0, 1]."""
    x, _, weight, affine, dtype = operands
    n, channels, height, width = x.shape
    halo = 0 if gradient is None else settings.window // 2
    resident = 4 if halo else 5  # Programs on a processor, by the registers that each needs.
    strips = pieces(width, WIDE.value - 2 * halo)
    tall = band_height(
        n * channels * strips, height, resident, settings.window - 1 + 2 * halo, x.device
    )
    tiles = strips * pieces(height, tall)
    partial = operands.empty(((3 if apart else 1) * n * channels, tiles))
    trade = operands.empty((n * channels * tiles, 3, WIDE.value)) if halo else partial
    out = gradient if halo else partial if local is None else local
    weights = (
        (partial, 0, 0, 0, 0) if weight is None else source(weight.expand(n, channels, -1, -1))
    )

    x_step, y_step = _steps(operands, settings, local is not None)
    gain, offset, gain_y, offset_y = (number / PEAK for number in affine)
    unit = 1 / gain if x_step else 1.0
    centre = unit * (1 - 2 * offset) if x_step else 1.0
    # More registers would leave room for fewer programs. Other variants would spill under this.
    capped = x_step and dtype == torch.float32 and settings.window <= 11 and not torch.version.hip
    limit = {"maxnreg": 128 if halo else 96} if capped and weight is None else {}
    _sweep(
        n * channels * tiles, partial, *source(x), *source(operands.other), *weights,
        partial, out, trade, *(halves or (partial, partial)), channels, height, width, strips, tall,
        gain, offset, gain_y, offset_y, centre, unit, (settings.k1 * unit) ** 2,
        (settings.k2 * unit) ** 2, share, l1 / unit, upstream * share * gain * unit,
        upstream * l1 * gain,
        TAPS=ssim.taps(settings.window, settings.sigma), PADDING=PADDINGS.index(settings.padding),
        X_STEP=x_step, Y_STEP=y_step,
        LUMINANCE=settings.luminance, WEIGHTED=weight is not None,
        LOCAL=local is not None, GRADIENT=gradient is not None, L1=l1 != 0,
        APART=apart, HALVE=halves is not None, **limit,
    )  # fmt: skip
    return partial


def sweep(
    operands: Operands,
    settings: Any,
    share: float,
    l1: float = 0.0,
    base: float = 0.0,
    local: Tensor | None = None,
    sums: Tensor | None = None,
    gradient: Tensor | None = None,
    terms: Tensor | None = None,
) -> None:
    """The same as the CPU's, with one sum per image or their mean."""
    if sums is None:
        partial_sums(operands, settings, share, l1, local, gradient)
        return
    n, apart, results = len(operands.x), terms is not None, sums.numel()
    partial = partial_sums(operands, settings, share, l1, None, gradient, 1 / n, apart=apart)
    programs, rows = (results + 2 * n, 3 * n) if apart else (results, n)
    _finish(
        programs, sums, partial, sums, terms if apart else sums, results, n,
        partial.numel() // rows, base,
    )  # fmt: skip
