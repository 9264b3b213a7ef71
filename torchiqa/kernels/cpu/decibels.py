"""Errors in decibels."""

import math
from typing import Any

import torch
from torch import Tensor

from torchiqa.kernels.cpu import vector as v
from torchiqa.kernels.cpu.launch import ZERO, kernel, launch


@kernel
def _convert(counter: int, scratch: int, zero: Any, layout: Any, tiny: float) -> None:
    count, x_address, out_address = layout
    for n in range(count):
        error = v.pointer(x_address, zero)[n]
        v.pointer(out_address, zero)[n] = math.inf if error <= tiny else -10 * math.log10(error)


def forward(x: Tensor, out: Tensor) -> None:
    layout = (x.numel(), x.data_ptr(), out.data_ptr())
    launch(_convert, 0, ZERO[x.dtype], layout, torch.finfo(x.dtype).tiny)
