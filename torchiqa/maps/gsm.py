"""The gradient similarity of Liu, Lin and Narwaria (2012)."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from torchiqa.core import checks, safe
from torchiqa.core.picture import PEAK, Pair
from torchiqa.kernels import shrink
from torchiqa.kernels.filter import Correlator
from torchiqa.maps.base import PADDINGS, Map
from torchiqa.transforms.filters import Correlate, Stencil


def _operator(*rows: tuple[int, ...]) -> Stencil:
    return Stencil(tuple(tuple(tap / 16 for tap in row) for row in rows))


_STRAIGHT = _operator((0,) * 5, (1, 3, 8, 3, 1), (0,) * 5, (-1, -3, -8, -3, -1), (0,) * 5)
_SLANTED = _operator(
    (0, 0, 1, 0, 0), (0, 8, 3, 0, 0), (1, 3, 0, -3, -1), (0, 0, -3, -8, 0), (0, 0, -1, 0, 0)
)
_OPERATORS = (
    _STRAIGHT,
    _STRAIGHT.transposed(),
    _SLANTED,
    Stencil(tuple(r[::-1] for r in _SLANTED.rows)),
)


def edge_height(x: Tensor, padding: str, correlate: Correlate) -> Tensor:
    """The largest absolute response to four directional 5×5 operators."""
    return torch.stack([correlate(x, operator, padding) for operator in _OPERATORS]).abs().amax(0)


class GSM(Map):
    """``(1 - p g) g + p g e``, for gradient similarity g and luminance similarity e.

    With edge heights a and b and ``m = max(a, b)``, ``g = (2ab + masking m) / (a² + b² +
    masking m)``; ``e = 1 - ((x - y) / L)²``; p is ``luminance``. The authors' program is closed, so
    the downsampling, padding and the operators' scale are our reading.
    """

    name = "gsm"
    reach = 2
    presets: ClassVar = {"paper": {"color": "luma8"}}

    def __init__(
        self,
        *,
        masking: float = 200,
        luminance: float = 0.1,
        padding: str = "symmetric",
        downsample: int | str = "auto",
        **options: Any,
    ) -> None:
        super().__init__(downsample=downsample, **options)
        self.masking = checks.require_positive("masking", masking)
        self.luminance = checks.require_between("luminance", luminance, 0, 1)
        self.padding = checks.require_choice("padding", padding, PADDINGS)

    def values(self, pair: Pair, factor: int) -> Tensor:
        x, y = (picture.levels() for picture in shrink.both(pair, factor))
        a, b = (edge_height(t, self.padding, Correlator(pair.backend)) for t in (x, y))
        g = 1 - safe.divide((a - b).square(), a.square() + b.square() + self.masking * a.maximum(b))
        error = (x - y)[
            ..., self.border : x.shape[-2] - self.border, self.border : x.shape[-1] - self.border
        ]
        return g * (1 + self.luminance * (1 - g - (error / PEAK).square()))
