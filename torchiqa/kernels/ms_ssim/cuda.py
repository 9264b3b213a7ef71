"""MS-SSIM: a sweep for each scale, which also writes the next, and one launch for the product.

The backward pass is one launch, which weighs each scale's kept gradient and adds them up.
"""

import math
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchiqa.core import safe
from torchiqa.core.inputs.pair import PEAK
from torchiqa.kernels.ms_ssim import MOST_SCALES, at_scale
from torchiqa.kernels.runtime.cuda import quads
from torchiqa.kernels.runtime.cuda.indexing import place, total
from torchiqa.kernels.runtime.cuda.launch import Real, kernel, pieces
from torchiqa.kernels.runtime.cuda.quads import LANES
from torchiqa.kernels.runtime.kernel import Operands
from torchiqa.kernels.ssim import cuda as ssim
from torchiqa.kernels.ssim import map_size

_UNIT_RANGE = (PEAK, 0.0, PEAK, 0.0)
_KNEE = tl.constexpr(safe.KNEE)


@kernel
def _product(
    sums_0, sums_1, sums_2, sums_3, sums_4,
    count_0: tl.int32, count_1: tl.int32, count_2: tl.int32, count_3: tl.int32, count_4: tl.int32,
    out, slopes, channels: tl.int32, tiny: Real,
    EXPONENTS: tl.constexpr, LOSS: tl.constexpr, KEEP: tl.constexpr, FLOAT: tl.constexpr,
):  # fmt: skip
    """``transforms.scales`` defines both forms. ``slopes`` are by each scale's mean shortfall."""
    sums = (sums_0, sums_1, sums_2, sums_3, sums_4)
    counts = (count_0, count_1, count_2, count_3, count_4)
    SCALES: tl.constexpr = len(EXPONENTS)
    n, scale = tl.program_id(0), tl.arange(0, 8)
    result = tl.zeros((), tl.float64)
    for plane in range(n * channels, (n + 1) * channels):
        term, power = tl.full((8,), 1, tl.float64), tl.zeros((8,), tl.float64)
        for k in tl.static_range(SCALES):
            term = tl.where(scale == k, 1 - total(sums[k], plane, counts[k]), term)
            power = tl.where(scale == k, tl.full((), EXPONENTS[k], tl.float64), power)
        if LOSS:
            knee = tl.full((), _KNEE, tl.float64)
            below = tl.where(term < knee, 2 * knee - term, term)
            logarithm = tl.log(tl.where(term < knee, knee * knee / below, term))
            product = tl.exp(tl.sum(power * logarithm))
            result += 1 - product
            slope = product * power / below
        else:
            dead = term <= tiny
            term = tl.where(dead, 1.0, term)
            product = tl.exp(tl.sum(power * tl.log(term))) * (1 - tl.max(dead.to(tl.int32)))
            result += product
            slope = -product * power / term
        if KEEP:
            at = slopes + tl.cast(plane, tl.int64) * SCALES + scale
            tl.store(at, (slope / channels).to(FLOAT), mask=scale < SCALES)
    tl.store(out + n, (result / channels).to(FLOAT))


@triton.jit
def _side(length, SCALE: tl.constexpr):
    return (length + (1 << SCALE) - 1) >> SCALE


@triton.jit
def _share(index, length):
    """A sample's weight when its axis is halved. One with no partner is mirrored."""
    return tl.where(index == (length & -2), 1.0, 0.5)


@triton.jit
def _at(kept, plane, i, j, height, width, SCALE: tl.constexpr):
    tall, wide = _side(height, SCALE), _side(width, SCALE)
    place = tl.minimum(i, tall - 1) * wide + tl.minimum(j, wide - 1)
    return tl.load(kept[SCALE] + plane * (tall * wide) + place)


