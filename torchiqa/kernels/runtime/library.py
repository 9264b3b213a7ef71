"""Kernels as ``torch.library`` operators, which is how ``torch.compile`` meets them.

``Library.define`` is used in place of ``custom_op``, whose first call imports the compiler.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from torchiqa.core import cache
from torchiqa.core.color import GREYS
from torchiqa.core.filters import PADDINGS
from torchiqa.kernels.runtime import loading
from torchiqa.kernels.runtime.kernel import Kernel, Operands

_LIBRARY = torch.library.Library("torchiqa", "FRAGMENT")
_WORDS = (*PADDINGS, "channels", *GREYS)
_INPUTS = "Tensor x, Tensor? y, Tensor? weight, float[] affine, ScalarType dtype, float[] settings"


def numbers(settings: tuple) -> list[float]:
    """Settings as an operator takes them. A tuple among them comes last."""
    flat: list[Any] = []
    for part in settings:
        flat += (
            part
            if isinstance(part, tuple)
            else [_WORDS.index(part) if isinstance(part, str) else part]
        )
    return [float(number) for number in flat]


def _rebuilt(kind: Any, flat: Sequence[float]) -> Any:
    readers = {str: lambda k: _WORDS[int(flat[k])], tuple: lambda k: tuple(flat[k:])}
    parts = enumerate(kind.__annotations__.values())
    return kind(*(readers[part](k) if part in readers else part(flat[k]) for k, part in parts))


def register(kernel: Kernel) -> None:
    """Define ``torchiqa::<name>``, giving [result, *kept], and ``torchiqa::<name>_backward``."""
    name = kernel.name
    # Where a forward pass has fallen back, what it kept may be blank, and is computed again.
    declined: set[torch.device] = set()

    def unpack(inputs: tuple) -> tuple[Operands, Any]:
        x, y, weight, affine, dtype, flat = inputs[:6]
        settings = _rebuilt(kernel.Settings, flat)
        return Operands(x, y, weight, tuple(affine), dtype), settings

    def forward_fake(*inputs: Any) -> list[Tensor]:
        operands, settings = unpack(inputs)
        return [operands.empty(shape) for shape in kernel.shapes(operands.x, settings, inputs[6])]

    @cache.keeping_nothing()
    def forward(*inputs: Any) -> list[Tensor]:
        operands, settings = unpack(inputs)
        if (code := loading.load(kernel, operands.x.device)) is not None:
            with suppress(loading.Unavailable):
                return kernel.fused(code, operands, settings, inputs[6])
        declined.add(operands.x.device)
        unused = [tensor.zero_() for tensor in forward_fake(*inputs)[1:]]
        return [kernel.portable(operands, settings).contiguous(), *unused]

    @cache.keeping_nothing()
    def backward(*inputs: Any) -> Tensor:
        operands, settings = unpack(inputs)
        upstream, kept = inputs[6:]
        if (code := loading.load(kernel, operands.x.device)) is not None:
            kept = [] if operands.x.device in declined else [tensor.clone() for tensor in kept]
            with suppress(loading.Unavailable):
                return kernel.fused_gradient(code, operands, settings, upstream, kept)
        return _portable_gradient(kernel, operands, settings, upstream)

    def remember(ctx: Any, inputs: tuple, output: list[Tensor]) -> None:
        ctx.save_for_backward(*inputs[:3], *output[1:])
        ctx.mark_non_differentiable(*output[1:])
        ctx.rest = inputs[3:6]

    def differentiate(ctx: Any, upstreams: list[Tensor]) -> tuple:
        x, y, weight, *kept = ctx.saved_tensors
        operands, settings = unpack((x, y, weight, *ctx.rest))
        wanted = ctx.needs_input_grad[:2]
        if torch.is_grad_enabled():
            found = kernel.portable_gradients(operands, settings, upstreams[0], wanted)
        else:
            operator = getattr(torch.ops.torchiqa, f"{name}_backward")
            found = [
                operator(*side, ctx.rest[2], upstreams[0], saved).to(side.x.dtype) if want else None
                for side, saved, want in zip(
                    (operands, operands.swapped()), (kept, kept[:0]), wanted, strict=True
                )
            ]
        return (*found, None, None, None, None, None)

    _LIBRARY.define(f"{name}({_INPUTS}, bool keep) -> Tensor[]")
    _LIBRARY.define(f"{name}_backward({_INPUTS}, Tensor upstream, Tensor[] kept) -> Tensor")
    for key in ("CPU", "CUDA"):
        _LIBRARY.impl(name, forward, key)
        _LIBRARY.impl(f"{name}_backward", backward, key)
    torch.library.register_fake(f"torchiqa::{name}", forward_fake, lib=_LIBRARY)
    torch.library.register_fake(
        f"torchiqa::{name}_backward",
        lambda *inputs: inputs[0].new_empty(inputs[0].shape, dtype=inputs[4]),
        lib=_LIBRARY,
    )
    torch.library.register_autograd(
        f"torchiqa::{name}", differentiate, setup_context=remember, lib=_LIBRARY
    )


def _portable_gradient(
    kernel: Kernel, operands: Operands, settings: Any, upstream: Tensor
) -> Tensor:
    # Autograd is switched off inside an operator, but torch.func brings its own.
    x = operands.x.to(operands.dtype)
    _, pull, *_ = torch.func.vjp(lambda t: kernel.portable(operands._replace(x=t), settings), x)
    return pull(upstream)[0].contiguous()
