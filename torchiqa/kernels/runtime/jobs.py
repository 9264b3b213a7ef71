"""Run independent calls of kernels as one step of autograd, so that they share their launches."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchiqa.core import fusion, private
from torchiqa.kernels.runtime import loading, queue


class Job(NamedTuple):
    """The call ``function.apply(*arguments)``, not yet made."""

    function: Any
    arguments: tuple


class _Context:
    """What one job's function sees in place of autograd's context."""

    def __init__(self, wanted: tuple[bool, ...]) -> None:
        self.needs_input_grad = wanted
        self.saved_tensors: Sequence[Tensor | None] = ()

    def save_for_backward(self, *tensors: Tensor | None) -> None:
        self.saved_tensors = tensors


class _FusedJobs(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, members: list[tuple[Any, _Context]], *arguments: Any) -> tuple:
        rest = iter(arguments)
        results = queue.abreast(
            partial(function.forward, own, *(next(rest) for _ in own.needs_input_grad))
            for function, own in members
        )
        saved: list[Tensor | None] = []
        fixed, ctx.members, ctx.places = [], members, []
        for (_, own), result in zip(members, results, strict=True):
            kept = own.saved_tensors if any(own.needs_input_grad) else ()
            ctx.places.append(slice(len(saved), len(saved) + len(kept)))
            saved += kept
            fixed += [result] * (not any(own.needs_input_grad))
            own.saved_tensors = ()
        ctx.save_for_backward(*saved)
        ctx.mark_non_differentiable(*fixed)
        ctx.set_materialize_grads(False)
        return tuple(results)

    @staticmethod
    def backward(ctx: Any, *upstreams: Tensor | None) -> tuple:
        saved = ctx.saved_tensors

        def gradients(k: int) -> tuple:
            function, own = ctx.members[k]
            if upstreams[k] is None or not any(own.needs_input_grad):
                return (None,) * len(own.needs_input_grad)
            own.saved_tensors = saved[ctx.places[k]]
            try:
                return function.backward(own, upstreams[k])
            finally:
                own.saved_tensors = ()

        works = [partial(gradients, k) for k in range(len(upstreams))]
        try:
            found = queue.abreast(works)
        except loading.Unavailable:  # Alone, each falls back by itself.
            found = [work() for work in works]
        return None, *(gradient for each in found for gradient in each)


def _job(call: Any) -> tuple[Job | None, Callable]:
    key, arguments, finish = call.func.route(*call.args, **call.keywords)
    return fusion.KERNELS[key](*arguments, later=True) if key in fusion.KERNELS else None, finish


def together(calls: Sequence[partial]) -> list | None:
    """``None`` where calls in turn are as good: on a CPU, and under any tracer."""
    if private.mode() != private.EAGER:
        return None
    first = calls[0].args[0]
    if not isinstance(first, Tensor):
        first = first.parts if isinstance(first, fusion.Sums) else first.data
    if loading.family(first.device) != "cuda":
        return None
    found, tracking = [_job(call) for call in calls], torch.is_grad_enabled()
    jobs = [job for job, _ in found if job]
    wanted = [
        tuple(tracking and isinstance(a, Tensor) and a.requires_grad for a in job.arguments)
        for job in jobs
    ]
    members = [(job.function, _Context(own)) for job, own in zip(jobs, wanted, strict=True)]
    try:
        results = iter(jobs and _FusedJobs.apply(members, *(a for j in jobs for a in j.arguments)))
    except loading.Unavailable:
        return None
    return [
        finish(next(results)) if job else call()
        for call, (job, finish) in zip(calls, found, strict=True)
    ]


fusion.KERNELS[fusion.TOGETHER] = together
