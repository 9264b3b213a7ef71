"""Choose between a kernel's fused code and its portable definition."""

from typing import Any

import torch
from torch import Tensor

from torchiqa.core.tracing import is_exporting, is_traced, is_transformed
from torchiqa.kernels import library, loading, replay
from torchiqa.kernels.kernel import Kernel, Operands

_PLAIN = (Tensor, torch.nn.Parameter)
_READABLE = (torch.uint8, torch.uint16, torch.float32, torch.float64)


class _Fused(torch.autograd.Function):
    """The eager route. It is cheaper than an operator, and scales a kept gradient in place."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, y: Tensor | None, call: tuple) -> Tensor:
        kernel, code, operands, settings = call
        out, ctx.kept = kernel.fused(code, operands, settings, ctx.needs_input_grad[0])
        ctx.save_for_backward(x, y, operands.weight)
        ctx.call = (kernel, code, operands[3:], settings)
        return out

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple:
        kernel, code, rest, settings = ctx.call
        operands = Operands(*ctx.saved_tensors, *rest)
        wanted = ctx.needs_input_grad[:2]
        # The kept gradient is used up here; a second backward pass computes it again.
        kept, ctx.kept = ctx.kept, []
        if not torch.is_grad_enabled() and has_memory(upstream):
            for_x = for_y = None
            try:
                if wanted[0]:
                    for_x = kernel.fused_gradient(code, operands, settings, upstream, kept)
                if wanted[1]:
                    for_y = kernel.fused_gradient(code, operands.swapped(), settings, upstream, [])
                return for_x, for_y, None
            except loading.Unavailable:
                pass
        return (*kernel.portable_gradients(operands, settings, upstream, wanted), None)


def has_memory(tensor: Tensor) -> bool:
    """False for subclasses, batched tensors, and the lazy zeros and negatives of autograd."""
    if type(tensor) not in _PLAIN or not torch._C._has_storage(tensor):
        return False
    return not (tensor.is_neg() or tensor._is_zerotensor())


def optional(backend: str) -> str:
    """The backend for a helper kernel, whose absence is no error."""
    return "portable" if backend == "portable" else "auto"


def serves(kernel: Kernel, x: Tensor) -> bool:
    """Whether the kernel is written for the device of ``x``."""
    return loading.family(x.device) in kernel.devices


def run(kernel: Kernel, operands: Operands, settings: Any, backend: str) -> Tensor:
    """The kernel's result: fused where that is possible and allowed, else portable."""
    if backend == "portable":
        return kernel.portable(operands, settings)
    x, y, weight, _, _ = operands
    obstacle = kernel.obstacle(operands, settings)
    if x.dim() != 4:
        obstacle = "the inputs are volumes"
    elif weight is not None and weight.requires_grad:
        obstacle = "the mask needs a gradient"
    elif not kernel.has_gradient and x.requires_grad and torch.is_grad_enabled():
        obstacle = "it has no gradient"
    if obstacle is None:
        # These need to see each operation, so they get the portable path under any backend.
        if is_exporting() or is_transformed():
            return kernel.portable(operands, settings)
        if x.dtype not in _READABLE or (y is not None and y.dtype not in _READABLE):
            x, y = _readable(x, operands.dtype), y if y is None else _readable(y, operands.dtype)
            operands = operands._replace(x=x, y=y)
        tracking = torch.is_grad_enabled()
        if is_traced():
            if kernel.settings_type is None or not serves(kernel, x):
                return kernel.portable(operands, settings)
            operator = getattr(torch.ops.torchiqa, kernel.name)
            keep = tracking and x.requires_grad
            return operator(*operands, library.numbers(settings), keep)[0]
        if not has_memory(x) or (y is not None and not has_memory(y)):
            obstacle = "the inputs are not plain tensors"
        elif (code := loading.load(kernel, x.device)) is None:
            obstacle = loading.failure(kernel, x.device)
        else:
            try:
                if tracking and (x.requires_grad or (y is not None and y.requires_grad)):
                    return _Fused.apply(x, y, (kernel, code, operands, settings))
                if (record := replay.current.record) is not None:
                    return record.run(kernel, code, operands, settings)
                return kernel.fused(code, operands, settings, False)[0]
            except loading.Unavailable as error:
                obstacle = str(error)
    if backend == "fused":
        raise ValueError(f'The fused {kernel.name} kernel cannot run: {obstacle}. Use "auto".')
    return kernel.portable(operands, settings)


def _readable(data: Tensor, dtype: torch.dtype) -> Tensor:
    """Triton reads half precision itself, and numba does not."""
    if data.dtype in _READABLE or (data.is_cuda and data.dtype in (torch.half, torch.bfloat16)):
        return data
    return data.to(dtype)
