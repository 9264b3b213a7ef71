"""The universal quality index (Wang and Bovik 2002, doi:10.1109/97.995823)."""

from typing import ClassVar

import torch
from torch import Tensor

from torchiqa.core import filters
from torchiqa.core.fusion import on_pixels
from torchiqa.core.inputs.pair import Pair
from torchiqa.core.inputs.policy import COLORS
from torchiqa.core.options import Option, whole
from torchiqa.core.registry import register
from torchiqa.maps.base import Map

_FLAT = 1e-8
"""In squared levels: above float64's rounding, and below one 16-bit step in a window."""


@on_pixels
def _index(x: Tensor, y: Tensor, window: int, loss: bool) -> Tensor:
    terms = torch.cat([x + y, x - y, (x + y).square(), (x - y).square()], 1)
    means = filters.correlate(terms, filters.separable(filters.box(window)))
    total, gap, total_power, gap_power = means.split(x.shape[1], 1)
    sizes = total.square(), gap.square()
    brackets = []
    for common, apart in (sizes, (total_power - sizes[0], gap_power - sizes[1])):
        if loss:
            brackets.append(1 - 2 * apart / (common + apart + 2))
        else:
            flat = common + apart < _FLAT
            brackets.append(
                1 - 2 * apart.masked_fill(flat, 0) / (common + apart).masked_fill(flat, 1)
            )
    return brackets[0] * brackets[1]


@register("uqi")
class UQI(Map):
    """``2 μx μy / (μx² + μy²) · 2 σxy / (σx² + σy²)`` over box windows: SSIM with no constants.

    A bracket with a zero denominator counts as 1. To find those it works in float64. The loss adds
    one squared level above and below each bracket, which bounds its slope.
    """

    colors = COLORS
    has_kernel = needs_float64 = spreads_nan = True
    padding = "valid"
    presets: ClassVar = {"paper": {"color": "luma8"}}

    window = Option(8, whole(2, 64), "The side of the window.")

    def _configure(self) -> None:
        super()._configure()
        self.reach = (self.window - 1) // 2

    def min_size(self) -> int:
        return self._side_for(self.window)

    def _size_hint(self) -> str:
        return "Use larger images, or a smaller window."

    def _align(self, weights: Tensor, size: torch.Size) -> Tensor:
        """An even window lies between four positions, and weighs as much as the least of them."""
        if self.window % 2:
            return super()._align(weights, size)
        weights = filters.crop(weights, (weights.shape[-1] - size[-1]) // 2)
        weights = weights[..., 1:].minimum(weights[..., :-1])
        weights = weights[..., 1:, :].minimum(weights[..., :-1, :])
        return weights + (weights.sum((1, 2, 3), True) == 0)

    def values(self, pair: Pair, factor: int) -> Tensor:
        return _index(*pair.pictures(factor), window=self.window, loss=False)

    def _loss_values(self, pair: Pair, factor: int) -> Tensor:
        return _index(*pair.pictures(factor), window=self.window, loss=True)

    def _direct_mean(self, pair: Pair, loss: bool) -> Tensor | None:
        if pair.mask is not None:
            return None
        x, y = pair.pictures(self._shrink_factor(pair))
        height, width = (side - self.window + 1 for side in x.data.shape[2:])
        found = _index(x, y, window=self.window, loss=loss, summed=True).mean(1) / (height * width)
        return 1 - found if loss else found
