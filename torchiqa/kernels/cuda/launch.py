"""Launching, and reading padded pixels."""

import contextlib
from collections.abc import Callable
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

FLOATS = {torch.float32: tl.float32, torch.float64: tl.float64}
BLOCK = 256

ZEROS = tl.constexpr(1)
SYMMETRIC = tl.constexpr(2)
REPLICATE = tl.constexpr(4)


def kernel(function: Callable) -> Any:
    """An entry point that is not specialised on the values of its integers."""
    free = [name for name, kind in function.__annotations__.items() if kind is tl.int64]
    return triton.jit(function, do_not_specialize=free)


def launch(function: Any, programs: int, like: Tensor, *arguments: Any, **constants: Any) -> None:
    with torch.cuda.device(like.device) if like.is_cuda else contextlib.nullcontext():
        function[(programs,)](*arguments, **constants)


def source(tensor: Tensor) -> tuple:
    """A tensor and its four strides, as five arguments."""
    return tensor, *tensor.stride()


@triton.jit
def inside(index, length, PADDING: tl.constexpr):
    """The sample that a position shows, and whether it shows one and not a zero."""
    if PADDING <= ZEROS:
        return index, (index >= 0) & (index < length)
    elif PADDING == REPLICATE:
        return tl.minimum(tl.maximum(index, 0), length - 1), index == index
    else:
        repeat: tl.constexpr = 1 if PADDING == SYMMETRIC else 0
        period = tl.maximum(2 * (length - 1 + repeat), 1)
        folded = tl.where(index < 0, -index - repeat, index) % period
        return tl.where(folded < length, folded, period - folded - repeat), index == index


@triton.jit
def read(plane, i, j, live, gain, offset, PADDING: tl.constexpr, FLOAT: tl.constexpr):
    """Levels at rows ``i`` and columns ``j`` of (pointer, row step, step, height, width)."""
    pointer, row_step, step, height, width = plane
    row, row_there = inside(i, height, PADDING)
    column, column_there = inside(j, width, PADDING)
    there = live & row_there & column_there
    value = tl.load(pointer + row * row_step + column * step, mask=there, other=0)
    return tl.where(there, value.to(FLOAT) * gain + offset, 0.0)


@triton.jit
def place(channels, height, width, BLOCK: tl.constexpr):
    """This program's image, channel, rows, columns, live lanes and flat offsets."""
    blocks = tl.cdiv(height * width, BLOCK)
    plane = tl.program_id(0) // blocks
    at = (tl.program_id(0) % blocks * BLOCK).to(tl.int32) + tl.arange(0, BLOCK)
    columns = width.to(tl.int32)
    flat = plane * height * width + at
    return (
        plane // channels,
        plane % channels,
        at // columns,
        at % columns,
        at < height * width,
        flat,
    )


def programs(out: Tensor) -> int:
    """How many programs ``place`` needs to cover a tensor."""
    n, channels, height, width = out.shape
    return n * channels * triton.cdiv(height * width, BLOCK)
