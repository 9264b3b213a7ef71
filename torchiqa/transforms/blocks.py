"""The DCT of whole 8×8 blocks, as in JPEG."""

import math

import torch
from torch import Tensor

from torchiqa.core import devices, torch_internals
from torchiqa.core.cache import constant
from torchiqa.core.fusion import fusable

SIDE = 8
WAVES = tuple(
    tuple(math.cos(math.pi / SIDE * k * (i + 0.5)) / (2 if k else 8**0.5) for i in range(SIDE))
    for k in range(SIDE)
)
"""The orthonormal DCT-II."""


def dct(x: Tensor, count: int = SIDE) -> Tensor:
    """From (N, 1, H, W) to each block's lowest ``count`` × ``count`` frequencies, row by row."""
    return dct_rows(x, lowest=count).transpose(1, 2)


@fusable
def dct_rows(x: Tensor, *, lowest: int) -> Tensor:
    """The same as it lies in memory: (N, H / 8, lowest², W / 8)."""
    n, height, width = len(x), x.shape[2] // SIDE, x.shape[3] // SIDE
    rounded = torch_internals.rounds_products() and devices.has_float64(x.device)
    rows = x[..., : SIDE * height, : SIDE * width].reshape(-1, width, SIDE)
    rows = rows.double() if rounded else rows
    waves = constant(WAVES[:lowest], rows.dtype, x.device)
    # In this order the products sort the frequencies into planes, and nothing is copied.
    across = torch.bmm(waves.expand(len(rows), -1, -1), rows.mT).view(n * height, SIDE, -1)
    both = torch.bmm(waves.expand(n * height, -1, -1), across)
    return both.view(n, height, lowest**2, width).to(x.dtype)


def nan_of(*planes: Tensor) -> Tensor:
    """0 for each image, or NaN if it has one, even outside its whole blocks."""
    first, *rest = (t.detach().sum((1, 2, 3)) for t in planes)
    return sum(rest, first) * 0
