"""The spectral angle mapper (Yuhas, Goetz and Boardman 1992)."""

from typing import Any

import torch
from torch import Tensor

from torchiqa.core import safe
from torchiqa.core.fusion import on_pixels
from torchiqa.core.inputs.pair import Pair
from torchiqa.core.local import LocalMap
from torchiqa.core.registry import register
from torchiqa.maps.base import Map

_MOST_COMPILED = 16
"""Bands. A formula's code grows with their number."""
_DARK = {False: 1e-12, True: 1.0}
"""A pixel with a smaller sum of squared levels has no direction. The loss's slope needs a bound."""


def _angle_and_count(x: Tensor, y: Tensor, loss: bool) -> Tensor:
    u, v = (t.square().sum(1, True) for t in (x, y))
    dark = (u < _DARK[loss]) | (v < _DARK[loss])
    a, b = x * (1 / u.masked_fill(dark, 1).sqrt()), y * (1 / v.masked_fill(dark, 1).sqrt())
    gap, total = (a - b).square().sum(1, True), (a + b).square().sum(1, True)
    gap = gap.masked_fill(gap < 16 * torch.finfo(x.dtype).eps ** 2, 0)  # Rounding has no direction.
    half = safe.sqrt(gap).atan2(safe.sqrt(total).masked_fill(dark, 1))
    return torch.cat([2 * half, u.detach() * 0 + 1], 1).masked_fill(dark, 0)


_fused = on_pixels(_angle_and_count)


@register("sam")
class SAM(Map):
    """The angle in radians between two pixels' vectors of channels. It ignores their brightness.

    A pixel that is black in either image has no angle, and is left out.
    """

    higher_is_better = False
    default_color = "channels"
    colors = ("channels",)
    has_kernel = spreads_nan = sees_color = True
    neutral = None

    def _both(self, pair: Pair, factor: int, loss: bool, summed: bool = False) -> Any:
        x, y = pair.pictures(factor)
        if x.data.shape[1] == 1:
            self._policy.warn(
                "sam compares colours or spectra, so it is 0 for any two grey images."
            )
        if x.data.shape[1] <= _MOST_COMPILED:
            return _fused(x, y, loss=loss, summed=summed)
        found = _angle_and_count(x.levels(), y.levels(), loss)
        return found.sum((2, 3)) if summed else found

    def values(self, pair: Pair, factor: int) -> Tensor:
        return self._both(pair, factor, False)[:, :1]

    def _loss_values(self, pair: Pair, factor: int) -> Tensor:
        return self._both(pair, factor, True)[:, :1]

    def _locate(self, values: Tensor, pair: Pair, factor: int) -> LocalMap:
        u, v = (t.detach().square().sum(1, True) for t in pair.planes(factor))
        return super()._locate(values, pair, factor).weighted((u.minimum(v) >= _DARK[False]).to(u))

    def _direct_mean(self, pair: Pair, loss: bool) -> Tensor | None:
        if pair.mask is not None:
            return None
        total, count = self._both(pair, self._shrink_factor(pair), loss, True).unbind(1)
        return total / count.clamp(min=1)
