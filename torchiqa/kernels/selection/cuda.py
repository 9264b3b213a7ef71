"""Order statistics by a radix select, with many programs on each row.

A float's bits become a key of the same order, and each launch settles one byte of the wanted key.
It counts that byte's values among the keys that share the settled ones. Lower keys join the first
bin and higher keys the last, so the wanted rank never changes. The counts are whole numbers, so
their atomic sums repeat exactly.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchiqa.kernels.runtime import memory
from torchiqa.kernels.runtime.cuda.indexing import divided
from torchiqa.kernels.runtime.cuda.launch import kernel, pieces, pixels

_SPAN, _BLOCK = tl.constexpr(4096), tl.constexpr(512)


@triton.jit
def _turned(bits):
    """Between a float's bits and a signed number of the same order, in either direction."""
    return tl.where(bits < 0, bits ^ ((1 << bits.dtype.primitive_bitwidth - 1) - 1), bits)


@triton.jit
def _settled(counts, row, passes, rank, FLOAT: tl.constexpr):
    """The lowest value that the wanted key's first ``passes + 1`` bytes can have."""
    KEY: tl.constexpr = tl.int64 if FLOAT == tl.float64 else tl.int32
    counts += row.to(tl.int64) * (KEY.primitive_bitwidth // 8 * 256)
    lowest = tl.full((), -128, KEY)
    for done in range(passes):
        below = tl.cumsum(tl.load(counts + done * 256 + tl.arange(0, 256))) < rank
        lowest += tl.sum(below.to(tl.int32))
        lowest <<= tl.where(done + 1 < KEY.primitive_bitwidth // 8, 8, 0)
    return lowest, counts + passes * 256


@kernel
def _clear(counts, FLOAT: tl.constexpr):
    tl.store(counts + tl.program_id(0).to(tl.int64) * 256 + tl.arange(0, 256), 0)


@kernel
def _count(
    values, counts, size: tl.int32, ranks: tl.int32, rank: tl.int32, passes: tl.int32,
    FLOAT: tl.constexpr,
):  # fmt: skip
    row, piece = divided(tl.program_id(0), tl.cdiv(size, _SPAN))
    image, further = divided(row, ranks)
    lowest, table = _settled(counts, row, passes, rank + further, FLOAT)
    BITS: tl.constexpr = FLOAT.primitive_bitwidth
    found = tl.zeros((256,), tl.int32)
    for first in range(piece * _SPAN, tl.minimum((piece + 1) * _SPAN, size), _BLOCK):
        at = first + tl.arange(0, _BLOCK)
        value = tl.load(values + image.to(tl.int64) * size + at, mask=at < size)
        key = _turned(value.to(lowest.dtype, bitcast=True))
        key = tl.where((at < size) & (value == value), key, (1 << BITS - 1) - 1)  # NaN comes last.
        key = tl.minimum(tl.maximum(key >> BITS - 8 - 8 * passes, lowest), lowest + 255)
        found += tl.histogram((key - lowest).to(tl.int32), 256)
    tl.atomic_add(table + tl.arange(0, 256), found, mask=found > 0, sem="relaxed")


@kernel
def _finish(counts, out, ranks: tl.int32, rank: tl.int32, FLOAT: tl.constexpr):
    row = tl.program_id(0)
    key = _settled(counts, row, FLOAT.primitive_bitwidth // 8, rank + row % ranks, FLOAT)[0]
    tl.store(out + row, _turned(key).to(FLOAT, bitcast=True))


def forward(operands: Any, settings: Any, out: Tensor) -> None:
    values, rank = operands.x.reshape(len(out), 1, 1, -1).contiguous(), settings.first
    size, ranks, passes = pixels(values), out.shape[1], out.element_size()
    counts = memory.empty(out, (out.numel(), passes, 256), torch.int32)
    _clear(out.numel() * passes, out, counts)
    for done in range(passes):
        _count(
            out.numel() * pieces(size, _SPAN.value), out, values, counts, size, ranks, rank, done
        )
    _finish(out.numel(), out, counts, out, ranks, rank)
