"""Filling masked pixels on a CPU, where torch's scans and gathers take most of a step."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from torchiqa.core.inputs.filling import filled
from torchiqa.kernels.runtime.dispatch import implements
from torchiqa.kernels.runtime.kernel import Kernel, Shapes


@implements(filled)
class Filling(Kernel):
    probe: ClassVar = {}
    devices = ("cpu",)
    images, results, scales = 2, 3, True

    def probe_weight(self, noise: Tensor) -> Tensor:
        """Solid, then scattered, then masked."""
        valid = torch.ones_like(noise[:, :1])
        valid[..., 12:] = noise[:, :1, :, 12:].round()
        valid[..., 14:, 8:] = 0
        return valid

    def shapes(self, x: Tensor, settings: Any, keep: bool) -> Shapes:
        """The last is room for the index of each pixel's source."""
        plane = (x.shape[0], 1, *x.shape[2:])
        return [x.shape, x.shape, plane, plane] if keep else [x.shape, x.shape, plane]

    def obstacle(self, x: Tensor, settings: Any) -> str | None:
        return "the image is too large" if x.shape[2:].numel() >= 2**29 else None
