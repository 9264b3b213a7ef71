"""Each program counts a span of one image, and a second launch adds up the spans."""

from typing import Any

import torch
import triton.language as tl
from torch import Tensor

from torchiqa.kernels.runtime import memory
from torchiqa.kernels.runtime.cuda.indexing import clamp, divided
from torchiqa.kernels.runtime.cuda.launch import kernel, pieces, pixels

_SPAN, _BLOCK, _BINS = tl.constexpr(8192), tl.constexpr(512), tl.constexpr(256)


@kernel
def _count(values, counts, size: tl.int32, bins: tl.int32, FLOAT: tl.constexpr):
    image, piece = divided(tl.program_id(0), tl.cdiv(size, _SPAN))
    lane, found = tl.arange(0, _BINS), tl.zeros((_BINS,), tl.int32)
    for first in range(piece * _SPAN, tl.minimum((piece + 1) * _SPAN, size), _BLOCK):
        at = first + tl.arange(0, _BLOCK)
        value = tl.load(values + image.to(tl.int64) * size + at, mask=at < size, other=0)
        value = clamp(tl.where(value == value, value, 0.0), 0.0, (bins - 1).to(FLOAT))
        idle = tl.maximum(first + _BLOCK - size, 0)
        found += tl.histogram((value + 0.5).to(tl.int32), _BINS) - tl.where(lane == 0, idle, 0)
    tl.store(counts + tl.program_id(0).to(tl.int64) * _BINS + lane, found)


@kernel
def _finish(counts, out, spans: tl.int32, bins: tl.int32, FLOAT: tl.constexpr):
    image, lane = tl.program_id(0).to(tl.int64), tl.arange(0, _BINS)
    found = tl.zeros((_BINS,), tl.int32)
    for span in range(spans):
        found += tl.load(counts + (image * spans + span) * _BINS + lane)
    tl.store(out + image * bins + lane, found.to(FLOAT), mask=lane < bins)


def forward(operands: Any, settings: Any, out: Tensor) -> None:
    values = operands.x.reshape(len(out), 1, 1, -1).contiguous()
    spans = pieces(pixels(values), _SPAN.value)
    counts = memory.empty(out, (len(out), spans, _BINS.value), torch.int32)
    _count(len(out) * spans, out, values, counts, pixels(values), settings.bins)
    _finish(len(out), out, counts, out, spans, settings.bins)
