"""Similarity of gradient magnitudes, the map of GMSD and GSIM and a factor of many others."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from torchiqa.core import safe
from torchiqa.kernels import dispatch, library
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


GMS_MAP = GMSMap()
library.register(GMS_MAP)


def gradient_similarity(x: Tensor, y: Tensor, settings: Settings, backend: str) -> Tensor:
    """The map for planes on 0..255."""
    return dispatch.run(GMS_MAP, Operands.plain(x, y), settings, dispatch.optional(backend))
