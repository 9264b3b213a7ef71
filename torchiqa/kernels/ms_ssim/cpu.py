"""A sweep for each scale. The backward pass weighs their kept gradients, and adds them up."""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchiqa.kernels.ms_ssim import at_scale
from torchiqa.kernels.runtime.kernel import Operands
from torchiqa.kernels.shrink import Settings, shrunk_shape
from torchiqa.kernels.shrink import cpu as shrink
from torchiqa.kernels.ssim import cpu as ssim
from torchiqa.kernels.ssim import map_size

_HALVE = Settings("channels", 2, "symmetric")


def _halved(operands: Operands) -> Tensor:
    shrink.forward(operands, _HALVE, half := operands.empty(shrunk_shape(operands.x, _HALVE)))
    return half


def forward(operands: Operands, settings: Any, out: Tensor, *kept: Tensor) -> None:
    for scale in range(settings.scales):
        if scale:
            operands = Operands.plain(_halved(operands), _halved(operands.swapped()))
        here, share = (
            at_scale(settings, scale == settings.scales - 1),
            1 / math.prod(map_size(operands.x, settings)),
        )
        ssim.sweep(operands, here, share, sums=out[scale], gradient=kept[scale] if kept else None)


def backward(operands: Operands, upstream: Tensor, kept: Sequence[Tensor]) -> Tensor:
    upstream = upstream.contiguous()
    kept[-1].mul_(upstream[-1, :, :, None, None])
    for scale in reversed(range(len(kept) - 1)):
        gain = operands.affine[0] if scale == 0 else 1.0
        shrink.spread(kept[scale + 1], _HALVE, gain, kept[scale], upstream[scale])
    return kept[0]
