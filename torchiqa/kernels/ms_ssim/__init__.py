"""SSIM's means at several scales, and MS-SSIM from them."""

from typing import Any, NamedTuple

from torch import Tensor

from torchiqa.kernels import ssim
from torchiqa.kernels.runtime.dispatch import attach
from torchiqa.kernels.runtime.kernel import Operands, Shapes

MOST_SCALES = 5


class ScaleSettings(NamedTuple):
    scales: int
    window: int = 11
    sigma: float = 1.5
    k1: float = 0.01
    k2: float = 0.03
    padding: str = "valid"


class Settings(NamedTuple):
    loss: bool
    window: int = 11
    sigma: float = 1.5
    k1: float = 0.01
    k2: float = 0.03
    padding: str = "valid"
    weights: tuple = (0.4, 0.6)


def at_scale(settings: Any, last: bool) -> ssim.Settings:
    return ssim.Settings(*settings[1:6])._replace(luminance=last)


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


class Shortfalls(_Scales):
    formula = "metrics.full.ms_ssim.scale_shortfalls"
    Settings, probe, devices = ScaleSettings, ScaleSettings(2), ("cpu",)

    def shapes(self, x: Tensor, settings: Any, keep: bool) -> Shapes:
        return [(settings.scales, *x.shape[:2]), *_levels(x, settings.scales * keep)]


class MultiScale(_Scales):
    """On a GPU, torch's operators would take 30 launches over the product."""

    formula = "metrics.full.ms_ssim.ms_ssim"
    Settings, probe, devices = Settings, Settings(False), ("cuda",)

    def shapes(self, x: Tensor, settings: Any, keep: bool) -> Shapes:
        count = len(settings.weights)
        return [x.shape[:1], *_levels(x, count), (*x.shape[:2], count)] if keep else [x.shape[:1]]

    def obstacle(self, x: Tensor, settings: Any) -> str | None:
        return (
            "it has too many scales"
            if len(settings.weights) > MOST_SCALES
            else super().obstacle(x, settings)
        )


SHORTFALLS, MS_SSIM = attach(Shortfalls()), attach(MultiScale())
