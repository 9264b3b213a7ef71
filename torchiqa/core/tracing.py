"""Ask how torch is running the current call, which decides what that call may do.

A call is *eager* if it runs at once on ordinary tensors. Otherwise it is *traced*, as by
``torch.compile``; *transformed*, as by ``torch.func``; or *captured* into a CUDA graph.
"""

import torch
from torch import Tensor

from torchiqa.core import torch_internals

WARM_UP = (
    "torchiqa cannot make a first call while a CUDA graph is captured. Run the step once before "
    "the capture, on inputs of the same shape and dtype."
)


def is_transformed() -> bool:
    """Whether ``torch.func``, forward-mode autograd or an exporter must see each operation."""
    return torch_internals.mode() == torch_internals.EXPOSED


def is_differentiated(tensor: Tensor) -> bool:
    """Whether a derivative may pass through it. Forward mode sets no ``requires_grad``."""
    return tensor.requires_grad or is_transformed()


def is_capturing() -> bool:
    """Whether this thread's launches are being recorded into a CUDA graph, and not run."""
    return torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()


def is_eager() -> bool:
    return torch_internals.mode() == torch_internals.EAGER


def hooks_saved_tensors() -> bool:
    """Whether what autograd saves now goes through hooks, as in an activation checkpoint."""
    try:
        with torch.autograd.graph.disable_saved_tensors_hooks("There are hooks."):
            return False
    except RuntimeError:
        return True


def can_read(tensor: Tensor) -> bool:
    """Whether Python may look at the tensor's values now."""
    if not is_eager() or tensor.is_meta or type(tensor).__name__ == "FakeTensor":
        return False
    return not is_capturing()
