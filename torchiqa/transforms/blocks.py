"""Linear transforms of whole 8×8 blocks, as in JPEG."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchiqa.core import devices, private
from torchiqa.core.cache import cached

SIDE = 8


@cached
def _matrix(rows: Callable, dtype: torch.dtype, device: torch.device) -> Tensor:
    return rows(device).to(dtype)


def transformed(x: Tensor, rows: Callable[[torch.device], Tensor]) -> Tensor:
    """From (N, 1, H, W) to (N, K, H // 8, W // 8), by the (K, 64) matrix that ``rows`` builds."""
    n, height, width = len(x), x.shape[2] // SIDE, x.shape[3] // SIDE
    blocks = x[:, 0, : SIDE * height, : SIDE * width].reshape(n, height, SIDE, width, SIDE)
    blocks = blocks.transpose(2, 3).reshape(n, height * width, SIDE**2)
    rounded = private.rounds_products() and devices.has_float64(x.device)
    dtype = torch.float64 if rounded else x.dtype
    matrix = _matrix(rows, dtype, x.device).expand(n, -1, -1)
    return torch.bmm(matrix, blocks.to(dtype).mT).to(x.dtype).unflatten(2, (height, width))
