"""SSIM as a map, and as a mean whose gradient comes from the same pass."""

import functools
import math
from typing import Any, ClassVar

from torch import Tensor

from torchiqa.core import filters
from torchiqa.kernels.runtime.dispatch import implements
from torchiqa.kernels.runtime.kernel import Kernel, Operands, Shapes
from torchiqa.maps.ssim import shortfall, ssim_map, ssim_mean, ssim_with_l1

WIDEST_WINDOW = 17
taps = functools.lru_cache(64)(filters.window_taps)


def map_size(x: Tensor, settings: Any) -> tuple[int, int]:
    lost = settings.window - 1 if settings.padding == "valid" else 0
    return x.shape[2] - lost, x.shape[3] - lost


def _share(x: Tensor, settings: Any) -> float:
    """Of one position in an image's mean."""
    return 1 / (x.shape[1] * math.prod(map_size(x, settings)))


class Windowed(Kernel):
    probe: ClassVar = {}
    images, scales = 2, True
    operator = required = True

    def obstacle(self, x: Tensor, settings: Any) -> str | None:
        if type(settings.window) is tuple or type(settings.sigma) is tuple:
            return "the window is given for each axis"
        return f"the window exceeds {WIDEST_WINDOW}" if settings.window > WIDEST_WINDOW else None


@implements(ssim_map, shortfall)
class SSIMMap(Windowed):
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


@implements(ssim_mean, shortfall)
class SSIMMean(Windowed):
    merges = True

    def shapes(self, x: Tensor, settings: Any, keep: bool) -> Shapes:
        return [x.shape[:1], x.shape] if keep else [x.shape[:1]]

    def forward(
        self, code: Any, operands: Operands, settings: Any, out: Tensor, *kept: Tensor
    ) -> None:
        sign, base = (1.0, 0.0) if settings.loss else (-1.0, 1.0)
        share, gradient = sign * _share(operands.x, settings), kept[0] if kept else None
        code.sweep(operands, settings, share, base=base, sums=out, gradient=gradient)

    def backward(
        self, code: Any, operands: Operands, settings: Any, upstream: Tensor, *kept: Tensor
    ) -> Tensor:
        return code.rescale(kept[0], upstream)


@implements(ssim_with_l1, shortfall)
class SSIMWithL1(SSIMMean):
    probe: ClassVar = {"weight": 0.5, "l1": 0.5, "averaged": True}
    results, merges = 2, False

    def shapes(self, x: Tensor, settings: Any, keep: bool) -> Shapes:
        results = [() if settings.averaged else x.shape[:1], (x.shape[0], 2)]
        return [*results, x.shape] if keep else [*results]

    def forward(
        self, code: Any, operands: Operands, settings: Any, out: Tensor, *rest: Tensor
    ) -> None:
        x, (terms, *kept) = operands.x, rest
        shares = settings.weight * _share(x, settings), settings.l1 / x.shape[1:].numel()
        gradient = kept[0] if kept else None
        code.sweep(operands, settings, *shares, sums=out, terms=terms, gradient=gradient)
