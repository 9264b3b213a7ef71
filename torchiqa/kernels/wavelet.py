"""The db2 transform of grey images, one pass for each level."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchiqa.kernels import dispatch
from torchiqa.kernels.kernel import Kernel, Operands
from torchiqa.transforms import filters
from torchiqa.transforms.wavelet import DWT

_LEVEL = DWT(1)


class Wavelet(Kernel):
    """For even sides: each plane's approximation, then its three details."""

    name = module = "wavelet"
    probe_shape = (1, 2, 26, 38)

    def portable(self, operands: Operands, settings: None) -> Tensor:
        low, (details,) = _LEVEL(operands.x)
        return torch.cat([low[:, :, None], details], 2).flatten(1, 2)

    def shape(self, x: Tensor, settings: None) -> Sequence[int]:
        n, channels, height, width = x.shape
        return n, 4 * channels, height // 2, width // 2

    def forward(
        self, code: Any, operands: Operands, settings: Any, out: Tensor, kept: list[Tensor]
    ) -> None:
        code.split(operands.x, _LEVEL.low + _LEVEL.high, out)

    def backward(
        self, code: Any, operands: Operands, settings: Any, upstream: Tensor, kept: list[Tensor]
    ) -> Tensor:
        gradient = operands.empty(operands.x.shape)
        code.merge(upstream, _LEVEL.low + _LEVEL.high, gradient)
        return gradient

    def probe(self) -> None:
        return None


WAVELET = Wavelet()


def db2(x: Tensor, levels: int, backend: str) -> tuple[Tensor, list[Tensor]]:
    """``DWT(levels)`` of (N, 1, H, W), with each level's details as (N, 3, h, w)."""
    details = []
    for _ in range(levels):
        x = filters.pad(x, (0, x.shape[2] % 2), (0, x.shape[3] % 2), "replicate")
        bands = dispatch.run(WAVELET, Operands.plain(x), None, dispatch.optional(backend))
        x, detail = bands.split((1, 3), 1)
        details.append(detail)
    return x, details
