"""Run a kernel in its formula's place, where that is possible."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchiqa.core import fusion, private
from torchiqa.kernels.runtime import library, loading
from torchiqa.kernels.runtime.jobs import Job
from torchiqa.kernels.runtime.kernel import Kernel, Operands

_FLOATS = (torch.float32, torch.float64)
_READABLE = (*_FLOATS, torch.uint8, torch.uint16)


class _Fused(torch.autograd.Function):
    """The eager route. It is cheaper than an operator, and scales a kept gradient in place."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, y: Tensor | None, call: tuple) -> Tensor:
        kernel, code, operands, settings = call
        out, *ctx.kept = kernel.fused(code, operands, settings, ctx.needs_input_grad[0])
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
        if not torch.is_grad_enabled() and private.mode(upstream) <= private.TRACED:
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


def attach(kernel: Kernel) -> Any:
    """Enter a kernel under its formula, and give it back."""
    fusion.KERNELS[kernel.formula] = partial(_bind, kernel)
    if kernel.operator:
        library.register(kernel)
    return kernel


def _bind(kernel: Kernel, images: tuple, numbers: dict[str, Any], later: bool = False) -> Any:
    """From a formula's arguments to a kernel's."""
    if later and not kernel.merges:
        return None
    for number in numbers.values():
        if isinstance(number, Tensor):
            return _decline(kernel, "one of its options is a tensor")
    found: list[Any] = []
    for image in images[: kernel.images]:
        if isinstance(image, Tensor):
            found += (image, 1.0, 0.0, image.dtype)
        elif kernel.scales:
            found += (image.data, image.gain, image.offset, image.dtype)
        else:
            found += (image.levels(), 1.0, 0.0, image.dtype)
    found += (None, 1.0, 0.0, None)  # A formula of one image has no y.
    x, gain, offset, dtype, y, gain_y, offset_y = found[:7]
    if dtype not in _FLOATS or not x.numel():
        return None
    if y is not None and y.shape != x.shape:
        y = y.expand_as(x)
    weight = images[2] if len(images) > 2 else None
    operands = Operands(x, y, weight, (gain, offset, gain_y, offset_y), dtype)
    return run(kernel, operands, kernel.Settings(**numbers), later)


def run(kernel: Kernel, operands: Operands, settings: Any, later: bool = False) -> Any:
    """The kernel's result, or for ``later`` its ``Job``; ``None`` if the formula must run."""
    x, y, weight, affine, dtype = operands
    tracking, mode = torch.is_grad_enabled(), private.mode(x, y)
    if mode == private.EXPOSED:  # It must see each operation, under any backend.
        return None
    if x.dim() != 4:
        return _decline(kernel, "the inputs are volumes")
    if weight is not None and weight.requires_grad:
        return _decline(kernel, "the mask needs a gradient")
    if mode == private.NO_MEMORY:
        return _decline(kernel, "the inputs are not plain tensors")
    if not kernel.has_gradient and x.requires_grad and tracking:
        return None
    if obstacle := kernel.obstacle(x, settings):
        return _decline(kernel, obstacle)
    if mode == private.TRACED:
        if not kernel.operator or loading.family(x.device) not in kernel.devices:
            return None
    else:
        code = loading.LOADED.get((kernel.name, x.device)) or loading.load(kernel, x.device)
        if code is None:
            return _decline(kernel, loading.failure(kernel, x.device))
    if x.dtype not in _READABLE or (y is not None and y.dtype not in _READABLE):
        x, y = _readable(x, dtype), y if y is None else _readable(y, dtype)
        operands = Operands(x, y, weight, affine, dtype)
    if mode == private.TRACED:
        operator = getattr(torch.ops.torchiqa, kernel.name)
        return operator(*operands, library.numbers(settings), tracking and x.requires_grad)[0]
    if later:
        return Job(_Fused, (x, y, (kernel, code, operands, settings)))
    try:
        if tracking and (x.requires_grad or (y is not None and y.requires_grad)):
            return _Fused.apply(x, y, (kernel, code, operands, settings))
        return kernel.fused(code, operands, settings, False)[0]
    except loading.Unavailable as error:
        return _decline(kernel, str(error))


def _decline(kernel: Kernel, reason: str) -> Any:
    if kernel.required and fusion.state.backend == "fused":
        raise ValueError(f'The fused {kernel.name} kernel cannot run: {reason}. Use "auto".')
    return None


def _readable(data: Tensor, dtype: torch.dtype) -> Tensor:
    """Triton reads half precision itself, and numba does not."""
    if data.dtype in _READABLE or (data.is_cuda and data.dtype in (torch.half, torch.bfloat16)):
        return data
    return data.to(dtype)
