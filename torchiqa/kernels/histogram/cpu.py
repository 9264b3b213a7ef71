"""Counts of values in bins centred on 0, 1, ..."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchiqa.kernels.runtime.cpu import vector as v
from torchiqa.kernels.runtime.cpu.launch import ZERO, kernel, launch
from torchiqa.kernels.runtime.cpu.vector import LANES


@kernel
def _count(counter: int, scratch: int, zero: Any, address: int, size: int, tallies: Any) -> None:
    places, last = v.pointer(scratch, zero), tallies.shape[2] - 1
    while True:
        n = v.claim(counter)
        if n >= len(tallies):
            break
        for j in range(0, size, LANES):
            count = min(size - j, LANES)
            value = v.load_part(v.pointer(address, zero), n * size + j, count)
            value = v.if_less(-value, 0, v.if_less(value, last, value, last), 0)  # NaN becomes 0.
            v.store(places, 0, value + 0.5)
            for k in range(count):  # Neighbours share bins, and would wait for each other's sums.
                tallies[n, k & 3, np.uint32(places[k])] += 1


def forward(operands: Any, settings: Any, out: Tensor) -> None:
    x = operands.x.detach().flatten(1).contiguous()
    tallies = np.zeros((len(x), 4, out.shape[1]), np.int64)
    launch(_count, x.numel() * (len(x) > 1), ZERO[x.dtype], x.data_ptr(), x.shape[1], tallies)
    out.copy_(torch.from_numpy(tallies.sum(1)))
