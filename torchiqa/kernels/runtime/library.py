"""Kernels as ``torch.library`` operators, which is how ``torch.compile`` meets them.

``Library.define`` is used in place of ``custom_op``, whose first call imports the compiler.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from torchiqa.core import cache
from torchiqa.core.filters import PADDINGS
from torchiqa.core.inputs.color import GREYS
from torchiqa.kernels.runtime import loading, plans
from torchiqa.kernels.runtime.kernel import Kernel, Operands

_LIBRARY = torch.library.Library("torchiqa", "FRAGMENT")
_INPUTS = "Tensor x, Tensor? y, Tensor? weight, float[] affine, ScalarType dtype, float[] settings"
_WORDS = (*PADDINGS, "channels", *GREYS)
_BOOL, _INT, _FLOAT, _WORD, _TUPLE = range(5)


def _encoded(settings: tuple) -> list[float]:
    """An operator takes a list of floats, so each setting is a code for its type, and its value."""
    flat: list[Any] = []
    for value in settings:
        if isinstance(value, tuple):
            flat += [_TUPLE, len(value), *value]
        elif isinstance(value, str):
            flat += [_WORD, _WORDS.index(value)]
        else:
            flat += [
                _BOOL if isinstance(value, bool) else _INT if isinstance(value, int) else _FLOAT,
                value,
            ]
    return [float(number) for number in flat]


def _decoded(flat: Sequence[float]) -> list:
    numbers, settings = iter(flat), []
    readers: dict[float, Any] = {
        _BOOL: bool,
        _INT: int,
        _FLOAT: float,
        _WORD: lambda index: _WORDS[int(index)],
        _TUPLE: lambda length: tuple(next(numbers) for _ in range(int(length))),
    }
    for kind in numbers:
        settings.append(readers[kind](next(numbers)))
    return settings


class OperatorCall:
    """What stands for a ``Plan`` while a call is traced."""

    def __init__(self, kernel: Kernel, operands: Operands, settings: tuple) -> None:
        self.name, self.results = kernel.name, kernel.results
        self.rest = operands.affine, operands.dtype, _encoded(settings)

    def run(self, inputs: tuple) -> Any:
        keep = torch.is_grad_enabled() and inputs[0].requires_grad
        found = getattr(torch.ops.torchiqa, self.name)(*inputs, *self.rest, keep)
        return found[0] if self.results == 1 else tuple(found[: self.results])


def register(kernel: Kernel) -> None:
    """Define the operators ``<name>``, which gives [*results, *kept], and ``<name>_backward``."""
    name = kernel.name
    # Where a forward pass has fallen back, what it kept may be blank, and is computed again.
    declined: set[torch.device] = set()

    def unpack(inputs: tuple) -> tuple[Operands, Any]:
        x, y, weight, affine, dtype, flat = inputs[:6]
        return Operands(x, y, weight, tuple(affine), dtype), kernel.Settings(*_decoded(flat))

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
        unused = [tensor.zero_() for tensor in forward_fake(*inputs)[kernel.results :]]
        return [*(result.contiguous() for result in kernel.portable(operands, settings)), *unused]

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
        ctx.save_for_backward(*inputs[:3], *output[kernel.results :])
        ctx.mark_non_differentiable(*output[1:])
        ctx.rest = inputs[3:6]

    def differentiate(ctx: Any, upstreams: list[Tensor]) -> tuple:
        x, y, weight, *kept = ctx.saved_tensors
        operands, settings = unpack((x, y, weight, *ctx.rest))
        wanted = ctx.needs_input_grad[:2]
        if torch.is_grad_enabled():

            def portable(images: Sequence[Tensor]) -> Tensor:
                return kernel.portable(operands._replace(x=images[0], y=images[1]), settings)[0]

            found = plans.portable_gradients(portable, (x, y), upstreams[0], wanted)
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
    _, pull, *_ = torch.func.vjp(lambda t: kernel.portable(operands._replace(x=t), settings)[0], x)
    return pull(upstream)[0].contiguous()
