"""Huber's error."""

from typing import ClassVar

import torch
from torch import Tensor

from torchiqa.core.cache import numbers
from torchiqa.core.fusion import on_pixels
from torchiqa.core.inputs.pair import PEAK, Pair
from torchiqa.core.inputs.policy import COLORS
from torchiqa.core.options import Option, optional, positive
from torchiqa.core.registry import register
from torchiqa.maps.base import Map


@on_pixels
def _error(x: Tensor, y: Tensor, unit: Tensor, delta: Tensor) -> Tensor:
    error = (x - y) * unit
    return torch.where(error.abs() < delta, error.square() / 2, delta * (error.abs() - delta / 2))


@register("huber")
class Huber(Map):
    """``error² / 2`` up to δ, and ``δ (|error| - δ / 2)`` beyond, in the reference's units."""

    higher_is_better = False
    default_color = "channels"
    colors = COLORS
    has_kernel = spreads_nan = pointwise = True
    neutral = None
    presets: ClassVar = {"paper": {"color": "luma8"}}

    delta = Option(
        None, optional(positive), "δ, in the reference's units. By default 5% of the range."
    )

    def _configure(self) -> None:
        super()._configure()
        self._in_own_units = self.delta is not None

    def values(self, pair: Pair, factor: int) -> Tensor:
        x, y = pair.pictures(factor)
        like = x.data.new_empty(0, dtype=x.dtype)
        unit = pair.unit if isinstance(pair.unit, Tensor) else numbers((pair.unit,), like)
        delta = unit * (0.05 * PEAK) if self.delta is None else numbers((self.delta,), like)
        return _error(x, y, unit, delta)
