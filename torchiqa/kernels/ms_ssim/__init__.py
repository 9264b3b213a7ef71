"""SSIM's means at several scales, and MS-SSIM from them."""

from typing import Any, ClassVar

from torch import Tensor

from torchiqa.kernels import ssim
from torchiqa.kernels.runtime.dispatch import implements
from torchiqa.kernels.runtime.kernel import Operands, Shapes
from torchiqa.maps.ssim import shortfall
from torchiqa.metrics.full.ms_ssim import ms_ssim, scale_shortfalls

MOST_SCALES = 5


def at_scale(settings: Any, last: bool) -> Any:
    """Only the last scale has SSIM's luminance term."""
    return settings._replace(luminance=last and settings.luminance)


def _levels(x: Tensor, count: int) -> Shapes:
    n, channels, height, width = x.shape
    return [
        (n, channels, (height + f - 1) // f, (width + f - 1) // f)
        for f in (2**k for k in range(count))
    ]


class _Scales(ssim.Windowed):
    required = False

    def backward(
        self, code: Any, operands: Operands, settings: Any, upstream: Tensor, *kept: Tensor
    ) -> Tensor:
        return code.backward(operands, upstream, kept)


@implements(scale_shortfalls, shortfall)
class Shortfalls(_Scales):
    probe: ClassVar = {"scales": 2}
    devices = ("cpu",)

    def shapes(self, x: Tensor, settings: Any, keep: bool) -> Shapes:
        return [(settings.scales, *x.shape[:2]), *_levels(x, settings.scales * keep)]


@implements(ms_ssim, shortfall)
class MultiScale(_Scales):
    """On a GPU, torch's operators would take 30 launches over the product."""

    probe: ClassVar = {"weights": (0.4, 0.6), "loss": False}
    devices = ("cuda",)

    def shapes(self, x: Tensor, settings: Any, keep: bool) -> Shapes:
        count = len(settings.weights)
        return [x.shape[:1], *_levels(x, count), (*x.shape[:2], count)] if keep else [x.shape[:1]]

    def obstacle(self, x: Tensor, settings: Any) -> str | None:
        return (
            "it has too many scales"
            if len(settings.weights) > MOST_SCALES
            else super().obstacle(x, settings)
        )
