"""Run a ``Plan`` on tensors: in one kernel where the device has one, or else in stages."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchiqa.core import filters
from torchiqa.core.fusion import EACH
from torchiqa.kernels import filter as filtering
from torchiqa.kernels.jit import plans
from torchiqa.kernels.jit.plans import Plan
from torchiqa.kernels.runtime import memory, queue


class Sizes(NamedTuple):
    """The batch, the planes that the windows read, and the results."""

    n: int
    planes: tuple[int, int]
    out: tuple[int, int]


class Pass:
    def __init__(self, code: Any, plan: Plan, dtype: torch.dtype, mode: int) -> None:
        self.code, self.plan, self.dtype, self.mode = code, plan, dtype, mode
        self.reads = plans.tensors_of(plan.before), plans.tensors_of(plan.after)
        self.whole = code.compiled(plan, dtype, mode)

    @functools.cached_property
    def _stages(self) -> tuple[Any, Any, int]:
        before, after = self.plan.before, self.plan.after
        plain = all(before.steps[result][0] == "input" for result in before.results)
        first = None if plain else self.code.compiled(Plan(before), self.dtype, EACH)
        # The last stage takes the windows' results after the inputs that it reads.
        count = 1 + max(self.reads[1], default=0)
        steps = tuple(
            ("input", count - 1 - step[1], step[2]) if step[0] == "input" and step[1] < 0 else step
            for step in after.steps
        )
        last = self.code.compiled(Plan(after._replace(steps=steps)), self.dtype, self.mode)
        return first, last, count

    def __call__(self, inputs: Sequence[Tensor], sizes: Sizes, filtered: list[Tensor]) -> Tensor:
        """In stages, ``filtered`` gets the windows' results, unless it holds them already."""
        if self.whole is not None:
            return self.whole(inputs, sizes)
        first, last, count = self._stages
        if not filtered:
            planes = first and first(inputs, sizes._replace(out=sizes.planes))
            filtered += [self._filtered(w, inputs, planes, sizes) for w in self.plan.windows]
        return last([*inputs[:count], *filtered], sizes)

    def _filtered(
        self, window: plans.Window, inputs: Sequence[Tensor], planes: Tensor | None, sizes: Sizes
    ) -> Tensor:
        first, count, stencil, top, left = window
        if planes is not None:
            x = planes[:, first : first + count]
        else:
            before = self.plan.before
            found = [before.steps[result][1:] for result in before.results[first : first + count]]
            t, c = found[0]
            if found == [(t, c + k) for k in range(count)]:
                x = inputs[t][:, c : c + count]
            else:
                queue.flush()
                x = torch.cat(
                    torch.broadcast_tensors(*(inputs[t][:, c, None] for t, c in found)), 1
                )
            x = x.expand(-1, -1, *sizes.planes)
        out = memory.empty(x, (len(x), count, *sizes.out))
        filtering.code_for(x).correlate(
            x, stencil, filters.PADDINGS.index(self.plan.padding), 1, top, left, out
        )
        return out
