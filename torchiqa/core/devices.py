"""Make code run well on any device: Apple's GPUs have no float64, and a CPU has small caches."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchiqa.core.fusion import each, fusable
from torchiqa.core.tracing import is_eager

HOST = torch.device("cpu")
_NARROWER = {torch.float64: torch.float32, torch.complex128: torch.complex64}


def has_float64(device: torch.device) -> bool:
    if device.type == "xpu":
        return torch.xpu.get_device_properties(device).has_fp64
    return device.type != "mps"


def moved(value: Any, device: torch.device) -> Any:
    """Tensors, alone or in a tuple or list, on ``device`` and in a precision that it has."""
    if type(value) in (tuple, list):
        return type(value)(moved(part, device) for part in value)
    if not isinstance(value, Tensor):
        return value
    if value.dtype in _NARROWER and not has_float64(device):
        value = value.to(_NARROWER[value.dtype])
    return value.to(device)


@fusable
def conversion(x: Tensor, *, wide: bool) -> Tensor:
    return x.to(torch.float64 if wide else torch.float32)


def converted(tensors: list[Tensor], dtype: torch.dtype) -> list[Tensor]:
    """Each in ``dtype``. Several batches of images take one launch."""
    if len(tensors) < 2 or not all(t.is_floating_point() and t.dtype != dtype for t in tensors):
        return [t.to(dtype) for t in tensors]
    return each(conversion, tensors, wide=dtype == torch.float64)


def in_float64(step: Callable[..., Any], *tensors: Tensor) -> Any:
    """``step`` on these tensors in float64. For a device that has none, the host runs it."""
    device = tensors[0].device
    if has_float64(device):
        return step(*converted(list(tensors), torch.float64))
    return moved(step(*(t.double() for t in moved(tensors, HOST))), device)


def pieces(planes: Tensor, dim: int = 0) -> tuple[Tensor, ...]:
    """One at a time on a CPU, where each then stays in cache; elsewhere all, in few launches."""
    return planes.split(1, dim) if planes.is_cpu and is_eager() else (planes,)
