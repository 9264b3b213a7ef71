"""Run a kernel's work as one step of autograd.

A ``Plan`` is made for one kind of call: inputs with the same shapes, strides, dtypes and devices,
of which the same ones need a gradient. ``PLANS`` keeps it, so that the first call and all later
ones run the same plan.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchiqa.core import torch_internals
from torchiqa.core.torch_internals import TRACED
from torchiqa.kernels.runtime import loading, schedule
from torchiqa.kernels.runtime.schedule import Schedule, Tensors

PLANS: dict[Hashable, "Plan"] = {}
_MOST_PLANS = 2048
_ALIGNMENT = 32
"""In bytes. Kernels move several samples at once from addresses that are multiples of this."""


def kind_of(tensor: Tensor | None) -> tuple | None:
    """All that a plan may assume of a tensor."""
    if tensor is None:
        return None
    offset = tensor.data_ptr() % _ALIGNMENT
    return tensor.shape, tensor.stride(), tensor.dtype, tensor.device, tensor.requires_grad, offset


def keep(key: Hashable, plan: "Plan") -> "Plan":
    if len(PLANS) >= _MOST_PLANS:
        PLANS.clear()
    PLANS[key] = plan
    return plan


class Plan:
    """A subclass writes ``forward``, ``backward`` and ``portable``."""

    results = 1
    fixed_results: Sequence[int] = ()
    """Which of the results have no gradient."""
    merges = True
    """Whether its launches can wait in the ``queue``, and leave as one with others."""

    def __init__(self, inputs: Tensors, device: torch.device) -> None:
        tracking = torch.is_grad_enabled()
        self.wanted = tuple(tracking and t is not None and t.requires_grad for t in inputs)
        """For each input, whether it needs a gradient."""
        self.has_gradient = any(self.wanted)
        self.on_gpu = loading.family(device) == "cuda"
        self._schedules: dict[Hashable, Schedule | None] = {}

    def forward(self, inputs: Tensors) -> list:
        """The results, and then any tensors that are kept for the gradient."""
        raise NotImplementedError

    def backward(self, inputs: Tensors, upstreams: Tensors, kept: Sequence[Any]) -> list:
        """Each input's gradient, or ``None``. It may use up ``kept``, and must cope without it."""
        raise NotImplementedError

    def portable(self, inputs: Tensors) -> Tensor:
        """The first result, by the formula and with no kernel in any of its parts."""
        raise NotImplementedError

    def portable_gradients(self, inputs: Tensors, upstreams: Tensors) -> list:
        return portable_gradients(self.portable, inputs, upstreams[0], self.wanted)

    def needed(self, inputs: Tensors) -> Tensors:
        """The inputs, with ``None`` for those that ``backward`` does not read."""
        return inputs

    def declined(self, reason: str) -> None:
        """The kernel could not run after all, and the formula will."""

    def run(self, inputs: Tensors) -> Any:
        """The result, or a tuple of them; or ``None`` if the formula must run."""
        try:
            if self.has_gradient:
                return _Fused.apply(self, *inputs)
            found = self.scheduled(None, self.forward, inputs)
        except loading.Unavailable as error:
            return self.declined(str(error))
        return found[0] if self.results == 1 else tuple(found[: self.results])

    def scheduled(self, key: Hashable, work: Callable[[Tensors], list], tensors: Tensors) -> list:
        """``work(tensors)``. On a GPU, what it did for this ``key`` before is repeated."""
        if (known := self._schedules.get(key)) is not None:
            return known(tensors)
        if not self.on_gpu or key in self._schedules:
            return work(tensors)
        found, self._schedules[key] = schedule.recorded(work, tensors)
        return found

    def backward_of_all(self, tensors: Tensors) -> list:
        """``backward``, with its three kinds of tensors in one list."""
        first, last = len(self.wanted), len(self.wanted) + self.results
        return self.backward(tensors[:first], tensors[first:last], tensors[last:])


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, plan: Plan, *inputs: Tensor | None) -> Any:
        found, count = plan.scheduled(None, plan.forward, inputs), plan.results
        ctx.plan, ctx.kept = plan, found[count:]
        ctx.save_for_backward(*plan.needed(inputs))
        if count == 1:
            return found[0]
        ctx.mark_non_differentiable(*[found[k] for k in plan.fixed_results])
        ctx.set_materialize_grads(False)
        return tuple(found[:count])

    @staticmethod
    def backward(ctx: Any, *upstreams: Tensor | None) -> tuple:
        plan, inputs = ctx.plan, ctx.saved_tensors
        # What was kept is used up here. A second backward pass computes it again.
        kept, ctx.kept = ctx.kept, []
        if not torch.is_grad_enabled() and torch_internals.mode(*upstreams) <= TRACED:
            # The inputs count too: a hook that offloads them may give them back in another layout.
            given = inputs + upstreams
            key: list[Any] = [len(kept)]
            for t in given:
                key.append(t if t is None else (t.stride(), t.data_ptr() % _ALIGNMENT))
            try:
                return None, *plan.scheduled(tuple(key), plan.backward_of_all, [*given, *kept])
            except loading.Unavailable:
                pass
        return None, *plan.portable_gradients(inputs, upstreams)


def portable_gradients(
    function: Callable[[Any], Tensor], inputs: Tensors, upstream: Any, wanted: Sequence[bool]
) -> list[Tensor | None]:
    """By autograd, inside a backward pass. They carry a graph if that pass builds one."""
    if upstream is None or not any(wanted):
        return [None] * len(inputs)
    differentiable = torch.is_grad_enabled()
    with torch.enable_grad(), torch.autocast(upstream.device.type, enabled=False):
        # Views keep the gradients apart where two inputs are one tensor.
        views = [None if t is None else t.view_as(t) for t in inputs]
        out = function(views)
    chosen: list[Any] = [t for t, want in zip(views, wanted, strict=True) if want]
    found = iter(
        torch.autograd.grad(out, chosen, upstream, create_graph=differentiable, allow_unused=True)
    )
    return [next(found) if want else None for want in wanted]