@kernel
def _gather(
    out, kept_1, kept_2, kept_3, kept_4, slopes, upstream, upstream_step: tl.int64,
    channels: tl.int32, height: tl.int32, width: tl.int32, gain: Real,
    SCALES: tl.constexpr, FLOAT: tl.constexpr,
):  # fmt: skip
    """A thread owns 4×4 pixels, which share one sample of the third scale and those beyond."""
    kept = (out, kept_1, kept_2, kept_3, kept_4)
    n, c, i, j, live, _ = place(channels, _side(height, 2), _side(width, 2), LANES)
    plane, factor = n * channels + c, tl.load(upstream + n * upstream_step)
    slopes += plane * SCALES
    coarse = tl.zeros((LANES,), FLOAT)
    for s in tl.static_range(SCALES - 1, 1, -1):
        row, column = i >> s - 2, j >> s - 2
        coarse *= _share(row, _side(height, s)) * _share(column, _side(width, s))
        coarse += tl.load(slopes + s) * _at(kept, plane, row, column, height, width, s)
    halves = ()
    for k in tl.static_range(4):
        row, column = 2 * i + k // 2, 2 * j + k % 2
        half = coarse * (_share(row, _side(height, 1)) * _share(column, _side(width, 1)))
        if SCALES > 1:
            half += tl.load(slopes + 1) * _at(kept, plane, row, column, height, width, 1)
        halves = halves + (half * (gain * factor),)
    own, start = tl.load(slopes) * factor, plane * (height * width)

    if ((width | height) & 3 == 0) & quads.is_aligned(out):
        first, rows = i * width + j, ()
        for down in tl.static_range(4):
            rows = rows + (quads.load(out, start, first + down * (width >> 2), live),)
        for down in tl.static_range(4):
            values = ()
            for k in tl.static_range(4):
                values = values + (rows[down][k] * own + 0.25 * halves[down // 2 * 2 + k // 2],)
            quads.store(out, start, first + down * (width >> 2), values, live)
    else:
        for m in range(16):
            p, q = 4 * i + (m >> 2), 4 * j + (m & 3)
            left, right = (
                tl.where(m < 8, halves[0], halves[2]),
                tl.where(m < 8, halves[1], halves[3]),
            )
            spread = tl.where(m & 2 == 0, left, right) * (_share(p, height) * _share(q, width))
            at, there = out + start + (p * width + q), (p < height) & (q < width)
            tl.store(at, tl.load(at, mask=there) * own + spread, mask=there)


def forward(operands: Operands, settings: Any, out: Tensor, *kept: Tensor) -> None:
    """``kept`` is empty, or gets each scale's gradient and then their slopes."""
    sums, count = [], len(settings.weights)
    for scale in range(count):
        n, channels, height, width = operands.x.shape
        last, half = (
            scale == count - 1,
            (n, channels, (height + 1) // 2, (width + 1) // 2),
        )
        halves = None if last else (operands.empty(half), operands.empty(half))
        here, gradient = at_scale(settings, last), kept[scale] if kept else None
        share = 1 / math.prod(map_size(operands.x, settings))
        sums.append(ssim.partial_sums(operands, here, share, gradient=gradient, halves=halves))
        if halves:
            operands = Operands(*halves, None, _UNIT_RANGE, operands.dtype)
    sums += sums[:1] * (MOST_SCALES - len(sums))
    _product(
        n, out, *sums, *(partial.shape[1] for partial in sums), out, kept[-1] if kept else out,
        channels, torch.finfo(out.dtype).tiny,
        EXPONENTS=settings.weights, LOSS=settings.loss, KEEP=bool(kept),
    )  # fmt: skip


def backward(operands: Operands, upstream: Tensor, kept: tuple[Tensor, ...]) -> Tensor:
    *gradients, slopes = kept
    n, channels, height, width = operands.x.shape
    blocks = pieces(pieces(height, 4) * pieces(width, 4), LANES.value)
    _gather(
        n * channels * blocks, slopes, *gradients, *[slopes] * (MOST_SCALES - len(gradients)),
        slopes, upstream, upstream.stride(0), channels, height, width, operands.affine[0] / PEAK,
        SCALES=len(gradients),
    )  # fmt: skip
    return gradients[0]
