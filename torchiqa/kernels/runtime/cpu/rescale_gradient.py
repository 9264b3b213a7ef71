"""Finish a gradient that a kernel wrote during its forward pass.

The true gradient is that one times the *upstream* gradient, which autograd only gives later. The
kernel presumes the upstream gradient of a mean over the batch, so most losses need no scaling here.
"""

from torch import Tensor

from torchiqa.kernels.runtime.cpu.launch import ZERO


def presumed(images: int) -> float:
    return 1 / images


def rescale(gradient: Tensor, upstream: Tensor) -> Tensor:
    """The gradient, in the same memory, for the ``upstream`` of each image or of their mean."""
    expected = presumed(upstream.numel())
    if upstream.reshape(-1).tolist() == [float(ZERO[upstream.dtype] + expected)] * upstream.numel():
        return gradient
    return gradient.mul_(upstream.view(-1, 1, 1, 1) / expected)
