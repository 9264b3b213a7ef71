"""A ``Plan`` as machine code, and the tables by which ``walk`` runs it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchiqa.core.filters import PADDINGS
from torchiqa.core.fusion import PARTS, TOTALS
from torchiqa.kernels.filter.cpu import terms
from torchiqa.kernels.jit import plans, walk
from torchiqa.kernels.jit.assembly import assemble
from torchiqa.kernels.jit.passes import Sizes
from torchiqa.kernels.jit.plans import Plan
from torchiqa.kernels.jit.tape import Program
from torchiqa.kernels.runtime import memory
from torchiqa.kernels.runtime.cpu.launch import SCRATCH_BYTES, ZERO, launch
from torchiqa.kernels.runtime.cpu.rows import tile_count

_CACHED_BYTES = 2**18
"""A tile with windows is as wide as keeps its ring within this."""


def _described(tensor: Tensor) -> tuple[int, ...]:
    """Its address and strides, with 0 along an axis that broadcasts."""
    (n, _, height, width), (image, channel, row, step) = tensor.shape, tensor.stride()
    return tensor.data_ptr(), image * (n > 1), channel, row * (height > 1), step * (width > 1)


def _slots(program: Program) -> list[tuple[int, int]]:
    """The results are in tensor 0, and so each input's index is one higher."""
    inputs = [(s[1] + (s[1] >= 0), s[2]) for s in program.steps if s[0] == "input"]
    return [*inputs, *((0, k) for k in range(len(program.results)))]


class _Compiled:
    def __init__(self, plan: Plan, dtype: torch.dtype, mode: int) -> None:
        program, wide = plan.after, dtype == torch.float64
        self.summed, self.results = mode == PARTS, len(program.results)
        self.code, self._engine = assemble(program, wide, self.summed, mode != TOTALS)
        self.early = set(plans.tensors_of(plan.before))
        self.reads = self.early | set(plans.tensors_of(program))
        self.slots = np.array(_slots(program))
        self.cost = (len(program.steps) + 8 * len(self.slots)) / 48
        self.tile = walk.TALL, walk.WIDE

    def __call__(self, inputs: Sequence[Tensor], sizes: Sizes) -> Tensor:
        (n, planes, (height, width)), like, held = sizes, inputs[0], []
        tensors: list[tuple] = [(0,) * 5]
        for t, tensor in enumerate(inputs):
            described = _described(tensor)
            if t in self.reads and (described[4] > 1 or (described[3] and not described[4])):
                across = max(planes[1] if t in self.early else width, 2)
                held.append(tensor.expand(-1, -1, -1, across).contiguous())
                described = (*_described(held[-1])[:4], 1)
            tensors.append(described)
        tiles = tile_count(n, height, width, *self.tile)
        sums = np.empty((tiles, self.results * self.summed))
        if not self.summed:
            out = memory.advised(like.new_empty(n, self.results, height, width))
            tensors[0] = (out.data_ptr(), *out.stride()[:3], 1)
        function, *tables = self._walk(tiles, sizes, like.itemsize)
        cost = int(self.cost * n * height * width)
        launch(function, cost, ZERO[like.dtype], np.array(tensors), *tables, sums)
        if self.summed:
            return torch.from_numpy(sums.reshape(n, -1, self.results, 1, 1).sum(1)).to(like.dtype)
        return out

    def _walk(self, tiles: int, sizes: Sizes, size: int) -> tuple:
        return walk.pixels, self.slots, (self.code, tiles, *sizes.out, size)


class _Windowed(_Compiled):
    def __init__(self, plan: Plan, dtype: torch.dtype, mode: int, wide: int) -> None:
        super().__init__(plan, dtype, mode)
        self.first_code, self._first = assemble(plan.before, dtype == torch.float64, False, True)
        self.tile, reach = (walk.WINDOWED_TALL, wide), _reach(plan)
        jobs: list[tuple] = []
        listed: list[tuple] = []
        for slot in np.flatnonzero(self.slots[:, 0] < 0):
            window = plan.windows[-1 - self.slots[slot, 0]]
            rows, columns, first, second, _, across = terms(window.stencil, ZERO[dtype].dtype)
            ends = np.cumsum([len(listed), len(first), len(second)])
            jobs.append((window.first + self.slots[slot, 1], reach[2] - window.left, across, *ends))
            listed += [*zip(rows + reach[0] - window.top, columns, first, strict=True)]
            listed += [(0, 0, tap) for tap in second]
            self.slots[slot, 0] = -len(jobs)
        table = np.array(listed, float).reshape(-1, 3).T
        kinds: Any = np.int64, np.int64, ZERO[dtype].dtype
        self.filters = np.array(jobs, np.int64).reshape(-1, 6), *map(np.array, table, kinds)
        self.both = np.array(_slots(plan.before)), self.slots
        padding, planes = PADDINGS.index(plan.padding), len(plan.before.results)
        self.fixed = padding, planes, reach, wide, walk.pitch_for(wide, reach[2])
        self.cost += len(listed) / 16

    def _walk(self, tiles: int, sizes: Sizes, size: int) -> tuple:
        layout = (self.first_code, self.code), tiles, sizes.out, sizes.planes, size, *self.fixed
        return walk.windows, self.both, self.filters, layout


def _reach(plan: Plan) -> tuple[int, int, int]:
    """Up, down, and to either side. A mirrored border then lies within its own tile."""
    (up, down), (left, right) = plans.reach(plan.windows)
    return -up, down, max(-left, right)


def _scratch(plan: Plan, wide: int, size: int) -> int:
    (up, down, margin), slots = _reach(plan), _slots(plan.before) + _slots(plan.after)
    rows = 2 + sum(t < 0 for t, _ in slots) + len(plan.before.results) * (up + down + 1)
    tables = walk.SLOT_BYTES * len(slots) + 16 * walk.MOST_TERMS
    return tables + rows * walk.pitch_for(wide, margin) * size


def compiled(plan: Plan, dtype: torch.dtype, mode: int) -> Any:
    """``None`` if the windows need too much room. Sums have one part, so they are totals."""
    if not plan.windows:
        return _Compiled(plan, dtype, mode)
    wide = next((w for w in (512, 256) if _scratch(plan, w, dtype.itemsize) <= _CACHED_BYTES), 128)
    fits = _scratch(plan, wide, dtype.itemsize) <= SCRATCH_BYTES
    return _Windowed(plan, dtype, mode, wide) if fits else None
