"""Walk a ``Program``'s machine code over the rows of its tensors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchiqa.kernels.jit.assembly import assemble
from torchiqa.kernels.jit.passes import PARTS, TOTALS, Sizes
from torchiqa.kernels.jit.plans import Plan
from torchiqa.kernels.jit.tape import Program
from torchiqa.kernels.runtime import pages
from torchiqa.kernels.runtime.cpu import vector as v
from torchiqa.kernels.runtime.cpu.launch import ZERO, kernel, launch
from torchiqa.kernels.runtime.cpu.rows import tile_at, tile_count
from torchiqa.kernels.runtime.cpu.vector import LANES, ahead

TALL, WIDE = 16, 2048


@kernel
def _walk(
    counter: int, scratch: int, zero: Any, tensors: Any, slots: Any, layout: Any, sums: Any
) -> None:
    """``tensors`` has rows of an address and four strides; ``slots``, of a tensor and a channel."""
    row_code, tiles, height, width, size = layout
    table, spare = v.pointer(scratch, np.int64(0)), scratch + 64 * len(slots)
    moves, first_sum = ahead(table, 2 * len(slots)), len(slots) - sums.shape[1]
    while True:
        tile = v.claim(counter)
        if tile >= tiles:
            break
        n, _, top, bottom, left, right = tile_at(tile, 1, height, width, TALL, WIDE)
        for k in range(len(slots)):
            t = slots[k, 0]
            at = n * tensors[t, 1] + slots[k, 1] * tensors[t, 2] + top * tensors[t, 3]
            table[2 * k] = tensors[t, 0] + size * (at + left * tensors[t, 4])
            table[2 * k + 1], moves[k] = size * tensors[t, 4], size * tensors[t, 3]
            if not tensors[t, 4]:
                own = v.pointer(spare + k * LANES * size, zero)
                v.store(
                    own, 0, v.splat(v.pointer(table[2 * k], zero)[0] if k < first_sum else 0, own)
                )
                table[2 * k] = spare + k * LANES * size
        for _ in range(top, bottom):
            v.call(row_code, scratch, right - left)
            for k in range(len(slots)):
                table[2 * k] += moves[k]
        for k in range(first_sum, len(slots)):
            sums[tile, k - first_sum] = v.total(v.load(v.pointer(table[2 * k], zero), 0))


def _described(tensor: Tensor) -> tuple[int, ...]:
    """Its address and strides, with 0 along an axis that broadcasts."""
    (n, _, height, width), (image, channel, row, step) = tensor.shape, tensor.stride()
    return tensor.data_ptr(), image * (n > 1), channel, row * (height > 1), step * (width > 1)


class _Compiled:
    def __init__(self, program: Program, dtype: torch.dtype, mode: int) -> None:
        self.summed, self.results = mode == PARTS, len(program.results)
        self.code, self._engine = assemble(
            program, dtype == torch.float64, self.summed, mode != TOTALS
        )
        inputs = [step[1:] for step in program.steps if step[0] == "input"]
        self.reads = {t for t, _ in inputs}
        self.slots = np.array([*inputs, *((-1, k) for k in range(self.results))])
        self.cost = (len(program.steps) + 8 * len(self.slots)) / 48

    def __call__(self, inputs: Sequence[Tensor], sizes: Sizes) -> Tensor:
        (n, _, (height, width)), like, held, tensors = sizes, inputs[0], [], []
        for t, tensor in enumerate(inputs):
            described = _described(tensor)
            if t in self.reads and (described[4] > 1 or (described[3] and not described[4])):
                held.append(tensor.expand(-1, -1, -1, max(width, 2)).contiguous())
                described = (*_described(held[-1])[:4], 1)
            tensors.append(described)
        tiles = tile_count(n, height, width, TALL, WIDE)
        sums = np.empty((tiles, self.results * self.summed))
        if self.summed:
            tensors.append((0,) * 5)
        else:
            out = pages.advised(like.new_empty(n, self.results, height, width))
            tensors.append((out.data_ptr(), *out.stride()[:3], 1))
        layout, cost = (
            (self.code, tiles, height, width, like.itemsize),
            self.cost * n * height * width,
        )
        launch(_walk, int(cost), ZERO[like.dtype], np.array(tensors), self.slots, layout, sums)
        if self.summed:
            return torch.from_numpy(sums.reshape(n, -1, self.results, 1, 1).sum(1)).to(like.dtype)
        return out


def compiled(plan: Plan, dtype: torch.dtype, mode: int) -> _Compiled | None:
    """A CPU's filter is a stage of its own. Its sums have one part, so they are totals already."""
    return None if plan.windows else _Compiled(plan.after, dtype, mode)
