"""Gradients that a forward pass writes before the upstream gradient is known.

They are written for the mean over the batch, so most losses need no pass to scale them.
"""

from torch import Tensor

from torchiqa.kernels.runtime.cpu.launch import ZERO


def presumed(images: int) -> float:
    return 1 / images


def rescale(gradient: Tensor, upstream: Tensor) -> Tensor:
    """The gradient for ``upstream``, one number per image, in the same memory."""
    n = len(gradient)
    if upstream.tolist() == [float(ZERO[upstream.dtype] + presumed(n))] * n:
        return gradient
    return gradient.mul_(upstream.view(-1, 1, 1, 1) / presumed(n))
