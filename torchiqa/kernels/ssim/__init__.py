"""SSIM as a map, and as a mean whose gradient comes from the same pass."""

import functools
import math
from typing import Any, NamedTuple

from torch import Tensor

from torchiqa.core import filters
from torchiqa.kernels.runtime.dispatch import attach
from torchiqa.kernels.runtime.kernel import Kernel, Operands, Shapes

WIDEST_WINDOW = 17
taps = functools.lru_cache(64)(filters.window_taps)


class Settings(NamedTuple):
    window: int = 11
    sigma: float = 1.5
    k1: float = 0.01
    k2: float = 0.03
    padding: str = "valid"
    luminance: bool = True


class MeanSettings(NamedTuple):
    window: int = 11
    sigma: float = 1.5
    k1: float = 0.01
    k2: float = 0.03
    padding: str = "valid"
    luminance: bool = True
    loss: bool = False
    l1: float = 0.0


class MixSettings(NamedTuple):
    window: int = 11
    sigma: float = 1.5
    k1: float = 0.01
    k2: float = 0.03
    padding: str = "valid"
    luminance: bool = True
    l1: float = 0.0


def map_size(x: Tensor, settings: Any) -> tuple[int, int]:
    lost = settings.window - 1 if settings.padding == "valid" else 0
    return x.shape[2] - lost, x.shape[3] - lost


class Windowed(Kernel):
    images, scales = 2, True
    operator = required = True

    def obstacle(self, x: Tensor, settings: Any) -> str | None:
        if type(settings.window) is tuple or type(settings.sigma) is tuple:
            return "the window is given for each axis"
        return f"the window exceeds {WIDEST_WINDOW}" if settings.window > WIDEST_WINDOW else None


class SSIMMap(Windowed):
    formula, Settings, probe = "maps.ssim.ssim_map", Settings, Settings()
    merges = True

    def shapes(self, x: Tensor, settings: Any, keep: bool) -> Shapes:
        return [(*x.shape[:2], *map_size(x, settings))]

    def forward(
        self, code: Any, operands: Operands, settings: Any, out: Tensor, *kept: Tensor
    ) -> None:
        code.sweep(operands, settings, 0.0, local=out)

    def backward(
        self, code: Any, operands: Operands, settings: Any, upstream: Tensor, *kept: Tensor
    ) -> Tensor:
        gradient = operands.empty(operands.x.shape)
        code.sweep(operands._replace(weight=upstream), settings, -1.0, gradient=gradient)
        return gradient


class SSIMMean(Windowed):
    formula, Settings, probe = "maps.ssim.ssim_mean", MeanSettings, MeanSettings()
    merges = True

    def shapes(self, x: Tensor, settings: Any, keep: bool) -> Shapes:
        return [x.shape[:1], x.shape] if keep else [x.shape[:1]]

    def forward(
        self, code: Any, operands: Operands, settings: Any, out: Tensor, *kept: Tensor
    ) -> None:
        _, channels, height, width = operands.x.shape
        lost = settings.window - 1 if settings.padding == "valid" else 0
        sign, l1 = 1 / channels if settings.loss else -1 / channels, settings.l1
        shares = sign * (1 - l1) / ((height - lost) * (width - lost)), sign * l1 / (height * width)
        base, gradient = 0.0 if settings.loss else 1.0, kept[0] if kept else None
        code.sweep(operands, settings, *shares, base, sums=out, gradient=gradient)

    def backward(
        self, code: Any, operands: Operands, settings: Any, upstream: Tensor, *kept: Tensor
    ) -> Tensor:
        return code.rescale(kept[0], upstream)


class SSIMWithL1(Windowed):
    formula, Settings, probe = "maps.ssim.ssim_with_l1", MixSettings, MixSettings(l1=0.5)

    def shapes(self, x: Tensor, settings: Any, keep: bool) -> Shapes:
        return [(3, x.shape[0]), x.shape] if keep else [(3, x.shape[0])]

    def forward(
        self, code: Any, operands: Operands, settings: Any, out: Tensor, *kept: Tensor
    ) -> None:
        _, channels, height, width = operands.x.shape
        share = (1 - settings.l1) / (channels * math.prod(map_size(operands.x, settings)))
        l1, gradient = settings.l1 / (channels * height * width), kept[0] if kept else None
        code.sweep(operands, settings, share, l1, sums=out, gradient=gradient, apart=True)

    def backward(
        self, code: Any, operands: Operands, settings: Any, upstream: Tensor, *kept: Tensor
    ) -> Tensor:
        return code.rescale(kept[0], upstream[0])


SSIM_MAP, SSIM_MEAN, SSIM_WITH_L1 = attach(SSIMMap()), attach(SSIMMean()), attach(SSIMWithL1())
