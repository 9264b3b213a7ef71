"""Decide whether a kernel can take a call of its formula, and make the plan for that."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchiqa.core import fusion, torch_internals
from torchiqa.core.fusion import Job
from torchiqa.kernels.runtime import library, loading, plans
from torchiqa.kernels.runtime.kernel import Kernel, Operands
from torchiqa.kernels.runtime.schedule import Tensors

_FLOATS = (torch.float32, torch.float64)
_READABLE = (*_FLOATS, torch.uint8, torch.uint16)
_HALVES = (torch.half, torch.bfloat16)
"""Triton reads these too, and numba does not."""
_K = TypeVar("_K", bound=Kernel)


def implements(formula: Any, *passes_keywords_to: Callable) -> Callable[[type[_K]], type[_K]]:
    """A class decorator that makes a ``Kernel`` run in the place of a ``fusable`` formula.

    The kernel's settings are the keywords of the formula, and of the functions that it passes its
    other keywords to. ``kernel_of(formula)`` is the one instance.
    """

    def bind(kind: type[_K]) -> type[_K]:
        kernel = kind(formula, *passes_keywords_to)
        formula.slot.function = partial(_job, kernel)
        if kernel.operator:
            library.register(kernel)
        return kind

    return bind


def kernel_of(formula: Any) -> Kernel:
    return formula.slot.function.args[0]


def _job(kernel: Kernel, images: tuple, numbers: dict[str, Any]) -> Job | None:
    """From a formula's arguments to a kernel's job, or ``None`` if the formula must run."""
    x, gain_x, offset_x, dtype = _operand(kernel, images[0])
    y, gain_y, offset_y, _ = _operand(kernel, images[1]) if kernel.images > 1 else _ABSENT
    weight = images[2] if len(images) > 2 else None
    mode = torch_internals.mode(x, y, weight)
    if mode == torch_internals.EXPOSED or dtype not in _FLOATS:  # So under any backend.
        return None
    if mode == torch_internals.NO_MEMORY:
        return _decline(kernel, "the inputs are not plain tensors")
    if y is not None and y.shape != x.shape:
        y = y.expand_as(x)
    if x.dtype not in _READABLE or (y is not None and y.dtype not in _READABLE):
        x, y = _readable(x, dtype), y if y is None else _readable(y, dtype)
    inputs, affine = (x, y, weight), (gain_x, offset_x, gain_y, offset_y)
    if mode == torch_internals.TRACED:
        plan: Any = _plan(kernel, Operands(*inputs, affine, dtype), numbers, is_traced=True)
    else:
        kinds = plans.kind_of(x), plans.kind_of(y), plans.kind_of(weight)
        key = kernel, kinds, affine, dtype, torch.is_grad_enabled(), *numbers.items()
        if (plan := plans.PLANS.get(key)) is None:
            plan = _plan(kernel, Operands(*inputs, affine, dtype), numbers, is_traced=False)
            plan = plan and plans.keep(key, plan)
    return None if plan is None else Job(plan, inputs)


_ABSENT = (None, 1.0, 0.0, None)


def _operand(kernel: Kernel, image: Any) -> tuple:
    """The tensor for the kernel, the gain and offset that give its levels, and their dtype."""
    if isinstance(image, Tensor):
        return image, 1.0, 0.0, image.dtype
    if kernel.scales:
        return image.data, image.gain, image.offset, image.dtype
    return image.levels(), 1.0, 0.0, image.dtype


def _readable(data: Tensor, dtype: torch.dtype) -> Tensor:
    is_read = data.dtype in _READABLE or (data.is_cuda and data.dtype in _HALVES)
    return data if is_read else data.to(dtype)


def _plan(kernel: Kernel, operands: Operands, numbers: dict[str, Any], is_traced: bool) -> Any:
    x, _, weight, _, _ = operands
    if not x.numel() or (not kernel.has_gradient and x.requires_grad and torch.is_grad_enabled()):
        return None
    if any(isinstance(number, Tensor) for number in numbers.values()):
        return _decline(kernel, "one of its options is a tensor")
    if x.dim() != 4:
        return _decline(kernel, "the inputs are volumes")
    if weight is not None and weight.requires_grad:
        return _decline(kernel, "the mask needs a gradient")
    settings = kernel.Settings(**numbers)
    if obstacle := kernel.obstacle(x, settings):
        return _decline(kernel, obstacle)
    if is_traced:
        has_operator = kernel.operator and loading.family(x.device) in kernel.devices
        return library.OperatorCall(kernel, operands, settings) if has_operator else None
    if (code := loading.load(kernel, x.device)) is None:
        return _decline(kernel, loading.failure(kernel, x.device))
    return _KernelPlan(kernel, code, operands, settings)


def _decline(kernel: Kernel, reason: str) -> Any:
    if kernel.required and fusion.state.backend == "fused":
        raise ValueError(f'The fused {kernel.name} kernel cannot run: {reason}. Use "auto".')
    return None


class _KernelPlan(plans.Plan):
    """Its inputs are x, y and the weight."""

    def __init__(self, kernel: Kernel, code: Any, operands: Operands, settings: Any) -> None:
        super().__init__(operands[:3], operands.x.device)
        self.kernel, self.code, self.settings, self._scaling = kernel, code, settings, operands[3:]
        self.results, self.fixed_results = kernel.results, range(1, kernel.results)
        self.merges = kernel.merges

    def _operands(self, inputs: Any) -> Operands:
        return Operands._make((*inputs, *self._scaling))

    def forward(self, inputs: Tensors) -> list:
        return self.kernel.fused(self.code, self._operands(inputs), self.settings, self.wanted[0])

    def backward(self, inputs: Tensors, upstreams: Tensors, kept: Sequence[Any]) -> list:
        operands, found = self._operands(inputs), [None, None, None]
        gradient: Any = partial(self.kernel.fused_gradient, self.code)
        if upstreams[0] is not None and self.wanted[0]:
            found[0] = gradient(operands, self.settings, upstreams[0], kept)
        if upstreams[0] is not None and self.wanted[1]:
            found[1] = gradient(operands.swapped(), self.settings, upstreams[0], ())
        return found

    def portable(self, inputs: Tensors) -> Tensor:
        return self.kernel.portable(self._operands(inputs), self.settings)[0]

    def declined(self, reason: str) -> None:
        _decline(self.kernel, reason)
