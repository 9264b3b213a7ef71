"""Choose, on each call of a user's formula, between compiled code and plain torch."""

import contextlib
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchiqa.core.fusion import EACH, PARTS
from torchiqa.core.tracing import is_capturing
from torchiqa.kernels import jit
from torchiqa.kernels.jit import tape
from torchiqa.kernels.jit.calls import Call
from torchiqa.kernels.jit.tape import Unsupported
from torchiqa.kernels.runtime import loading
from torchiqa.kernels.user.checking import check
from torchiqa.kernels.user.deferring import Abandoned, Deferral, OtherInputs, unrecorded
from torchiqa.kernels.user.trace import Trace

MOST_TRACES = 16
"""For one formula. One with a number that keeps changing would otherwise compile on every call."""
MOST_CHANNELS, MOST_STEPS = 256, 10_000
"""Over all inputs and the result; and for one position. The code grows with both."""


class Runner:
    def __init__(self, formula: Callable) -> None:
        self.formula = formula
        self._verdicts: dict[Trace, dict[tuple, str | None]] = {}
        """For each kind of inputs that has been checked, why it is not compiled."""
        self._abandoned: str | None = None

    def __call__(self, args: tuple, kwargs: dict[str, Any], summed: bool) -> tuple[Any, bool]:
        """The result, and whether it holds the parts of its sums."""
        reason = self._abandoned
        if reason is None:
            deferral = Deferral()
            try:
                return self._deferred(deferral, args, kwargs, summed)
            except Abandoned as error:
                reason = str(error)
            # For any stand-in that the formula has kept.
            with contextlib.suppress(Abandoned, Exception), unrecorded():
                deferral.catch_up()
        result = self.formula(*args, **kwargs)
        self._abandoned = reason  # Not before: the formula may have had an error of its own.
        self._warn(reason)
        return result, False

    def _deferred(
        self, deferral: Deferral, args: tuple, kwargs: dict[str, Any], summed: bool
    ) -> tuple[Any, bool]:
        result = deferral.run(self.formula, args, kwargs)
        if (obstacle := deferral.obstacle) is None:
            try:
                trace = deferral.trace(result)
                reached, shape = deferral.differentiated(trace), result.shape
                inputs = [
                    _image(t if at in reached else t.detach()) for at, t in deferral.inputs.items()
                ]
                found = self._compiled(trace, inputs, shape, PARTS if summed else EACH)
                del result
                if (result := deferral.at(trace.result)) is None:
                    return found, summed
                raise Unsupported("it keeps its result")
            except Unsupported as error:
                obstacle = error.with_traceback(None)
            deferral.catch_up()
        if not isinstance(obstacle, OtherInputs):
            self._warn(str(obstacle))
        return result, False

    def _compiled(self, trace: Trace, inputs: list[Tensor], shape: torch.Size, mode: int) -> Tensor:
        if (verdicts := self._verdicts.get(trace)) is None:
            if len(self._verdicts) >= MOST_TRACES:
                raise Unsupported("its numbers keep changing; put them in tensors")
            verdicts = self._verdicts[trace] = {}
        tracking, first = torch.is_grad_enabled(), inputs[0]
        each = [(t.shape[1], t.requires_grad and tracking) for t in inputs]
        kind = mode, first.dtype, first.device, loading.family(first.device), *each
        if kind not in verdicts:
            if is_capturing():  # The check reads values back.
                raise OtherInputs
            verdicts[kind] = _objection(trace, inputs, shape, mode)
        if verdicts[kind] is not None:
            raise Unsupported(verdicts[kind])
        return _run(trace, inputs, shape, mode)

    def _warn(self, reason: str) -> None:
        name = getattr(self.formula, "__name__", type(self.formula).__name__)
        warnings.warn(
            f"torchiqa uses its slower portable path for the formula {name}, "
            f"which it cannot compile: {reason}",
            stacklevel=2,
        )


def _image(tensor: Tensor) -> Tensor:
    """With four dimensions, as broadcasting reads it."""
    return tensor if tensor.dim() == 4 else tensor[(None,) * (4 - tensor.dim())]


def _run(trace: Trace, inputs: Sequence[Tensor], shape: torch.Size, mode: int) -> Tensor:
    job = jit.job(trace, inputs, {}, mode)
    if job is not None:
        n, _, size = job.plan.sizes
        if (n, *size) == (shape[0], *shape[2:]) and (found := job.plan.run(job.inputs)) is not None:
            return found
    raise OtherInputs


def _objection(trace: Trace, inputs: list[Tensor], shape: torch.Size, mode: int) -> str | None:
    def ours(*given: Tensor) -> Tensor:
        found = _run(trace, given, shape, mode)
        return found.sum((2, 3), keepdim=True) if mode == PARTS else found

    try:
        channels = [t.shape[1] for t in inputs]
        if sum(channels) + shape[1] > MOST_CHANNELS:
            return f"its tensors have over {MOST_CHANNELS} channels in all"
        if len(tape.record(trace, channels, inputs[0].dtype).tape.steps) > MOST_STEPS:
            return f"it takes over {MOST_STEPS} steps for each position"
        check(ours, Call(trace, mode=mode).portable, inputs)
    except (OtherInputs, Warning):  # The user has made a warning an error.
        raise
    except Unsupported as error:
        return str(error)
    except Exception as error:  # Compilers raise many kinds.
        if loading.is_out_of_memory(error):
            raise OtherInputs from error
        return f"{type(error).__name__}: {str(error).strip()[-200:]}"
    return None
