"""Questions about how torch is running the current call."""

import torch
from torch import Tensor
from torch.autograd import forward_ad


def is_transformed() -> bool:
    """Whether ``torch.func``, forward-mode autograd or ``jit.trace`` must see each operation."""
    return (
        torch._C._are_functorch_transforms_active()
        or forward_ad._current_level >= 0
        or torch.jit.is_tracing()
    )


def is_differentiated(tensor: Tensor) -> bool:
    """Whether a derivative may pass through it. Forward mode sets no ``requires_grad``."""
    return tensor.requires_grad or is_transformed()


def is_traced() -> bool:
    """Whether tensors may be stand-ins with no data, as under ``torch.compile``."""
    return torch.compiler.is_compiling() or torch._C._len_torch_dispatch_stack() > 0


def is_exporting() -> bool:
    """From torch 2.8 to 2.11, ``torch.compile`` takes the public function to be always true."""
    flag = getattr(torch.compiler, "_is_exporting_flag", None)
    return torch.compiler.is_exporting() if flag is None else flag


def is_capturing() -> bool:
    """Whether this thread's launches are being recorded into a CUDA graph, and not run."""
    return torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()


def is_eager() -> bool:
    return not is_traced() and not is_transformed()


def can_read(tensor: Tensor) -> bool:
    """Whether Python may look at the tensor's values now."""
    if not is_eager() or tensor.is_meta or type(tensor).__name__ == "FakeTensor":
        return False
    return not is_capturing()
