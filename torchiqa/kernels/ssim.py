"""SSIM as a map, as a mean, and as means at several scales.

With s = x + y - 1 and d = x - y on [0, 1], four filtered moments are enough, and the shift keeps
float32 variances accurate. With m = μs + 1::

    1 - l  = 2 μd² / (m² + μd² + 2 C1)
    1 - cs = 2 σd² / (σs² + σd² + 2 C2)

Computing the shortfalls keeps their precision near identity, and keeps SSIM from exceeding 1.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchiqa.core.picture import PEAK
from torchiqa.kernels import dispatch, library, shrink
from torchiqa.kernels.kernel import Kernel, Operands
from torchiqa.transforms import filters, scales

WIDEST_WINDOW = 17
_HALVE = shrink.Settings(2)
_LEVELS = (1.0, 0.0, 1.0, 0.0)


class Settings(NamedTuple):
    """The mean is ``base + share * mean(1 - SSIM) + l1 * mean |x - y|``."""

    window: int = 11
    sigma: float = 1.5
    c1: float = 0.01**2
    c2: float = 0.03**2
    padding: int = 0
    luminance: bool = True
    base: float = 1.0
    share: float = -1.0
    l1: float = 0.0
    scales: int = 1
    loss: bool = False

    @property
    def inset(self) -> int:
        """Pixels on each side that the map does not cover."""
        return self.window // 2 if self.padding == 0 else 0

    def positions(self, x: Tensor) -> int:
        """How many values the map of one plane has."""
        return (x.shape[2] - 2 * self.inset) * (x.shape[3] - 2 * self.inset)

    def taps(self) -> filters.Taps:
        return filters.gaussian(self.window, self.sigma) if self.sigma else filters.box(self.window)


def shortfall(x: Tensor, y: Tensor, settings: Settings) -> Tensor:
    """``1 - SSIM`` (or ``1 - cs``) at each position, for images or volumes on 0..255."""
    padding, radius = filters.PADDINGS[settings.padding], settings.window // 2
    total, d = (x + y) / PEAK, (x - y) / PEAK
    if padding != "valid":
        for dim in range(2 - x.dim(), 0):
            total, d = (filters.pad_axis(t, dim, (radius, radius), padding) for t in (total, d))
    s = total - 1
    mean_s, mean_d, square_s, square_d = (
        filters.blur(moment, settings.taps(), "valid") for moment in (s, d, s * s, d * d)
    )
    variance_d = (square_d - mean_d.square()).clamp(min=0)
    lost = 2 * variance_d / (square_s - mean_s.square() + variance_d + 2 * settings.c2)
    if not settings.luminance:
        return lost
    dimmed = 2 * mean_d.square() / ((mean_s + 1).square() + mean_d.square() + 2 * settings.c1)
    return dimmed + lost * (1 - dimmed)


class _SSIMKernel(Kernel):
    module = "ssim"
    settings_type = Settings

    def obstacle(self, operands: Operands, settings: Settings) -> str | None:
        return f"the window exceeds {WIDEST_WINDOW}" if settings.window > WIDEST_WINDOW else None

    def probe(self) -> Settings:
        return Settings()


class SSIMMap(_SSIMKernel):
    """Local SSIM, (N, C, h, w)."""

    name = "ssim_map"

    def portable(self, operands: Operands, settings: Settings) -> Tensor:
        return 1 - shortfall(operands.x_levels(), operands.y_levels(), settings)

    def shape(self, x: Tensor, settings: Settings) -> Sequence[int]:
        n, c, height, width = x.shape
        return n, c, height - 2 * settings.inset, width - 2 * settings.inset

    def forward(
        self, code: Any, operands: Operands, settings: Any, out: Tensor, kept: list[Tensor]
    ) -> None:
        code.sweep(operands, settings, 0.0, 0.0, local=out)

    def only_launches(self, operands: Operands) -> bool:
        return True

    def backward(
        self, code: Any, operands: Operands, settings: Any, upstream: Tensor, kept: list[Tensor]
    ) -> Tensor:
        gradient = operands.empty(operands.x.shape)
        code.sweep(operands._replace(weight=upstream), settings, -1.0, 0.0, gradient=gradient)
        return gradient


class SSIMMean(_SSIMKernel):
    """One number per image, (N,), with its gradient from the same pass.

    ``weight`` has the map's size and a mean of 1. It does not apply to the L1 term.
    """

    name = "ssim_mean"

    def portable(self, operands: Operands, settings: Settings) -> Tensor:
        x, y = operands.x_levels(), operands.y_levels()
        lost = shortfall(x, y, settings)
        if operands.weight is not None:
            lost = lost * operands.weight
        result = settings.base + settings.share * lost.flatten(1).mean(1)
        if settings.l1:
            result = result + settings.l1 / PEAK * (x - y).abs().flatten(1).mean(1)
        return result

    def shape(self, x: Tensor, settings: Settings) -> Sequence[int]:
        return (x.shape[0],)

    def kept_shapes(self, x: Tensor, settings: Settings) -> list[Sequence[int]]:
        return [x.shape]

    def forward(
        self, code: Any, operands: Operands, settings: Any, out: Tensor, kept: list[Tensor]
    ) -> None:
        _, channels, height, width = operands.x.shape
        share = settings.share / (channels * settings.positions(operands.x))
        l1 = settings.l1 / (channels * height * width)
        code.sweep(operands, settings, share, l1, sums=out, gradient=kept[0] if kept else None)

    def only_launches(self, operands: Operands) -> bool:
        return True

    def backward(
        self, code: Any, operands: Operands, settings: Any, upstream: Tensor, kept: list[Tensor]
    ) -> Tensor:
        return code.rescale(kept[0], upstream)


class SSIMScales(_SSIMKernel):
    """Mean shortfalls of cs at each scale, and of SSIM at the last: (scales, N, C)."""

    name = "ssim_scales"
    devices = ("cpu",)

    def portable(self, operands: Operands, settings: Settings) -> Tensor:
        x, y = operands.x_levels(), operands.y_levels()
        terms = []
        for scale in range(settings.scales):
            if scale:
                x, y = filters.shrink(x, 2, "symmetric"), filters.shrink(y, 2, "symmetric")
            last = scale == settings.scales - 1
            terms.append(shortfall(x, y, settings._replace(luminance=last)).flatten(2).mean(2))
        return torch.stack(terms)

    def shape(self, x: Tensor, settings: Settings) -> Sequence[int]:
        return settings.scales, x.shape[0], x.shape[1]

    def kept_shapes(self, x: Tensor, settings: Settings) -> list[Sequence[int]]:
        return [shrink.SHRINK.shape(x, shrink.Settings(2**s)) for s in range(settings.scales)]

    def forward(
        self, code: Any, operands: Operands, settings: Any, out: Tensor, kept: list[Tensor]
    ) -> None:
        for scale in range(settings.scales):
            if scale:
                x, y = (
                    shrink.SHRINK.fused(code.shrink, side, _HALVE, False)[0]
                    for side in (operands, operands.swapped())
                )
                operands = Operands(x, y, None, _LEVELS, operands.dtype)
            here = settings._replace(luminance=scale == settings.scales - 1, base=0.0)
            share = 1 / settings.positions(operands.x)
            gradient = kept[scale] if kept else None
            code.sweep(operands, here, share, 0.0, sums=out[scale], gradient=gradient)

    def backward(
        self, code: Any, operands: Operands, settings: Any, upstream: Tensor, kept: list[Tensor]
    ) -> Tensor:
        upstream = upstream.contiguous()
        kept[-1].mul_(upstream[-1, :, :, None, None])
        for scale in reversed(range(settings.scales - 1)):
            gain = operands.affine[0] if scale == 0 else 1.0
            code.shrink.spread(kept[scale + 1], _HALVE, gain, kept[scale], upstream[scale])
        return kept[0]

    def probe(self) -> Settings:
        return Settings(scales=2)


class MultiScale(SSIMScales):
    """MS-SSIM or its loss, (N,). On a GPU, torch's operators would take 30 launches to pool it."""

    name = module = "ms_ssim"
    devices = ("cuda",)

    def portable(self, operands: Operands, settings: Settings) -> Tensor:
        return scales.pooled(1 - super().portable(operands, settings), settings.loss)

    def shape(self, x: Tensor, settings: Settings) -> Sequence[int]:
        return (x.shape[0],)

    def kept_shapes(self, x: Tensor, settings: Settings) -> list[Sequence[int]]:
        return [*super().kept_shapes(x, settings), (*x.shape[:2], settings.scales)]

    def forward(
        self, code: Any, operands: Operands, settings: Any, out: Tensor, kept: list[Tensor]
    ) -> None:
        code.forward(operands, settings, out, kept)

    def backward(
        self, code: Any, operands: Operands, settings: Any, upstream: Tensor, kept: list[Tensor]
    ) -> Tensor:
        return code.backward(operands, upstream, kept)


SSIM_MAP, SSIM_MEAN, SSIM_SCALES, MS_SSIM = SSIMMap(), SSIMMean(), SSIMScales(), MultiScale()
for _kernel in (SSIM_MAP, SSIM_MEAN, SSIM_SCALES, MS_SSIM):
    library.register(_kernel)


def structure(x: Tensor, y: Tensor, backend: str) -> Tensor:
    """The contrast-structure map of two bands, which vary about 0 on the scale of levels."""
    # The term ignores an offset; this one centres the kernel's sums.
    operands = Operands.plain(x, y)._replace(affine=(1.0, PEAK / 2) * 2)
    return dispatch.run(SSIM_MAP, operands, Settings(luminance=False), dispatch.optional(backend))
