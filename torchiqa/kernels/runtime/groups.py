"""Run independent calls of kernels as one step of autograd, so that they share their launches."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

from torch import Tensor

from torchiqa.core import fusion, torch_internals
from torchiqa.kernels.runtime import loading, plans, queue
from torchiqa.kernels.runtime.plans import Plan
from torchiqa.kernels.runtime.schedule import Tensors


def _slices(lengths: Sequence[int]) -> list[slice]:
    return [slice(start, stop) for start, stop in pairwise(accumulate(lengths, initial=0))]


class _Group(Plan):
    """Its inputs, results and kept tensors are those of its ``members``, one after another."""

    def __init__(self, members: Sequence[Plan], inputs: Tensors, device: Any) -> None:
        from torchiqa.kernels.runtime.cuda import merged  # It imports Triton.

        super().__init__(inputs, device)
        self.members, self.results, self._send = members, len(members), merged.launch
        self.fixed_results = [k for k, member in enumerate(members) if not member.has_gradient]
        self._inputs = _slices([len(member.wanted) for member in members])
        self._is_needed = [member.has_gradient for member in members for _ in member.wanted]
        self._kept: list[slice] = []

    def needed(self, inputs: Tensors) -> Tensors:
        return [t if needed else None for t, needed in zip(inputs, self._is_needed, strict=True)]

    def _abreast(self, works: list[Callable[[], list]]) -> list[list]:
        return queue.abreast(works, self._send)

    def forward(self, inputs: Tensors) -> list:
        parts = zip(self.members, self._inputs, strict=True)
        found = self._abreast([partial(member.forward, inputs[own]) for member, own in parts])
        self._kept = _slices([len(each) - 1 for each in found])
        return [*(each[0] for each in found), *(t for each in found for t in each[1:])]

    def backward(self, inputs: Tensors, upstreams: Tensors, kept: Sequence[Any]) -> list:
        def gradients(k: int) -> list:
            member, own = self.members[k], inputs[self._inputs[k]]
            if upstreams[k] is None or not member.has_gradient:
                return [None] * len(own)
            return member.backward(own, upstreams[k : k + 1], kept[self._kept[k]])

        found = self._abreast([partial(gradients, k) for k in range(self.results)])
        return [gradient for each in found for gradient in each]

    def portable_gradients(self, inputs: Tensors, upstreams: Tensors) -> list:
        parts = zip(self.members, self._inputs, upstreams, strict=True)
        found = (
            member.portable_gradients(inputs[own], [upstream]) for member, own, upstream in parts
        )
        return [gradient for each in found for gradient in each]


def together(calls: Sequence[partial]) -> list | None:
    """``None`` where calls in turn are as good: on a CPU, and under any tracer."""
    if torch_internals.mode() != torch_internals.EAGER:
        return None
    first = calls[0].args[0]
    if not isinstance(first, Tensor):
        first = first.parts if isinstance(first, fusion.Sums) else first.data
    if loading.family(first.device) != "cuda":
        return None
    asked: list[Any] = [call.func.as_job(*call.args, **call.keywords) for call in calls]  # type: ignore[attr-defined]
    jobs = {k: job for k, (job, _) in enumerate(asked) if job is not None and job.plan.merges}
    if len(jobs) < 2:
        return None
    members = tuple([job.plan for job in jobs.values()])
    inputs = [tensor for job in jobs.values() for tensor in job.inputs]
    group = plans.PLANS.get(members) or plans.keep(members, _Group(members, inputs, first.device))
    if (results := group.run(inputs)) is None:
        return None
    found = dict(zip(jobs, results, strict=True))
    return [asked[k][1](found[k]) if k in found else call() for k, call in enumerate(calls)]
