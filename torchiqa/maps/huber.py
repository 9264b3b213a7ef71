"""Huber's error."""

from typing import ClassVar

import torch
from torch import Tensor

from torchiqa.core.cache import numbers
from torchiqa.core.fusion import on_pixels
from torchiqa.core.inputs.pair import PEAK, Pair
from torchiqa.core.inputs.policy import COLORS
from torchiqa.core.options import Option, positive
from torchiqa.core.registry import register
from torchiqa.maps.base import Map


@on_pixels
def _error(x: Tensor, y: Tensor, knee: Tensor) -> Tensor:
    size = (x - y).abs()
    return torch.where(size < knee, (x - y).square() / 2, knee * (size - knee / 2))


@register("huber")
class Huber(Map):
    """``error² / 2`` up to δ, and ``δ (|error| - δ / 2)`` beyond, in the reference's units."""

    higher_is_better = False
    default_color = "channels"
    colors = COLORS
    has_kernel = spreads_nan = pointwise = True
    neutral = None
    presets: ClassVar = {"paper": {"color": "luma8"}}

    delta = Option(0.05, positive, "δ, as a share of the range.", learnable=True)

    def values(self, pair: Pair, factor: int) -> Tensor:
        x, y = pair.pictures(factor)
        knee = numbers((PEAK * self.delta,), x.data.new_empty(0, dtype=x.dtype))
        return _error(x, y, knee) * pair.unit**2
