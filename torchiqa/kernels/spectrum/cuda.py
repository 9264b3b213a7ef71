"""Jacobi's rotations, with a program for each matrix and a thread for each entry.

A round pairs all the axes, as a tournament pairs its players, and turns each pair so that its
entry off the diagonal vanishes. It reads one copy of the matrix and of the vectors, and writes the
other. A fixed number of sweeps needs no decision from the host.
"""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from torchiqa.kernels.runtime.cuda.launch import Real, kernel, source
from torchiqa.kernels.runtime.kernel import Operands
from torchiqa.kernels.spectrum import LARGEST
from torchiqa.transforms.mixture import LEAST_RIDGE

SIDE, LANES = tl.constexpr(LARGEST), tl.constexpr(128)
SWEEPS = 10
"""Convergence is quadratic. The tests' hardest matrices reach rounding error before the last."""


@triton.jit
def _turn(matrix, axis, turn, FLOAT: tl.constexpr):
    """This axis's partner in a round, and the shares of itself and of that partner."""
    last: tl.constexpr = SIDE - 1
    other = (2 * turn - axis + last) % last
    other = tl.where(axis == last, turn, tl.where(other == axis, last, other))
    p, q = tl.minimum(axis, other), tl.maximum(axis, other)
    gap = tl.load(matrix + q * (SIDE + 1)) - tl.load(matrix + p * (SIDE + 1))
    twice = 2 * tl.load(matrix + p * SIDE + q)
    reach = tl.abs(gap) + tl.sqrt(gap * gap + twice * twice)
    tangent = tl.where(reach > 0, tl.where(gap < 0, -twice, twice) / reach, 0.0)
    cosine = 1 / tl.sqrt(1 + tangent * tangent)
    return other, cosine, tl.where(axis == p, -tangent, tangent) * cosine


@kernel
def _jacobi(
    x_at, x_image: tl.int64, x_channel: tl.int64, x_row: tl.int64, x_step: tl.int64,
    work, out, kept, size: tl.int32, rounds: tl.int32, ridge: Real, least: Real,
    KEEP: tl.constexpr, FLOAT: tl.constexpr,
):  # fmt: skip
    n, lane = tl.program_id(0).to(tl.int64), tl.arange(0, LANES)
    live = lane < SIDE * SIDE
    i, j = tl.where(live, lane // SIDE, 0), lane % SIDE
    real = live & (i < size) & (j < size)
    x_at, work = x_at + n * x_image, work + n * (4 * LANES)
    entry = tl.load(x_at + i * x_row + j * x_step, mask=real, other=0)
    entry = (entry + tl.load(x_at + j * x_row + i * x_step, mask=real, other=0)) * 0.5
    entry = tl.where(tl.abs(entry) < float("inf"), entry, 0.0)
    shift = ridge * tl.sum(tl.where(i == j, entry, 0.0)) + least
    tl.store(work + lane, entry)
    tl.store(work + LANES + lane, tl.where(i == j, 1.0, 0.0).to(FLOAT))
    for step in range(rounds):
        old, new = work + step % 2 * (2 * LANES), work + (step + 1) % 2 * (2 * LANES)
        tl.debug_barrier()
        k, own_i, with_k = _turn(old, i, step % (SIDE - 1), FLOAT)
        m, own_j, with_m = _turn(old, j, step % (SIDE - 1), FLOAT)
        here = tl.load(old + i * SIDE + j) * own_j + tl.load(old + i * SIDE + m) * with_m
        there = tl.load(old + k * SIDE + j) * own_j + tl.load(old + k * SIDE + m) * with_m
        tl.store(new + lane, tl.where(j == k, 0.0, here * own_i + there * with_k))
        row = old + LANES + i * SIDE
        tl.store(new + LANES + lane, tl.load(row + j) * own_j + tl.load(row + m) * with_m)
    tl.debug_barrier()

    work += rounds % 2 * (2 * LANES)
    value, rank = tl.load(work + j * (SIDE + 1)), tl.zeros((LANES,), tl.int32)
    inverse = tl.zeros((LANES,), FLOAT)
    for axis in range(size):
        other = tl.load(work + axis * (SIDE + 1))
        rank += ((other < value) | ((other == value) & (axis < j))).to(tl.int32)
        shares = tl.load(work + LANES + i * SIDE + axis) * tl.load(work + LANES + j * SIDE + axis)
        inverse += shares / (other + shift)
    out += n * (size + 1) * size
    tl.store(out + i * size + j, inverse, mask=real)
    tl.store(out + size * size + rank, tl.maximum(value, 0.0), mask=real & (i == 0))
    if KEEP:
        tl.store(kept + (n * size + i) * size + rank, tl.load(work + LANES + lane), mask=real)


def forward(operands: Operands, settings: Any, out: Tensor, *kept: Tensor) -> None:
    x = operands.x
    work = operands.empty((len(x), 4, LANES.value))
    _jacobi(
        len(x), out, *source(x), work, out, kept[0] if kept else out, x.shape[-1],
        SWEEPS * (LARGEST - 1), settings.ridge, LEAST_RIDGE, KEEP=bool(kept),
    )  # fmt: skip
