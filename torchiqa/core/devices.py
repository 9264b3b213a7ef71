"""Devices that have no float64, such as Apple's GPUs."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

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


def in_float64(step: Callable[..., Any], *tensors: Tensor) -> Any:
    """``step`` on these tensors in float64. For a device that has none, the host runs it."""
    device = tensors[0].device
    if has_float64(device):
        return step(*(t.double() for t in tensors))
    return moved(step(*(t.double() for t in moved(tensors, HOST))), device)
