"""Layers of a frozen network that keep little for the backward pass, with the same results.

torch keeps every convolution's input, which only the gradient of its weights would need.
"""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.grad import conv2d_input
from torch.utils.checkpoint import checkpoint

from torchiqa.core.tracing import is_transformed


def _is_recorded(*inputs: Any) -> bool:
    """Whether plain autograd follows these inputs. ``torch.func`` must see torch's own layers."""
    wanted = any(isinstance(x, Tensor) and x.requires_grad for x in inputs)
    return wanted and torch.is_grad_enabled() and not is_transformed()


def recomputed(work: Callable[..., Tensor], *inputs: Any) -> Tensor:
    """Cheap ``work``, which keeps only its inputs and runs again in the backward pass."""
    if not _is_recorded(*inputs):
        return work(*inputs)
    return checkpoint(work, *inputs, use_reentrant=False, preserve_rng_state=False)


class _Convolution(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, x: Tensor, weight: Tensor, bias: Tensor, stride: tuple, padding: tuple
    ) -> Tensor:
        ctx.save_for_backward(weight)
        ctx.size, ctx.stride, ctx.padding = x.shape, stride, padding
        return F.conv2d(x, weight, bias, stride, padding)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple:
        (weight,) = ctx.saved_tensors
        gradient = conv2d_input(ctx.size, weight, upstream, ctx.stride, ctx.padding)
        return gradient, None, None, None, None


class _Conv2d(nn.Conv2d):
    """It keeps nothing but its weights."""

    def forward(self, x: Tensor) -> Tensor:
        if not _is_recorded(x):
            return F.conv2d(x, self.weight, self.bias, self.stride, self.padding)
        return _Convolution.apply(x, self.weight, self.bias, self.stride, self.padding)


class _ReLU(nn.ReLU):
    """It keeps a byte for each sign."""

    def forward(self, x: Tensor) -> Tensor:
        return x * (x > 0) if _is_recorded(x) else x.relu_()


def make_lean(stack: nn.Module) -> None:
    """Change the layers of a frozen AlexNet, VGG or SqueezeNet in place."""
    for layer in stack.modules():
        if isinstance(layer, nn.Conv2d):
            layer.__class__ = _Conv2d
        elif isinstance(layer, nn.ReLU):
            layer.__class__ = _ReLU
