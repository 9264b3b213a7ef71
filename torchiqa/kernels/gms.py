"""Similarity of gradient magnitudes, the map of GMSD and GSIM and a factor of many others."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from torchiqa.core import safe
from torchiqa.core.local import LocalMap
from torchiqa.kernels import deviation, dispatch, library, shrink
from torchiqa.kernels.kernel import Kernel, Operands
from torchiqa.transforms import filters

PREWITT = 1 / 3
SCHARR = 3 / 16


class Settings(NamedTuple):
    """The operator is [side, 1 - 2 side, side]ᵀ [1, 0, -1], and its transpose.

    For magnitudes a and b the map is ``1 - (a - b)² / (a² + b² - masking a b + constant)``.
    """

    side: float
    constant: float
    padding: int = filters.PADDINGS.index("zeros")
    masking: float = 0.0

    @property
    def inset(self) -> int:
        return 1 if self.padding == 0 else 0


def magnitude(
    x: Tensor, side: float, padding: str = "zeros", correlate: filters.Correlate = filters.correlate
) -> Tensor:
    across = filters.separable((side, 1 - 2 * side, side), (1.0, 0.0, -1.0))
    dx, dy = correlate(x, across, padding), correlate(x, across.transposed(), padding)
    return safe.sqrt(dx.square() + dy.square())


class GMSMap(Kernel):
    name = "gms_map"
    module = "gms"
    settings_type = Settings

    def portable(self, operands: Operands, settings: Settings) -> Tensor:
        padding = filters.PADDINGS[settings.padding]
        a = magnitude(operands.x_levels(), settings.side, padding)
        b = magnitude(operands.y_levels(), settings.side, padding)
        scale = a.square() + b.square() - settings.masking * a * b + settings.constant
        return 1 - (a - b).square() / scale

    def shape(self, x: Tensor, settings: Settings) -> Sequence[int]:
        n, c, height, width = x.shape
        return n, c, height - 2 * settings.inset, width - 2 * settings.inset

    def only_launches(self, operands: Operands) -> bool:
        return True

    def probe(self) -> Settings:
        return Settings(PREWITT, 170.0)


class Pooling(NamedTuple):
    """The map's settings, those that shrink the images first, and what is taken of the map.

    That is its mean, or its standard ``deviation``. A ``loss`` measures either from 1.
    """

    map: Settings
    shrinking: shrink.Settings
    deviation: bool = False
    sample: bool = False
    loss: bool = False

    def count(self, x: Tensor) -> int:
        _, channels, height, width = shrink.SHRINK.shape(x, self.shrinking)
        return channels * (height - 2 * self.map.inset) * (width - 2 * self.map.inset)


class GMSPooled(Kernel):
    """From the images as given to one number each, with no intermediate. The factor is 1 or 2."""

    name, module = "gms_pooled", "gms"
    devices = ("cuda",)
    settings_type = Pooling

    def portable(self, operands: Operands, settings: Pooling) -> Tensor:
        sides = (operands, operands.swapped())
        x, y = (shrink.SHRINK.portable(side, settings.shrinking) for side in sides)
        local = LocalMap(GMS_MAP.portable(Operands.plain(x, y), settings.map))
        if not settings.deviation:
            return local.mean(local.shortfall() if settings.loss else None)
        about = (1.0, False) if settings.loss else (None, settings.sample)
        return deviation.portable(local, deviation.Settings(1.0, *about))

    def shape(self, x: Tensor, settings: Pooling) -> Sequence[int]:
        return (x.shape[0],)

    def kept_shapes(self, x: Tensor, settings: Pooling) -> list[Sequence[int]]:
        return [(x.shape[0], 3)]

    def forward(
        self, code: Any, operands: Operands, settings: Any, out: Tensor, kept: list[Tensor]
    ) -> None:
        code.pool(operands, settings, out, kept[0] if kept else None)

    def backward(
        self, code: Any, operands: Operands, settings: Any, upstream: Tensor, kept: list[Tensor]
    ) -> Tensor:
        gradient = operands.empty(operands.x.shape)
        code.unpool(operands, settings, upstream, kept[0], gradient)
        return gradient

    def probe(self) -> Pooling:
        return Pooling(GMS_MAP.probe(), shrink.SHRINK.probe()._replace(mirrored=False), True)


GMS_MAP, GMS_POOLED = GMSMap(), GMSPooled()
library.register(GMS_MAP)
library.register(GMS_POOLED)


def gradient_similarity(x: Tensor, y: Tensor, settings: Settings, backend: str) -> Tensor:
    """The map for planes on 0..255."""
    return dispatch.run(GMS_MAP, Operands.plain(x, y), settings, dispatch.optional(backend))
